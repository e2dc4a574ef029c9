//! The open log: its store, its newest head, and the way in to the sequencer.

pub(crate) mod admission;
mod check_pool;
mod clock;
mod issuers;
mod memory;
mod newest_head;
mod notices;
mod open;
mod privacy;
mod proofs;
mod queue;
mod sequencer;
mod start_gate;
mod start_lock;
mod statements;
mod view;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::RwLock;
use tallylog_store::Store;
use tokio::sync::{Semaphore, watch};

pub(crate) use check_pool::{CheckPool, Lane};
pub(crate) use memory::MemoryShare;
pub(crate) use queue::{Placed, Queue};
pub(crate) use sequencer::Sequencer;
pub(crate) use statements::{EXPIRY_DONE, Forgotten};
pub(crate) use view::{View, read_policy};

use self::clock::{Clock, TOLERANCE};
use self::issuers::Issuers;
use self::newest_head::NewestHead;
use self::start_gate::StartGate;
use crate::Error;
use crate::keyring::Keyring;
use crate::limits::Limits;
use crate::metrics::Metrics;
use crate::problem::Failure;

/// The topic of the note that keeps a log stopped across restarts.
const HALT: &str = "halt";
const PAGES_AT_ONCE: usize = 8;

/// The settings of these names in the server's configuration.
#[derive(Clone)]
pub(crate) struct Settings {
    pub data: PathBuf,
    pub origin: Option<String>,
    pub store: Option<String>,
    pub local: tallylog_store::LocalSettings,
    pub receipt_key: Option<String>,
    pub private: bool,
    pub public: bool,
    pub limits: Limits,
}

pub(crate) struct Log {
    pub settings: Settings,
    pub store: Arc<dyn Store>,
    pub keyring: Keyring,
    pub metrics: Metrics,
    pub issuers: Issuers,
    pub queue: Queue,
    pub checks: CheckPool,
    pub start_gate: StartGate,
    /// Whether this start made the log.
    pub is_new: bool,
    /// Is told of each new policy statement.
    pub policy_changes: watch::Sender<()>,
    clock: Clock,
    newest_head: NewestHead,
    view: RwLock<Arc<View>>,
    halted: OnceLock<String>,
    /// The notice of the newest expiry that the store has carried out.
    expiry_done: AtomicU64,
    is_private: AtomicBool,
    is_store_stopped: AtomicBool,
    /// Whether the last try to sign a head failed for its key, as when a hardware module is away.
    key_failed: AtomicBool,
    pages: Arc<Semaphore>,
}

impl Log {
    /// The newest durable state that this process knows of. It costs nothing, but on a shared
    /// store another server may be ahead.
    pub fn view(&self) -> Arc<View> {
        self.view.read().clone()
    }

    /// The time for a head after `view`: the clock's, except that it never goes back.
    pub fn now(&self, view: &View) -> u64 {
        self.clock.now().max(view.time())
    }

    /// By how many seconds the log's time is ahead of the system's.
    pub fn clock_offset(&self) -> i64 {
        self.now(&self.view()).cast_signed() - clock::system_time().cast_signed()
    }

    /// What the operator should know, if the log's time and the system's disagree.
    pub fn clock_warning(&self) -> Option<String> {
        let offset = self.clock_offset();
        let seconds = offset.unsigned_abs();
        (seconds > TOLERANCE).then(|| match offset {
            ..0 => format!(
                "the system's clock jumped {seconds} s ahead, and the log does not follow it. If \
                 it is right now, restart the server"
            ),
            _ => format!(
                "the log's clock is {seconds} s ahead of the system's, and stands still. If the \
                 system's is right, run `tallylog clock reset`"
            ),
        })
    }

    /// The newest durable state, whichever server made it.
    pub async fn current(self: &Arc<Self>) -> Result<Arc<View>, Failure> {
        if self.store.is_shared() {
            self.blocking(|log| Ok(log.refresh()?)).await
        } else {
            Ok(self.view())
        }
    }

    /// As [`Log::current`], with the head signed again if it is from an earlier second. A log that
    /// cannot sign now gives the head that it has.
    pub async fn fresh(self: &Arc<Self>) -> Result<Arc<View>, Failure> {
        let may_sign = self.may_grow_within(StartGate::READING).await.is_ok();
        let view = self.current().await?;
        let lacks_trees = || view.head.claims().issuers_root.is_none();
        if may_sign && (view.head.claims().time < self.now(&view) || lacks_trees()) {
            self.queue.tick().await;
            return Ok(self.view());
        }
        Ok(view)
    }

    /// The newest state, if the log can register now.
    pub async fn healthy(self: &Arc<Self>) -> Result<Arc<View>, Failure> {
        self.may_grow_within(StartGate::READING).await?;
        if self.key_failed.load(Ordering::Relaxed) {
            // A server that is taken out of service gets no registration to find its key back with.
            self.fresh().await?;
        }
        if self.key_failed.load(Ordering::Relaxed) {
            return Err(Failure::unavailable("the log cannot use its receipt key now"));
        }
        self.blocking(|log| Ok(log.check_store()?)).await
    }

    /// A note or the index may have failed, which the sequencer learns only at its next write. This
    /// also has a store that ran out of room try again. It blocks.
    fn check_store(&self) -> Result<Arc<View>, Error> {
        let running = self.store.running().map_err(Error::Store);
        self.is_store_stopped.store(running.is_err(), Ordering::Relaxed);
        running.inspect_err(|error| self.halt_after(error))?;
        self.refresh()
    }

