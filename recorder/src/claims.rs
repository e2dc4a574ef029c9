//! What a program says about a request and about its outcome.
//!
//! A value that the log would refuse does not cost the request its record. The event is recorded
//! without it, and the claim `omitted-claims` names it.

use serde_json::Value;
use tallylog_evidence::refusal::{ContentHash, InputType, Kind};

const MAX_TEXT_CHARS: usize = 1024;

pub(crate) type Claims = Vec<(String, Value)>;

/// The claims of an ATTEMPT.
#[derive(Debug, Clone)]
#[must_use]
pub struct Request {
    pub(crate) prompt: ContentHash,
    pub(crate) input_type: InputType,
    pub(crate) claims: Claims,
}

/// A DENY, a GENERATE or an ERROR, with its claims.
#[derive(Debug, Clone)]
#[must_use]
pub struct Outcome {
    kind: Kind,
    pub(crate) claims: Claims,
}

impl Request {
    /// A request in text whose prompt has this hash.
    pub fn new(prompt: &ContentHash) -> Self {
        Self { prompt: prompt.clone(), input_type: InputType::Text, claims: Claims::new() }
    }

    /// What the request was made of.
    pub fn input_type(self, input_type: InputType) -> Self {
        Self { input_type, ..self }
    }

    /// The hashes of its images, sounds and files.
    pub fn references(self, hashes: &[ContentHash]) -> Self {
        if hashes.is_empty() {
            return self;
        }
        self.claim("reference-input-hashes", Vec::from_iter(hashes.iter().map(ToString::to_string)))
    }

    /// The hash of whoever asked.
    pub fn actor(self, hash: &ContentHash) -> Self {
        self.claim("actor-hash", hash.to_string())
    }

    /// The model that was asked.
    pub fn model_id(self, id: &str) -> Self {
        self.claim("model-id", id)
    }

    /// The safety policy in force.
    pub fn policy_id(self, id: &str) -> Self {
        self.claim("policy-id", id)
    }

    /// The conversation.
    pub fn session_id(self, id: &str) -> Self {
        self.claim("session-id", id)
    }

    /// A claim of your own. It goes to the log as it is, so it must hold no content.
    pub fn claim(mut self, name: &str, value: impl Into<Value>) -> Self {
        set(&mut self.claims, name, value.into());
        self
    }
}

impl Outcome {
    /// The request was refused.
    pub fn deny() -> Self {
        Self { kind: Kind::Deny, claims: Claims::new() }
    }

    /// The request was answered.
    pub fn generate() -> Self {
        Self { kind: Kind::Generate, claims: Claims::new() }
    }

    /// The request failed.
    pub fn error(code: &str) -> Self {
        Self { kind: Kind::Error, claims: Claims::new() }.claim("error-code", code)
    }

    /// For a DENY, the kind of risk.
    pub fn risk_category(self, category: &str) -> Self {
        self.claim("risk-category", category)
    }

    /// For a DENY, the risk from 0 to 1.
    pub fn risk_score(self, score: f64) -> Self {
        self.claim("risk-score", score)
    }

    /// For a DENY, why. Use fixed words, which cannot quote the prompt.
    pub fn reason(self, reason: &str) -> Self {
        self.claim("refusal-reason", reason)
    }

    /// For a DENY, whether a person decided.
    pub fn human_override(self, by_a_person: bool) -> Self {
        self.claim("human-override", by_a_person)
    }

    /// For a GENERATE, the hash of the answer.
    pub fn output(self, hash: &ContentHash) -> Self {
        self.claim("output-hash", hash.to_string())
    }

    /// For an ERROR, what happened. Use fixed words, which cannot quote the prompt.
    pub fn message(self, message: &str) -> Self {
        self.claim("error-message", message)
    }

    /// A claim of your own. It goes to the log as it is, so it must hold no content.
    pub fn claim(mut self, name: &str, value: impl Into<Value>) -> Self {
        set(&mut self.claims, name, value.into());
        self
    }

    /// Which of the three it is.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// A claim that is text.
    pub fn text(&self, claim: &str) -> Option<&str> {
        self.claims.iter().find(|(name, _)| name == claim)?.1.as_str()
    }
}

fn set(claims: &mut Claims, name: &str, mut value: Value) {
    if let Value::String(text) = &mut value
        && text.len() > MAX_TEXT_CHARS
        && let Some((end, _)) = text.char_indices().nth(MAX_TEXT_CHARS)
    {
        text.truncate(end);
    }
    claims.retain(|(other, _)| other != name);
    claims.push((name.to_owned(), value));
}
