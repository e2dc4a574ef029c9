//! The server's TLS and limits, for routes that are not the log's.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use tallylog_scrapi::Problem;

use super::{Listener, Network, Settings, Tls};
use crate::Error;
use crate::limits::Limits;
use crate::problem::respond;

/// A bound port that treats clients as the log's does, for another service such as a gossip peer.
///
/// The limits on connections, addresses, answers and time hold. The routes must bound their bodies.
pub struct LimitedListener {
    listener: Listener,
    body_timeout: Duration,
}

impl LimitedListener {
    /// Reads the certificate and takes the port `listen`.
    ///
    /// # Errors
    /// If the port is taken, or the certificate or a limit cannot be used.
    pub async fn bind(
        listen: &str,
        tls: Option<Tls>,
        trusted_proxies: Vec<Network>,
        limits: Limits,
    ) -> Result<Self, Error> {
        limits.check().map_err(Error::Config)?;
        let body_timeout = Duration::from_secs(limits.body_timeout_seconds);
        let settings = Settings { listen: listen.into(), public_url: None, trusted_proxies, tls };
        let listener = Listener::bind(&settings, limits).await;
        Ok(Self {
            listener: listener.map_err(|cause| Error::Config(cause.to_string()))?,
            body_timeout,
        })
    }

    /// The address that it listens on, as a URL.
    pub fn url(&self) -> String {
        self.listener.url()
    }

    /// Answers until `shutdown`, and lets requests in progress finish. A route that has not read
    /// its body and answered within the time for a body is dropped.
    pub async fn serve(self, routes: Router, shutdown: impl Future<Output = ()> + Send) {
        let Self { listener, body_timeout } = self;
        let timed = move |request: Request, next: Next| async move {
            let headers = request.headers().clone();
            tokio::time::timeout(body_timeout, next.run(request)).await.unwrap_or_else(|_| {
                let detail = format!("the request took more than {} s", body_timeout.as_secs());
                respond(&Problem::new(408, "Request Timeout", detail), &headers)
            })
        };
        listener.serve(Arc::new(routes.layer(from_fn(timed)).with_state::<()>(())), shutdown).await;
    }
}
