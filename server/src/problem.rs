//! Error answers.

use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use tallylog_evidence::InvalidPayload;
use tallylog_scrapi::{self as scrapi, Problem, media_type};

use crate::Error;

/// What a route fails with. The router gives it the encoding that the client can read.
#[derive(Debug, Clone)]
pub(crate) struct Failure(pub Problem);

impl Failure {
    pub fn new(status: u16, title: &str, detail: impl Into<String>) -> Self {
        Self(Problem::new(status, title, detail))
    }

    pub fn malformed(detail: impl Into<String>) -> Self {
        Self::new(400, "Malformed request", detail)
    }

    pub fn unauthorized(detail: impl Into<String>) -> Self {
        Self::new(401, "Unauthorized", detail)
    }

    pub fn not_found(detail: impl Into<String>) -> Self {
        Self::new(404, "Not Found", detail)
    }

    pub fn too_large(detail: impl Into<String>) -> Self {
        Self::new(413, "Content Too Large", detail)
    }

    pub fn unavailable(detail: impl Into<String>) -> Self {
        Self::new(503, "Service Unavailable", detail)
    }

    pub fn panicked() -> Self {
        Self::new(500, "Internal Server Error", "the request met a fault; see the server's log")
    }

    /// Whether the same request may work in a moment.
    pub fn is_transient(&self) -> bool {
        matches!(self.0.status, 429 | 503)
    }
}

/// A statement that was not accepted. The titles are SCRAPI's.
impl From<scrapi::Error> for Failure {
    fn from(error: scrapi::Error) -> Self {
        let (status, title) = match error {
            scrapi::Error::Malformed(_) => (400, "Malformed request"),
            scrapi::Error::PayloadMissing => (400, "Payload Missing"),
            scrapi::Error::Algorithm(_) => (400, "Bad Signature Algorithm"),
            scrapi::Error::StalePolicy(_) => (409, "Stale Policy"),
            _ => (400, "Rejected"),
        };
        Self::new(status, title, error.to_string())
    }
}

impl From<InvalidPayload> for Failure {
    fn from(error: InvalidPayload) -> Self {
        Self::new(400, "Rejected", error.to_string())
    }
}

/// The server's own trouble. Its paths and addresses go to its log, not to clients.
impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        if let Error::Store(tallylog_store::Error::Damaged(_)) = &error {
            tracing::error!(%error, "the store is damaged");
            return Self::unavailable(
                "the log's store is damaged there, and waiting will not help: its operator must run \
                 `tallylog repair`",
            );
        }
        let what = match &error {
            Error::Store(cause) if cause.is_transient() => {
                "the log's store cannot be reached now, or has no room"
            }
            Error::Key(_) => "the log cannot use one of its keys now",
            _ => "the log's store has failed",
        };
        tracing::error!(%error, "{what}");
        Self::unavailable(format!("{what}; try again later"))
    }
}

impl From<tallylog_store::Error> for Failure {
    fn from(error: tallylog_store::Error) -> Self {
        Error::from(error).into()
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut response = render(&self.0, false);
        response.extensions_mut().insert(self);
        response
    }
}

/// The answer to a request with these headers, for use outside the router.
pub(crate) fn respond(problem: &Problem, request: &HeaderMap) -> Response {
    render(problem, wants_json(request))
}

/// Whether the client accepts only JSON, or sent JSON and did not ask for anything else.
pub(crate) fn wants_json(request: &HeaderMap) -> bool {
    let has = |name, word| {
        let values = request.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
        values.into_iter().any(|value| value.contains(word))
    };
    !has(header::ACCEPT, "cbor")
        && (has(header::ACCEPT, "json") || has(header::CONTENT_TYPE, "json"))
}

/// Encodes a [`Failure`]'s response as JSON, and leaves any other as it is.
pub(crate) fn as_json(mut response: Response) -> Response {
    let Some(Failure(problem)) = response.extensions_mut().remove() else { return response };
    let (json, body) = render(&problem, true).into_parts();
    response.headers_mut().remove(header::CONTENT_LENGTH);
    response.headers_mut().extend(json.headers);
    response.map(|_| body)
}

fn render(problem: &Problem, json: bool) -> Response {
    let (content_type, body) = if json {
        (media_type::PROBLEM_JSON, serde_json::json!(problem).to_string().into_bytes())
    } else {
        (media_type::PROBLEM_CBOR, problem.to_cbor())
    };
    let status = StatusCode::from_u16(problem.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let headers = [(header::CONTENT_TYPE, content_type), (header::CACHE_CONTROL, "no-store")];
    let mut response = (status, headers, body).into_response();
    let advice = match problem.status {
        401 => Some((header::WWW_AUTHENTICATE, "Bearer")),
        429 | 503 => Some((header::RETRY_AFTER, "1")),
        _ => None,
    };
    response
        .headers_mut()
        .extend(advice.map(|(name, text)| (name, HeaderValue::from_static(text))));
    response
}
