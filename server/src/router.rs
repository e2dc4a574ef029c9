//! What every route's answer passes through.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, Uri, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use tallylog_scrapi::text::quoted;

use crate::log::Log;
use crate::problem::{self, Failure};

/// One router with the routes of all features.
pub(crate) fn join(features: impl IntoIterator<Item = Router>, log: Arc<Log>) -> Router {
    let all = features.into_iter().fold(Router::new(), Router::merge);
    all.fallback(no_route)
        .method_not_allowed_fallback(no_method)
        .layer(from_fn_with_state(log, finish))
}

async fn finish(State(log): State<Arc<Log>>, request: Request, next: Next) -> Response {
    let wants_json = problem::wants_json(request.headers());
    let mut response = next.run(request).await;
    if wants_json {
        response = problem::as_json(response);
    }
    // Statements hold issuers' bytes, which a browser must never take for a page.
    response
        .headers_mut()
        .insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    log.metrics.responses.get_or_create(&[("status", response.status().as_u16())]).inc();
    response
}

async fn no_route(uri: Uri) -> impl IntoResponse {
    Failure::not_found(format!(
        "there is no route {}; /openapi.json lists them",
        quoted(uri.path())
    ))
}

async fn no_method(method: Method, uri: Uri) -> impl IntoResponse {
    let detail = format!("{} does not take {}", quoted(uri.path()), quoted(method.as_str()));
    Failure::new(405, "Method Not Allowed", detail)
}
