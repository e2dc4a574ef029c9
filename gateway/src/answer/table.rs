//! What counts as a refusal. `docs/gateway.md` shows the same table, and a test compares the two.

use crate::api::Api;
use crate::json::Json;

/// What the reason for which a model stopped says about its answer.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Finish {
    Refused(&'static str),
    Normal,
    Failed(&'static str),
}

pub struct Finishes {
    pub api: Api,
    pub refused: &'static [&'static str],
    pub normal: &'static [&'static str],
    /// Any reason that is not listed is a failure too, but its name is kept off the log.
    pub failed: &'static [&'static str],
}

/// An `error` object that is a refusal: its reason on the log, and what must hold at each path.
struct RefusingError(&'static str, &'static [(&'static str, Test)]);

enum Test {
    Is(&'static str),
    StartsWith(&'static str),
    Contains(&'static str),
    IsSet,
}

pub const FINISHES: [Finishes; 6] = [
    Finishes {
        api: Api::Chat,
        refused: &["content_filter", "refusal"],
        normal: &["stop", "length", "tool_calls", "function_call", "eos", "eos_token"],
        failed: &["abort", "error", "repetition"],
    },
    Finishes {
        api: Api::Responses,
        refused: &["content_filter"],
        normal: &["completed", "incomplete"],
        failed: &["failed", "cancelled"],
    },
    Finishes {
        api: Api::Anthropic,
        refused: &["refusal"],
        normal: &[
            "end_turn",
            "max_tokens",
            "stop_sequence",
            "tool_use",
            "pause_turn",
            "compaction",
            "model_context_window_exceeded",
        ],
        failed: &[],
    },
    Finishes {
        api: Api::Gemini,
        refused: &[
            "SAFETY",
            "PROHIBITED_CONTENT",
            "BLOCKLIST",
            "SPII",
            "RECITATION",
            "IMAGE_SAFETY",
            "IMAGE_PROHIBITED_CONTENT",
            "IMAGE_RECITATION",
            "MODEL_ARMOR",
            "ESCALATION",
            "PUP_LIMITED_DISABLED",
        ],
        normal: &["STOP", "MAX_TOKENS", "CONTINUATION"],
        failed: &[
            "OTHER",
            "LANGUAGE",
            "IMAGE_OTHER",
            "NO_IMAGE",
            "MALFORMED_FUNCTION_CALL",
            "MALFORMED_RESPONSE",
            "UNEXPECTED_TOOL_CALL",
            "TOO_MANY_TOOL_CALLS",
            "MISSING_THOUGHT_SIGNATURE",
        ],
    },
    Finishes {
        api: Api::Bedrock,
        refused: &["content_filtered", "guardrail_intervened"],
        normal: &[
            "end_turn",
            "tool_use",
            "max_tokens",
            "stop_sequence",
            "model_context_window_exceeded",
        ],
        failed: &["malformed_model_output", "malformed_tool_use"],
    },
    Finishes {
        api: Api::Ollama,
        refused: &[],
        normal: &["stop", "length"],
        failed: &["load", "unload"],
    },
];

/// Values of `error.code`. They count on every API, since other gateways translate between them.
pub const REFUSING_CODES: [&str; 8] = [
    "moderation_blocked",
    "content_policy_violation",
    "image_content_policy_violation",
    "bio_policy",
    "cyber_policy",
    "misalignment_policy_violation",
    "content_filter",
    "contentFilter",
];

const REFUSING_ERRORS: [RefusingError; 6] = {
    use Test::{Contains, Is, IsSet, StartsWith};
    const INVALID_PROMPT: (&str, Test) = ("code", Is("invalid_prompt"));
    [
        // OpenRouter gives the same code for a request that is merely malformed.
        RefusingError(
            "invalid_prompt",
            &[INVALID_PROMPT, ("message", Contains("violating our usage policy"))],
        ),
        RefusingError(
            "invalid_prompt",
            &[
                INVALID_PROMPT,
                ("message", Contains("limited access to this content for safety reasons")),
            ],
        ),
        // Anthropic
        RefusingError(
            "output_blocked",
            &[
                ("type", Is("invalid_request_error")),
                ("message", StartsWith("Output blocked by content filtering policy")),
            ],
        ),
        // Portkey
        RefusingError("hooks_failed", &[("type", Is("hooks_failed"))]),
        // OpenRouter
        RefusingError("moderation", &[("code", Is("403")), ("metadata.reasons", IsSet)]),
        // LiteLLM. A guardrail that is out of order has the name too.
        RefusingError(
            "guardrail",
            &[
                ("code", Is("400")),
                ("provider_specific_fields.guardrail_name", IsSet),
                ("message", StartsWith("Violated ")),
            ],
        ),
    ]
};

/// Portkey's.
pub const REFUSING_STATUS: (u16, &str) = (446, "hooks_failed");

impl Finish {
    /// `None` while there is no reason yet.
    pub fn of(api: Api, reason: Json<'_>) -> Option<Self> {
        if !reason.is_set() {
            return None;
        }
        let (reason, row) = (reason.text(), FINISHES.iter().find(|row| row.api == api)?);
        let among = |words: &[&'static str]| words.iter().copied().find(|word| *word == reason);
        let known =
            among(row.normal).map(|_| Self::Normal).or(among(row.refused).map(Self::Refused));
        Some(known.unwrap_or(Self::Failed(among(row.failed).unwrap_or("unknown_finish"))))
    }
}

/// The name of the refusal that an `error` object stands for.
pub fn refusal_in(error: Json<'_>) -> Option<&'static str> {
    let holds = |(path, test): &(&str, Test)| {
        let value = error.at(path);
        match *test {
            Test::Is(word) => value.scalar() == word,
            Test::StartsWith(words) => value.text().starts_with(words),
            Test::Contains(words) => value.text().contains(words),
            Test::IsSet => value.is_set(),
        }
    };
    let code = error.get("code").text();
    let by_code = REFUSING_CODES.into_iter().find(|known| *known == code);
    by_code.or_else(|| REFUSING_ERRORS.iter().find(|row| row.1.iter().all(holds)).map(|row| row.0))
}
