//! Having the newest head stamped, in the background.

use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use tallylog_client::Endpoint;
use tallylog_client::time_anchor::request_token;
use tallylog_evidence::time_anchor::StampedHead;
use tokio::sync::Mutex;

use crate::Error;
use crate::log::Log;
use crate::problem::Failure;

/// The topic of the notes that hold stamped heads, by size.
pub(super) const STAMPS: &str = "stamps";
const RETRY: Duration = Duration::from_secs(60);

pub(super) struct Stamper {
    log: Arc<Log>,
    interval: Duration,
    /// Held while a note is read, extended and written back.
    writing: Mutex<()>,
    stamps: Counter,
    failures: Counter,
}

impl Stamper {
    pub fn new(log: Arc<Log>, interval: Duration) -> Self {
        let counter = |name, help| log.metrics.add(name, help, Counter::default());
        Self {
            stamps: counter("time_stamps", "RFC 3161 tokens that this server stored"),
            failures: counter("time_stamp_failures", "Tries that stored no token"),
            writing: Mutex::new(()),
            log,
            interval,
        }
    }

    pub async fn run(&self, tsa: &Endpoint) {
        while self.log.halted().is_none() {
            let mut pause = self.interval;
            if let Err(error) = self.stamp(tsa).await {
                tracing::warn!(error, "the newest head was not time-stamped");
                self.failures.inc();
                pause = pause.min(RETRY);
            }
            tokio::time::sleep(pause).await;
        }
    }

    async fn stamp(&self, tsa: &Endpoint) -> Result<(), String> {
        let words = |failure: Failure| failure.0.detail;
        let name = tsa.to_string();
        let view = self.log.current().await.map_err(words)?;
        // An idle log signs its head anew for each second. The stored one is the same for every
        // authority and every server, so their tokens are over the same bytes.
        let newest = self.log.blocking(move |log| {
            kept_or(log, StampedHead::new(log.head_covering(view.size(), &view)?))
        });
        let head = newest.await.map_err(words)?;
        if head.authorities().any(|known| known == name) {
            return Ok(());
        }
        let token = request_token(tsa, head.content()).await.map_err(|error| error.to_string())?;
        let _turn = self.writing.lock().await;
        let stored = self.log.blocking(move |log| {
            let content = head.content().to_vec();
            let mut head = kept_or(log, head)?;
            if head.content() == content && !head.authorities().any(|known| known == name) {
                head.add_token(&name, token);
                log.store.put_note(STAMPS, head.head().claims().size, &head.to_bytes())?;
            }
            Ok(())
        });
        stored.await.map_err(words)?;
        self.stamps.inc();
        Ok(())
    }
}

/// The stamped head that is stored for the size of `new`, or else `new`. A note that this release
/// cannot read is an error, so that it is never written over.
fn kept_or(log: &Log, new: StampedHead) -> Result<StampedHead, Failure> {
    let size = new.head().claims().size;
    match log.store.notes(STAMPS, size, 1)?.pop() {
        Some((key, note)) if key == size => Ok(StampedHead::parse(&note).map_err(Error::damaged)?),
        _ => Ok(new),
    }
}
