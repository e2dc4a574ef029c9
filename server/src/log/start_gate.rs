//! Holding back new heads after a start, until the witnesses have said that the store is not stale.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use crate::problem::Failure;

pub(crate) struct StartGate {
    is_open: watch::Sender<bool>,
    started: Instant,
}

impl StartGate {
    /// How long after the start a registration still waits. It outlasts the default wait for the
    /// witnesses, so by default none is refused.
    pub(super) const REGISTRATION: Duration = Duration::from_secs(15);
    /// The same for a request that has another answer to give.
    pub(super) const READING: Duration = Duration::from_secs(2);

    pub(super) fn new() -> Self {
        Self { is_open: watch::Sender::new(true), started: Instant::now() }
    }

    /// Only before the server answers requests.
    pub fn close(&self) {
        self.is_open.send_replace(false);
    }

    /// Gives whether it was closed.
    pub fn open(&self) -> bool {
        !self.is_open.send_replace(true)
    }

    /// Waits for it to open, but not past `patience` after the start.
    pub(super) async fn pass(&self, patience: Duration) -> Result<(), Failure> {
        if *self.is_open.borrow() {
            return Ok(());
        }
        let mut is_open = self.is_open.subscribe();
        let opened = timeout_at(self.started + patience, is_open.wait_for(|is_open| *is_open));
        opened.await.map(drop).map_err(|_| {
            Failure::unavailable(
                "the log has just started, and signs nothing new until its witnesses have cosigned",
            )
        })
    }
}
