//! Taking the outbox's events to every log, and deleting what all of them have.

mod joining;
mod log;
mod refused;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all, try_join_all};
use parking_lot::Mutex;
use tallylog_client::Client;
use tallylog_scrapi::Statement;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use self::log::Log;
pub use self::log::{LogStatus, Patience};
use crate::attempt::Writer;
use crate::outbox::Saved;
use crate::{Error, OnReceipt};

const TIDY_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Delivery {
    writer: Arc<Writer>,
    logs: Vec<Log>,
    /// As it is on the disk.
    saved: Mutex<Saved>,
}

impl Delivery {
    pub fn new(
        writer: Arc<Writer>,
        mut saved: Saved,
        clients: &[Client],
        on_receipt: Option<OnReceipt>,
    ) -> Result<Self, Error> {
        let mut logs: Vec<Log> = Vec::new();
        for client in clients {
            let log = Log::new(client, clients, &saved, &writer.outbox, on_receipt.clone())?;
            if logs.iter().any(|other| other.id == log.id) {
                let url = client.endpoint();
                return Err(Error::Config(format!("{url} has the trust file of another log")));
            }
            logs.push(log);
        }
        if logs.is_empty() {
            return Err(Error::Config("a recorder needs at least one log".into()));
        }
        // Starting once with the wrong log must not cost the right one its events.
        let end = writer.outbox.end();
        saved.logs.retain(|id, absent| {
            if logs.iter().any(|log| log.id == *id) {
                return true;
            }
            let until = absent.until.get_or_insert(end).sequence;
            let events = until.saturating_sub(absent.delivered.sequence);
            if events > 0 {
                tracing::warn!(
                    log = absent.url,
                    events,
                    "events are kept for a log that is not set"
                );
            }
            events > 0
        });
        saved.logs.extend(logs.iter().map(|log| (log.id.clone(), log.to_saved())));
        let folder = writer.outbox.folder();
        saved.write(folder).map_err(|cause| Error::outbox(folder, cause))?;
        Ok(Self { writer, logs, saved: Mutex::new(saved) })
    }

    /// The delivering thread.
    pub async fn run(self: Arc<Self>, stopped: oneshot::Receiver<()>) {
        let sending = join_all(self.logs.iter().map(|log| log.keep_sending(&self.writer.outbox)));
        let tidying = async {
            loop {
                sleep(TIDY_INTERVAL).await;
                self.writer.sign_again();
                let this = self.clone();
                tokio::task::spawn_blocking(move || this.tidy()).await.ok();
            }
        };
        tokio::select! {
            _ = join(sending, tidying) => {}
            _ = stopped => self.tidy(),
        }
    }

    /// For strict mode. The event is also sent in its turn, which gives the same entry.
    pub async fn register_now(&self, statement: &Statement, limit: Duration) -> Result<(), Error> {
        try_join_all(self.logs.iter().map(|log| log.register_now(statement, limit))).await.map(drop)
    }

    pub async fn flush(&self, limit: Duration, patience: Patience) -> bool {
        let flushing = async {
            self.writer.sign_again();
            let is_stored = self.writer.outbox.sync().await.is_ok() && !self.writer.has_unsigned();
            let end = *self.writer.outbox.synced().borrow();
            let sent = join_all(self.logs.iter().map(|log| log.flush(end, patience))).await;
            is_stored && !sent.contains(&false)
        };
        timeout(limit, flushing).await.unwrap_or(false)
    }

    pub fn status(&self) -> Vec<LogStatus> {
        let end = self.writer.outbox.end();
        self.logs.iter().map(|log| log.status(end)).collect()
    }

    fn tidy(&self) {
        if let Err(cause) = self.save_and_remove() {
            tracing::debug!(%cause, "cannot save how far the deliveries have got");
        }
    }

    fn save_and_remove(&self) -> io::Result<()> {
        let outbox = &self.writer.outbox;
        let mut on_disk = self.saved.lock();
        let mut now = on_disk.clone();
        now.checkpoint = outbox.checkpoint();
        now.logs.extend(self.logs.iter().map(|log| (log.id.clone(), log.to_saved())));
        if now == *on_disk {
            return Ok(());
        }
        // A full disk must still be able to empty itself, so a failure to save stops no deletion.
        // Recovery then needs the segments from the older checkpoint on.
        let written = now.write(outbox.folder());
        if written.is_ok() {
            on_disk.clone_from(&now);
        }
        let unsent = now
            .logs
            .values()
            .map(|log| log.delivered.position..log.until.map_or(u64::MAX, |until| until.position));
        let unrecovered = on_disk.checkpoint.at.position..u64::MAX;
        outbox.remove_all_but(&Vec::from_iter(unsent.chain([unrecovered])))?;
        written?;
        self.logs.iter().try_for_each(|log| log.save_newest_receipt(outbox.folder()))
    }
}
