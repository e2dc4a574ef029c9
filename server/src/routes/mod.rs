//! The HTTP API.

mod batch;
mod body;
mod entries;
mod heads;
mod keys;
mod register;
pub(crate) mod request;
mod status;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, Uri, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use tallylog_scrapi::text::quoted;

pub(crate) use request::Params;

use crate::log::Log;
use crate::problem::{self, Failure};
use crate::{Error, anchoring, c2sp, dashboard, openapi};

/// What the routes and the background tasks share.
pub(crate) struct App {
    pub log: Arc<Log>,
    pub c2sp: c2sp::State,
    pub anchoring: anchoring::State,
    pub dashboard: dashboard::State,
}

pub(crate) type Answer = Result<Response, Failure>;

impl App {
    /// This blocks.
    pub fn new(log: Arc<Log>) -> Result<Self, Error> {
        Ok(Self {
            c2sp: c2sp::State::new(&log)?,
            anchoring: anchoring::State::new(&log)?,
            dashboard: dashboard::State::new(&log)?,
            log,
        })
    }
}

pub(crate) fn router(app: Arc<App>) -> Router {
    Router::new()
        .route("/entries", post(register::single))
        .route("/entries/batch", post(batch::register))
        .route("/entries/{id}", get(entries::receipt))
        .route("/entries/{id}/statement", get(entries::statement))
        .route("/statements", get(entries::statements))
        .route("/policy", get(entries::policy))
        .route("/sth", get(heads::head))
        .route("/consistency", get(heads::consistency))
        .route("/trust.json", get(keys::trust))
        .route("/.well-known/scitt-keys", get(keys::cose_keys))
        .route("/.well-known/scitt-keys/{kid}", get(keys::cose_key))
        .route("/.well-known/jwks.json", get(keys::jwks))
        .route("/healthz", get(status::health))
        .route("/metrics", get(status::metrics))
        .merge(c2sp::routes())
        .merge(anchoring::routes())
        .merge(dashboard::routes())
        .merge(openapi::routes())
        .fallback(no_route)
        .method_not_allowed_fallback(no_method)
        .layer(from_fn_with_state(app.clone(), finish))
        .with_state(app)
}

/// A 200 answer that no cache may keep: most depend on the newest head, and some on a token.
pub(crate) fn ok(content_type: &'static str, body: impl Into<axum::body::Body>) -> Response {
    let mut response = Response::new(body.into());
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

async fn finish(State(app): State<Arc<App>>, request: Request, next: Next) -> Response {
    let wants_json = problem::wants_json(request.headers());
    let mut response = next.run(request).await;
    if wants_json {
        response = problem::as_json(response);
    }
    // Statements hold issuers' bytes, which a browser must never take for a page.
    response
        .headers_mut()
        .insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    app.log.metrics.responses.get_or_create(&[("status", response.status().as_u16())]).inc();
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