    /// Whether it signs no new entries now, for good or until its disk has room.
    pub fn is_stopped(&self) -> bool {
        self.halted().is_some() || self.is_store_stopped.load(Ordering::Relaxed)
    }

    /// Runs work that may wait for the store on a thread that may wait.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let log = self.clone();
        let done = tokio::task::spawn_blocking(move || work(&log)).await;
        done.unwrap_or_else(|_| Err(Failure::panicked()))
    }

    /// As [`Log::blocking`], for work that holds statements in memory. Only a few run at once.
    pub async fn reading<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let turn = self.pages.clone().acquire_owned().await;
        self.blocking(move |log| (work(log), turn).0).await
    }

    /// Why the log signs nothing more, if it has stopped.
    pub fn halted(&self) -> Option<&str> {
        self.halted.get().map(String::as_str)
    }

    /// Whatever signs with one of the log's keys asks this first.
    pub fn may_sign(&self) -> Result<(), Failure> {
        match self.halted() {
            None => Ok(()),
            Some(reason) => {
                Err(Failure::unavailable(format!("the log has stopped signing: {reason}")))
            }
        }
    }

    /// Whatever goes to the sequencer asks this first.
    pub async fn may_grow(&self) -> Result<(), Failure> {
        self.may_grow_within(StartGate::REGISTRATION).await
    }

    async fn may_grow_within(&self, patience: Duration) -> Result<(), Failure> {
        let passed = self.start_gate.pass(patience).await;
        self.may_sign().and(passed)
    }

    /// Stops signing on this store for good, since it lacks something that the log signed. The
    /// reason is shown to clients. This blocks.
    pub fn halt_for_good(&self, reason: &str) {
        if self.halt(reason)
            && let Err(error) = self.store.put_note(HALT, 0, reason.as_bytes())
        {
            tracing::error!(%error, "the stop could not be recorded; do not restart on this store");
        }
    }

    /// Stops if this or another server has stopped for good on this store. This blocks.
    pub fn heed_halt_note(&self) -> Result<(), Error> {
        if let Some((_, reason)) = self.store.last_note(HALT)? {
            self.halt(&String::from_utf8_lossy(&reason));
        }
        Ok(())
    }

    /// What is due once a second. A server that gets no requests must still see each head of a
    /// shared store, or it could not tell that the database went back. This blocks.
    pub fn keep_watch(&self) -> Result<(), Error> {
        self.newest_head.sync();
        if self.halted().is_none() {
            self.check_store()?;
        }
        if self.store.is_shared() {
            self.heed_halt_note()?;
            self.heed_privacy_note()?;
        }
        Ok(())
    }

    /// Catches up with the store. One that went back or sideways stops the log. This blocks.
    pub fn refresh(&self) -> Result<Arc<View>, Error> {
        // Taken before the store is read, so that the store can only be level with it or ahead.
        let seen = self.view();
        let next = seen
            .caught_up(&*self.store, &self.keyring)
            .inspect_err(|error| self.halt_after(error))?;
        Ok(next.map_or(seen, |view| self.publish(view)))
    }

    /// Stops signing if `error` leaves any doubt about what the store holds.
    fn halt_after(&self, error: &Error) {
        match error {
            Error::History(_) => self.halt_for_good(&error.to_string()),
            // Other servers may be able to read it, and a store that is behind marks itself.
            Error::Unreadable(_) | Error::Store(tallylog_store::Error::Behind(_)) => {
                self.halt(&error.to_string());
            }
            Error::Store(cause) if !cause.is_transient() => {
                tracing::error!(%cause, "the store failed");
                self.halt("its store failed; the server's log says how. Mend that and restart it");
            }
            _ => {}
        }
    }

    /// Stops signing until the next start. Returns whether this was the first reason.
    fn halt(&self, reason: &str) -> bool {
        let is_first = self.halted.set(reason.to_owned()).is_ok();
        if is_first {
            tracing::error!(reason, "the log has stopped signing");
        }
        is_first
    }

    /// Releases a state that is durable, unless a later one is out. Returns the newest.
    fn publish(&self, view: View) -> Arc<View> {
        self.newest_head.record(&view);
        let view = Arc::new(view);
        let mut newest = self.view.write();
        if view.position() <= newest.position() {
            return newest.clone();
        }
        if view.rules.policy.clock_resets() != newest.rules.policy.clock_resets() {
            // Another server of this log may be the one whose system is still ahead.
            self.clock.set(view.time());
        }
        let before = std::mem::replace(&mut *newest, view.clone());
        drop(newest);
        if !Arc::ptr_eq(&before.rules, &view.rules) {
            self.policy_changes.send_replace(());
        }
        if before.rules.key_changes != view.rules.key_changes
            && let Err(error) = open::write_trust(&self.settings, &view)
        {
            tracing::error!(%error, "the trust file still lists the earlier keys");
        }
        view
    }
}

#[cfg(test)]
impl Log {
    /// Treats the receipt and gateway keys as if they were in a module, for which `wrap` stands.
    pub fn put_keys_behind(
        &self,
        wrap: impl Fn(Arc<dyn tallylog_scrapi::Signer>) -> Arc<dyn tallylog_scrapi::Signer>,
    ) {
        let view = self.view();
        let rules = Arc::new(view::Rules {
            policy: view.rules.policy.clone(),
            receipt: wrap(view.rules.receipt.clone()),
            gateway: wrap(view.rules.gateway.clone()),
            is_gateway_in_module: true,
            key_changes: view.rules.key_changes.clone(),
        });
        *self.view.write() = Arc::new(View { rules, ..View::clone(&view) });
    }
}
