//! Checkpoints, tiles and witnesses' cosignatures.

use std::sync::Arc;

use axum::Router;

use crate::Error;
use crate::log::Log;
use crate::routes::App;

/// Which witnesses the log asks to cosign.
#[derive(Debug, Clone, Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Witnessing {}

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
    let State = app.c2sp;
}
