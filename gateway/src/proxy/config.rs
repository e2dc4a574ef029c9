//! What an operator can set.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use crate::{Error, Rules};

const MIB: usize = 1 << 20;

/// A gateway's settings.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The model server's URL. Requests go nowhere else.
    pub upstream: String,
    /// PEM certificates to trust for the upstream, in place of the system's.
    pub upstream_roots: Option<Vec<u8>>,
    /// The host and port to listen on.
    pub listen: String,
    /// Serve HTTPS with this.
    pub tls: Option<Arc<rustls::ServerConfig>>,
    /// The operator's own signs of a refusal.
    pub rules: Rules,
    /// Each ATTEMPT's `policy-id`. Without it, that is the rules' digest.
    pub policy_id: Option<String>,
    /// Paths that pass with no record although they may reach a model. A last `*` stands for any
    /// ending. Each ATTEMPT carries this list.
    pub unrecorded: Vec<String>,
    /// How much callers may ask, and how long anything may take.
    pub limits: Limits,
}

/// How much callers may ask of a gateway. Start from `default()`.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Limits {
    /// The size of a model call's body.
    pub body_bytes: usize,
    /// The size of all bodies that are not yet sent upstream.
    pub queue_bytes: usize,
    /// Requests in progress, open streams among them.
    pub open_requests: usize,
    /// The time for a TLS handshake, and for the next request's headers on an open connection.
    pub idle_timeout_seconds: u64,
    /// The time for a model call's body.
    pub body_timeout_seconds: u64,
    /// How long the upstream may be silent, before its answer or within it.
    pub upstream_timeout_seconds: u64,
    /// How long a caller may leave an answer unread.
    pub write_timeout_seconds: u64,
    /// The time that requests in progress get when the gateway stops.
    pub drain_timeout_seconds: u64,
}

impl Config {
    /// Where a gateway listens unless it is told otherwise.
    pub const DEFAULT_LISTEN: &str = "127.0.0.1:6960";

    /// The defaults, in front of this model server.
    pub fn new(upstream: impl Into<String>) -> Self {
        Self {
            upstream: upstream.into(),
            upstream_roots: None,
            listen: Self::DEFAULT_LISTEN.into(),
            tls: None,
            rules: Rules::default(),
            policy_id: None,
            unrecorded: Vec::new(),
            limits: Limits::default(),
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            body_bytes: 128 * MIB,
            queue_bytes: 1024 * MIB,
            open_requests: 10_000,
            // Above the minute for which load balancers commonly keep a connection to reuse it.
            idle_timeout_seconds: 75,
            body_timeout_seconds: 300,
            // What OpenAI's and Anthropic's clients wait.
            upstream_timeout_seconds: 600,
            write_timeout_seconds: 60,
            // Docker kills a container ten seconds after asking it to stop.
            drain_timeout_seconds: 8,
        }
    }
}

impl Limits {
    pub(super) fn check(&self) -> Result<(), Error> {
        const DAY: u64 = Duration::from_hours(24).as_secs();
        const MOST: u64 = u32::MAX as u64 / 2;
        let body_bytes = self.body_bytes as u64;
        for (name, value, range) in [
            ("body_bytes", body_bytes, 1..=MOST),
            ("queue_bytes", self.queue_bytes as u64, body_bytes..=MOST << 10),
            ("open_requests", self.open_requests as u64, 1..=10_000_000),
            ("idle_timeout_seconds", self.idle_timeout_seconds, 1..=DAY),
            ("body_timeout_seconds", self.body_timeout_seconds, 1..=DAY),
            ("upstream_timeout_seconds", self.upstream_timeout_seconds, 1..=DAY),
            ("write_timeout_seconds", self.write_timeout_seconds, 1..=DAY),
            ("drain_timeout_seconds", self.drain_timeout_seconds, 0..=DAY),
        ] {
            if !range.contains(&value) {
                let (least, most) = range.into_inner();
                return Err(Error::Config(format!("limits.{name} must be from {least} to {most}")));
            }
        }
        Ok(())
    }
}
