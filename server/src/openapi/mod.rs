//! The description of the HTTP API, in OpenAPI 3.1.

mod operation;
mod paths;
mod schemas;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::Response;
use axum::routing::get;
use serde_json::{Value, json};
use tallylog_scrapi::media_type::JSON;

use crate::http::{With, ok};
use crate::log::Log;
use crate::transport::{Settings, base_url};

const ABOUT: &str = "\
A SCITT transparency log. Nothing that it answers is proved until it is verified under a trust file \
that you pinned.

Errors are concise problem details (RFC 9290), or JSON ones (RFC 9457) for a client that sent or \
accepts JSON and does not accept CBOR. An unknown path gets 404, and an unknown method 405 with \
`Allow`. Every GET also takes HEAD. Unknown query parameters are ignored, and a repeated one is \
refused. A request that is not HTTP/1.1, or whose line and headers pass 64 KiB, gets a bare 400, \
414 or 431.";

pub(crate) fn routes(log: Arc<Log>, transport: Arc<Settings>) -> Router {
    Router::new().route("/openapi.json", get(describe)).with_state((log, transport))
}

async fn describe(State((log, transport)): With<Settings>, headers: HeaderMap) -> Response {
    ok(JSON, format!("{:#}\n", document(&base_url(&transport, &headers), log.is_private())))
}

fn document(url: &str, is_private: bool) -> Value {
    let bearer = |about: &str| json!({ "type": "http", "scheme": "bearer", "description": about });
    json!({
        "openapi": "3.1.0",
        "info": { "title": "Tallylog", "version": env!("CARGO_PKG_VERSION"), "description": ABOUT },
        "servers": [{ "url": url }],
        "paths": paths::all(is_private),
        "components": {
            "schemas": schemas::all(),
            "responses": operation::problems(),
            "securitySchemes": {
                "issuer": bearer("From `tallylog issuer token`. A bare payload needs it."),
                "auditor": bearer("From `tallylog auditor`. A private log's statements need it."),
            },
        },
    })
}
