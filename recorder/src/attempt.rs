//! An attempt, and the ways in which it gets its one outcome.

use std::sync::Arc;

use parking_lot::Mutex;
use tallylog_evidence::refusal::EventId;
use tallylog_scrapi::Statement;

use crate::events::Issuer;
use crate::outbox::{Opened, Outbox};
use crate::{Error, Outcome, Request};

/// A request whose ATTEMPT is on the disk. If it is dropped, its outcome is ERROR.
#[must_use = "dropping an attempt records ERROR"]
pub struct Attempt {
    writer: Arc<Writer>,
    opened: Opened,
    statement: Statement,
    /// The `error-code` for a drop; none once it is settled.
    pub(crate) if_dropped: Option<&'static str>,
}

/// Signs events and puts them into the outbox.
pub(crate) struct Writer {
    pub outbox: Outbox,
    issuer: Issuer,
    /// Outcomes that wait because the key failed, as one in a hardware module can.
    unsigned: Mutex<Vec<(Opened, Outcome)>>,
}

impl Attempt {
    /// The id that `tallylog record` takes.
    pub fn id(&self) -> EventId {
        self.opened.id_text().as_str().into()
    }

    /// The signed ATTEMPT.
    pub fn statement(&self) -> &Statement {
        &self.statement
    }

    /// Records the outcome. When this returns, the outcome survives the death of the process. It is
    /// synced about 20 ms later; [`Recorder::sync`](crate::Recorder::sync) waits for that. If the
    /// disk or the key fails, it is kept in memory and tried again.
    pub fn settle(mut self, outcome: Outcome) {
        self.if_dropped = None;
        self.writer.settle(self.opened, outcome);
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if let Some(code) = self.if_dropped {
            let code = if std::thread::panicking() { "exception" } else { code };
            self.writer.settle(self.opened, Outcome::error(code));
        }
    }
}

impl std::fmt::Debug for Attempt {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Attempt({})", self.opened.id_text())
    }
}

impl Writer {
    pub fn new(outbox: Outbox, issuer: Issuer) -> Self {
        Self { outbox, issuer, unsigned: Mutex::default() }
    }

    /// Signs an ATTEMPT, and waits until it is synced.
    pub async fn begin(self: &Arc<Self>, request: &Request) -> Result<Attempt, Error> {
        // While the disk fails, requests are turned away before they add to what waits in memory.
        if self.outbox.failure().is_some() {
            self.outbox.sync().await?;
        }
        let (opened, statement) = self.issuer.attempt(request)?;
        self.outbox.add_attempt(opened, statement.logged())?;
        let mut attempt =
            Attempt { writer: self.clone(), opened, statement, if_dropped: Some("cancelled") };
        self.outbox
            .sync_attempt()
            .await
            .inspect_err(|_| attempt.if_dropped = Some("outbox_failed"))?;
        Ok(attempt)
    }

    /// Gives every open attempt an ERROR.
    pub fn fail_open_attempts(&self, code: &str) -> usize {
        self.sign_again();
        let open = self.outbox.open_attempts();
        open.iter().for_each(|opened| self.settle(*opened, Outcome::error(code)));
        open.len()
    }

    pub fn sign_again(&self) {
        let unsigned = std::mem::take(&mut *self.unsigned.lock());
        unsigned.into_iter().for_each(|(opened, outcome)| self.settle(opened, outcome));
    }

    pub fn has_unsigned(&self) -> bool {
        !self.unsigned.lock().is_empty()
    }

    fn settle(&self, opened: Opened, outcome: Outcome) {
        match self.issuer.outcome(opened, &outcome) {
            Ok(statement) => self.outbox.add_outcome(opened, statement.logged()),
            Err(cause) => {
                tracing::error!(%cause, "an outcome waits in memory");
                self.unsigned.lock().push((opened, outcome));
            }
        }
    }
}
