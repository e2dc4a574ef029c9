//! Time stamps over the log's heads.

use std::sync::Arc;

use axum::Router;

use crate::Error;
use crate::log::Log;
use crate::routes::App;

/// Which authorities stamp the heads.
#[derive(Debug, Clone, Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Anchoring {}

pub(crate) struct State;

impl State {
    /// This blocks.
    pub fn new(_log: &Arc<Log>) -> Result<Self, Error> {
        Ok(Self)
    }
}

pub(crate) fn routes() -> Router<Arc<App>> {
    Router::new()
}

/// Runs until the server stops.
pub(crate) async fn run(app: Arc<App>) {
    let State = app.anchoring;
}
