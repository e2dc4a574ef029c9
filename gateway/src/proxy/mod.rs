//! The recording proxy.

mod body;
mod call;
mod config;
mod forward;
mod listener;
mod metrics;
mod own_routes;
mod problem;
mod relay;
mod stall;
mod unrecorded;
mod upstream;

use std::sync::Arc;
use std::time::Duration;

use tallylog_recorder::Recorder;
use tallylog_scrapi::text::{quoted, url_without_secrets};

use self::call::Calls;
pub use self::config::{Config, Limits};
use self::forward::Forwarder;
use self::listener::Listener;
use self::unrecorded::Unrecorded;
use self::upstream::Upstream;
use crate::Error;

/// How long the last events may take to reach the logs when the gateway stops.
const LAST_DELIVERY: Duration = Duration::from_secs(10);

/// A gateway that has its port, and does not answer yet.
pub struct Gateway {
    listener: Listener,
    forwarder: Arc<Forwarder>,
}

impl Gateway {
    /// Checks the settings and takes the port. Neither the upstream nor the logs need be up.
    ///
    /// # Errors
    /// If a setting cannot be used.
    pub async fn start(config: Config, recorder: Recorder) -> Result<Self, Error> {
        config.limits.check()?;
        let calls = Calls::new(&config, recorder, Unrecorded::new(&config.unrecorded)?);
        let upstream = Upstream::new(&config)?;
        let listener = Listener::bind(&config.listen, config.tls.map(Into::into)).await;
        let listener = listener.map_err(|cause| {
            let name = quoted(&url_without_secrets(&config.listen));
            Error::Config(format!(
                "cannot listen on {name}: {cause}; give --listen a free HOST:PORT"
            ))
        })?;
        // Each request would then be recorded over and over, until no connection is left.
        if upstream.is_at(listener.address()) {
            return Err(Error::Config("the upstream is the gateway's own address".into()));
        }
        Ok(Self { listener, forwarder: Forwarder::new(calls, upstream, config.limits).into() })
    }

    /// The scheme and the bound address.
    pub fn url(&self) -> String {
        self.listener.url()
    }

    /// Answers until `shutdown` is ready. Then it lets requests in progress finish, gives the rest
    /// an ERROR, and closes the recorder. It tells whether every event has reached every log; any
    /// others are sent after the next start.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> bool {
        self.listener.serve(self.forwarder.clone(), shutdown).await;
        self.forwarder.calls.recorder.close(LAST_DELIVERY).await
    }
}
