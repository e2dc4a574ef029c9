//! The gateway's own errors, in the form that the caller's API gives its errors.

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{CONTENT_TYPE, HeaderValue, RETRY_AFTER};
use hyper::{HeaderMap, Response, StatusCode};
use serde_json::json;

use crate::api::Api;

pub struct Problem {
    pub status: StatusCode,
    /// Also its label in the metrics.
    pub code: &'static str,
    pub message: String,
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, code, message: message.into() }
    }

    pub fn response(&self, api: Api) -> Response<Full<Bytes>> {
        let (status, message) =
            (self.status.as_u16(), format!("Tallylog gateway: {}", self.message));
        let [kind, googles, amazons] = match status {
            403 => ["permission_error", "PERMISSION_DENIED", "AccessDeniedException"],
            404 => ["not_found_error", "NOT_FOUND", "ResourceNotFoundException"],
            504 => ["api_error", "DEADLINE_EXCEEDED", "ModelTimeoutException"],
            500.. => ["api_error", "UNAVAILABLE", "ServiceUnavailableException"],
            _ => ["invalid_request_error", "INVALID_ARGUMENT", "ValidationException"],
        };
        let body = match api {
            Api::Anthropic => json!({"type": "error", "error": {"type": kind, "message": message}}),
            Api::Gemini => {
                json!({"error": {"code": status, "message": message, "status": googles}})
            }
            Api::Bedrock => json!({"message": message}),
            Api::Ollama | Api::OllamaGenerate => json!({"error": message}),
            _ => {
                json!({"error": {"message": message, "type": kind, "param": null, "code": self.code}})
            }
        };
        let mut response = respond(self.status, "application/json", body.to_string());
        if api == Api::Bedrock {
            response.headers_mut().insert("x-amzn-errortype", HeaderValue::from_static(amazons));
        }
        if self.status == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}

pub fn respond(
    status: StatusCode,
    content_type: &'static str,
    body: String,
) -> Response<Full<Bytes>> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// Whose client sent a request that is no known model call.
pub fn likely_api(path: &str, headers: &HeaderMap) -> Api {
    let has = |name| headers.contains_key(name);
    match path {
        _ if has("anthropic-version") => Api::Anthropic,
        _ if has("x-goog-api-key") || has("x-goog-api-client") => Api::Gemini,
        _ if has("x-amz-date") || path.starts_with("/model/") => Api::Bedrock,
        _ if path.starts_with("/api/") && !path.starts_with("/api/v1/") => Api::Ollama,
        _ => Api::Chat,
    }
}
