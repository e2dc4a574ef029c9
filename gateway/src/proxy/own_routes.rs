//! The routes under `/.tallylog/`, which never go upstream.

use bytes::Bytes;
use http_body_util::Full;
use hyper::{Response, StatusCode};
use serde_json::json;

use super::call::Calls;
use super::problem::{Problem, respond};
use crate::api::Api;

/// The answer, if `path` is the gateway's own.
pub fn answer(path: &str, calls: &Calls) -> Option<Response<Full<Bytes>>> {
    Some(match path.strip_prefix("/.tallylog")? {
        "/healthz" => health(calls),
        "/metrics" => {
            let content_type = "application/openmetrics-text; version=1.0.0; charset=utf-8";
            respond(StatusCode::OK, content_type, calls.metrics.encode(&calls.recorder.status()))
        }
        _ => {
            let message = "its own routes are /.tallylog/healthz and /.tallylog/metrics";
            Problem::new(StatusCode::NOT_FOUND, "not_found", message).response(Api::Chat)
        }
    })
}

/// A log that is away is no reason to restart the gateway or to send callers elsewhere.
fn health(calls: &Calls) -> Response<Full<Bytes>> {
    let status = calls.recorder.status();
    let is_behind = status.logs.iter().any(|log| log.error.is_some() || log.refused > 0);
    let (code, word) = match status.failure {
        Some(_) => (StatusCode::SERVICE_UNAVAILABLE, "outbox_failing"),
        None if is_behind => (StatusCode::OK, "log_failing"),
        None => (StatusCode::OK, "ok"),
    };
    let logs = status.logs.iter().map(|log| {
        json!({"url": log.url, "pending": log.pending, "refused": log.refused, "error": log.error})
    });
    let body = json!({
        "status": word,
        "open_attempts": status.open,
        "logs": Vec::from_iter(logs),
        "rules": calls.rules.digest().map(ToString::to_string),
        "unrecorded": calls.unrecorded.list(),
    });
    respond(code, "application/json", format!("{body}\n"))
}
