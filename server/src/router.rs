//! What every route's answer passes through.

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::http::{HeaderValue, Method, Uri, header};
use axum::response::{IntoResponse, Response};
use tallylog_scrapi::text::quoted;

use crate::log::Log;
use crate::problem::{self, Failure};
use crate::routes;
use crate::transport::{Routes, Sender, Settings};

/// The routes of all features.
pub(crate) struct LogRoutes {
    pub router: Router,
    log: Arc<Log>,
    transport: Arc<Settings>,
}

pub(crate) fn join(
    features: impl IntoIterator<Item = Router>,
    log: Arc<Log>,
    transport: Arc<Settings>,
) -> LogRoutes {
    let all = features.into_iter().fold(Router::new(), Router::merge);
    // `with_state` builds each route's service once, not on every request.
    let router = all.fallback(no_route).method_not_allowed_fallback(no_method).with_state(());
    LogRoutes { router, log, transport }
}

impl Routes for LogRoutes {
    async fn answer(&self, request: Request, sender: Sender) -> Response {
        let wants_json = problem::wants_json(request.headers());
        // The router has this route too, but its boxes and clones show in a registration's cost.
        let mut response = if request.method() == Method::POST && request.uri().path() == "/entries"
        {
            routes::register_one(&self.log, &self.transport, sender.address, request)
                .await
                .into_response()
        } else {
            self.router.answer(request, sender).await
        };
        if wants_json {
            response = problem::as_json(response);
        }
        // Statements hold issuers' bytes, which a browser must never take for a page.
        let nosniff = HeaderValue::from_static("nosniff");
        response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, nosniff);
        self.log.metrics.responses.get_or_create(&[("status", response.status().as_u16())]).inc();
        response
    }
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
