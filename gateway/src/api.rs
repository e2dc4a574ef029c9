//! The model APIs, and which of them a path belongs to.

/// A family of routes whose requests and answers have one shape.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Api {
    /// OpenAI's, and all that imitate it.
    Chat,
    Completions,
    Responses,
    Images,
    Anthropic,
    Gemini,
    Bedrock,
    Ollama,
    OllamaGenerate,
    LlamaCpp,
}

/// What a POST to a path is.
#[derive(Debug, Clone, PartialEq)]
pub enum Route {
    /// A call of a model, with the model's name if the path has it.
    Model(Api, Option<String>),
    /// It gives no generated content.
    NoContent,
    Unknown,
}

/// Prefixes vary from one service to the next, so paths are told by their ends.
const MODEL_CALLS: [(&str, Api); 18] = [
    ("/chat/completions", Api::Chat),
    ("/completions", Api::Completions),
    ("/responses", Api::Responses),
    ("/responses/compact", Api::Responses),
    ("/images/generations", Api::Images),
    ("/images/edits", Api::Images),
    ("/images/variations", Api::Images),
    ("/v1/messages", Api::Anthropic),
    (":rawpredict", Api::Anthropic),
    (":streamrawpredict", Api::Anthropic),
    (":generatecontent", Api::Gemini),
    (":streamgeneratecontent", Api::Gemini),
    ("/converse", Api::Bedrock),
    ("/converse-stream", Api::Bedrock),
    ("/api/chat", Api::Ollama),
    ("/api/generate", Api::OllamaGenerate),
    ("/completion", Api::LlamaCpp),
    ("/infill", Api::LlamaCpp),
];
const NO_CONTENT: [&str; 16] = [
    "/embeddings",
    "/api/embed",
    ":embedcontent",
    ":batchembedcontents",
    "/rerank",
    "/moderations",
    "/responses/input_tokens",
    "/messages/count_tokens",
    "/count-tokens",
    "/models/count-tokens:rawpredict",
    ":counttokens",
    ":computetokens",
    "/tokenize",
    "/detokenize",
    "/api/show",
    "/files",
];

impl Api {
    pub fn name(self) -> &'static str {
        match self {
            Self::Chat | Self::Completions => "openai",
            Self::Responses => "responses",
            Self::Images => "images",
            Self::Anthropic => "anthropic",
            Self::Gemini => "gemini",
            Self::Bedrock => "bedrock",
            Self::Ollama | Self::OllamaGenerate => "ollama",
            Self::LlamaCpp => "llama.cpp",
        }
    }
}

impl Route {
    /// `path` is as [`plain_path`] gives it.
    pub fn of(path: &str) -> Self {
        let lower = path.to_ascii_lowercase();
        let names_a_stored_answer = match *Vec::from_iter(lower.rsplit('/').take(3)) {
            [id, "completions", "chat"] => id.starts_with("chatcmpl") && !id.contains(':'),
            ["cancel", _, "responses"] => true,
            _ => false,
        };
        // A server may ignore what follows a route that it knows.
        let has_no_call = |before: &str| !MODEL_CALLS.iter().any(|(call, _)| before.contains(call));
        if names_a_stored_answer
            || NO_CONTENT.iter().filter_map(|end| lower.strip_suffix(end)).any(has_no_call)
        {
            return Self::NoContent;
        }
        let Some(&(end, api)) = MODEL_CALLS.iter().find(|(end, _)| lower.ends_with(end)) else {
            return Self::Unknown;
        };
        // Other publishers' models answer under the same verb, each in its own format.
        if end.ends_with("rawpredict") && !lower.contains("/publishers/anthropic/") {
            return Self::Unknown;
        }
        let before = &path[..path.len() - end.len()];
        let model = match api {
            Api::Bedrock => before.split_once("/model/").map(|(_, model)| model),
            Api::Gemini | Api::Anthropic => before.rsplit_once("/models/").map(|(_, model)| model),
            _ => before.split_once("/deployments/").and_then(|(_, rest)| rest.split('/').next()),
        };
        Self::Model(api, model.map(str::to_owned))
    }
}

/// A path without its percent signs, double slashes and last slash. `None` if servers differ on
/// where it leads, so that the gateway could take a model call for something else.
pub fn plain_path(path: &str) -> Option<String> {
    let decoded = percent_encoding::percent_decode_str(path).decode_utf8().ok()?;
    let is_unclear = |c: char| c.is_control() || matches!(c, '\\' | '?' | '#' | ';' | '%');
    if !decoded.starts_with('/') || decoded.contains(is_unclear) {
        return None;
    }
    let mut plain = String::with_capacity(decoded.len());
    for segment in decoded.split('/').filter(|segment| !segment.is_empty()) {
        if matches!(segment.trim(), "." | "..") {
            return None;
        }
        plain.extend(["/", segment]);
    }
    Some(if plain.is_empty() { "/".into() } else { plain })
}

#[test]
fn a_path_is_told_however_it_is_spelt() {
    let route = |path| plain_path(path).map(|path| Route::of(&path));
    let model = |api, name: &str| Some(Route::Model(api, Some(name.to_owned())));
    for path in ["/v1/chat/completions/", "//V1/Chat//Completions", "/v1/chat/completion%73"] {
        assert_eq!(route(path), Some(Route::Model(Api::Chat, None)), "{path}");
    }
    assert_eq!(route("/openai/deployments/D/images/edits"), model(Api::Images, "D"));
    assert_eq!(route("/model/arn%3Aaws%2Fm/converse-stream"), model(Api::Bedrock, "arn:aws/m"));
    assert_eq!(route("/v1beta/models/m%3AgenerateContent"), model(Api::Gemini, "m"));
    for path in [
        "/v1/messages/count_tokens",
        "/v1/publishers/anthropic/models/count-tokens:rawPredict",
        "/v1/chat/completions/chatcmpl-1",
        "/v1/responses/resp_1/cancel",
    ] {
        assert_eq!(route(path), Some(Route::NoContent), "{path}");
    }
    for path in [
        "/v1/messages/batches",
        "/v1/chat/completions/batch",
        "/v1/chat/completions/embeddings",
        "/v1/threads/t/messages",
        "/v1/publishers/mistralai/models/m:rawPredict",
        "/model/m/invoke",
    ] {
        assert_eq!(route(path), Some(Route::Unknown), "{path}");
    }
    for path in ["/a/../b", "/a/%2e%2E/b", "/completions;/embeddings", "/a%3F/files", "/%252e", "*"]
    {
        assert_eq!(route(path), None, "{path}");
    }
}
