//! The log's own routes: registering, entries, heads, keys and health.

mod batch;
mod body;
mod entries;
mod header_items;
mod heads;
mod keys;
mod register;
mod status;

use std::sync::Arc;

use axum::Router;
use axum::routing::{get, post};

pub(crate) use self::register::register_one;
use crate::log::Log;
use crate::transport::Settings;

pub(crate) fn routes(log: Arc<Log>, transport: Arc<Settings>) -> Router {
    Router::new()
        .route("/entries", post(register::single))
        .route("/entries/batch", post(batch::register))
        .route("/entries/{id}", get(entries::receipt))
        .route("/entries/{id}/statement", get(entries::statement))
        .route("/statements", get(entries::statements))
        .route("/policy", get(entries::policy))
        .route("/sth", get(heads::head))
        .route("/heads", get(heads::page))
        .route("/consistency", get(heads::consistency))
        .route("/trust.json", get(keys::trust))
        .route("/.well-known/scitt-keys", get(keys::cose_keys))
        .route("/.well-known/scitt-keys/{kid}", get(keys::cose_key))
        .route("/.well-known/jwks.json", get(keys::jwks))
        .route("/healthz", get(status::health))
        .route("/metrics", get(status::metrics))
        .with_state((log, transport))
}
