//! Carrying out notices: erasures and expiries.
//!
//! A notice is on the log before anything goes. The store then drops the statements, and a note
//! records that it has. A crash before the note only means that the work is done again. The indexes
//! that are drawn from statements see the notice for themselves, each on its own server.

mod apply;
mod draft;
mod kept;
mod retain;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use futures_util::future::{OptionFuture, join3};
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use serde_json::json;
use tallylog_scrapi::Notices;
use tallylog_scrapi::media_type::JSON;

pub use self::apply::apply_notices;
use self::apply::erasures;
pub use self::draft::ExpiryDraft;
use self::retain::Retainer;
use crate::Error;
use crate::attempts::Attempts;
use crate::dashboard::Dashboard;
use crate::http::{Answer, Reader, With, ok};
use crate::log::{EXPIRY_DONE, Log};
use crate::problem::Failure;

/// The topic of the notes that say that the store has carried out an erasure, by its notice's entry.
const ERASURE_DONE: &str = "erasure-done";
/// An erasure, or a server that is told to stop, waits for no more of an expiry than this.
const EXPIRED_AT_ONCE: u64 = 1 << 18;
/// While entries arrive, an expiry rests this many times as long as it has worked.
const EXPIRY_REST: u32 = 2;
const IDLE: Duration = Duration::from_secs(1);
const AFTER_FAILURE: Duration = Duration::from_secs(3);

pub(crate) struct Forgetting {
    log: Arc<Log>,
    attempts: Arc<Attempts>,
    dashboard: Arc<Dashboard>,
    erasures_done: Mutex<BTreeSet<u64>>,
    /// Why the last try at the erasures failed, and the last at an expiry.
    failures: Mutex<[Option<String>; 2]>,
    pending: Gauge,
    erased: Gauge,
    expired: Gauge,
}

/// The route, and the task. With `retain_seconds`, that also expires entries. This blocks.
pub(crate) fn start(
    log: Arc<Log>,
    attempts: Arc<Attempts>,
    dashboard: Arc<Dashboard>,
    retain_seconds: Option<u64>,
) -> Result<(Router, impl Future<Output = ()> + use<>), Error> {
    let retainer =
        retain_seconds.map(|period| Retainer::new(log.clone(), attempts.clone(), period));
    let retaining = OptionFuture::from(retainer.transpose()?.map(Retainer::run));
    let mut done = BTreeSet::new();
    while let notes @ [_, ..] =
        &log.store.notes(ERASURE_DONE, done.last().map_or(0, |last| last + 1), 4096)?[..]
    {
        done.extend(notes.iter().map(|(notice, _)| *notice));
    }
    let gauge = |name, help| log.metrics.add(name, help, Gauge::default());
    let forgetting = Arc::new(Forgetting {
        pending: gauge("notices_pending", "Erasures and expiries that are not yet carried out"),
        erased: gauge("erased_entries", "Entries that notices erase"),
        expired: gauge("expired_size", "The first entry that no expiry covers"),
        erasures_done: done.into(),
        failures: Mutex::default(),
        log: log.clone(),
        attempts,
        dashboard,
    });
    let routes = Router::new().route("/forgetting", get(status));
    Ok((routes.with_state((log, forgetting.clone())), async move {
        let erasing = forgetting.repeat(0, || forgetting.erase());
        join3(erasing, forgetting.repeat(1, || forgetting.expire()), retaining).await;
    }))
}

impl Forgetting {
    async fn repeat<Work>(&self, place: usize, work: impl Fn() -> Work)
    where
        Work: Future<Output = Result<(), Failure>>,
    {
        let mut changes = self.log.policy_changes.subscribe();
        loop {
            let failure = work().await.err().map(|Failure(problem)| problem.detail.clone());
            let pause = if failure.is_some() { AFTER_FAILURE } else { IDLE };
            self.failures.lock()[place] = failure;
            tokio::time::timeout(pause, changes.changed()).await.ok();
        }
    }

    /// One erasure that fails holds up no other.
    async fn erase(&self) -> Result<(), Failure> {
        let view = self.log.view();
        let notices = view.rules.policy.notices();
        self.measure(notices);
        let is_due = |(notice, _): &(u64, _)| !self.erasures_done.lock().contains(notice);
        let mut result = Ok(());
        for (notice, erasure) in Vec::from_iter(erasures(notices).filter(is_due)) {
            self.wake_indexes();
            let erasure = erasure.clone();
            let done = self.log.blocking(move |log| {
                let statements = apply::erase(&*log.store, &erasure)?;
                log.store.put_note(ERASURE_DONE, notice, &[])?;
                tracing::info!(notice, statements, "erased");
                Ok(())
            });
            let done = done.await.map(|()| self.erasures_done.lock().extend([notice]));
            result = result.and(done);
        }
        result
    }

    /// The newest expiry covers all that any before it does.
    async fn expire(&self) -> Result<(), Failure> {
        let (log, view) = (&self.log, self.log.view());
        let newest = view.rules.policy.notices().expiries().last();
        let newest = newest.filter(|(notice, ..)| *notice > log.forgotten().expiry);
        let Some((notice, &expiry, _)) = newest else { return Ok(()) };

        // Nothing goes until the choice of what stays is durable.
        let kept = Arc::new(kept::settle(log, &self.attempts, notice, expiry).await?);
        let done = log.blocking(|log| {
            log.heed_expiry_note()?;
            let end = log.forgotten().expiry + 1;
            Ok(kept::before(&*log.store, log.view().rules.policy.notices(), end)?)
        });
        let (start, left) = done.await?;

        // A crash in here leaves each entry whole or forgotten, and the next start comes here again.
        let mut ranges = Vec::from_iter(left.into_iter().map(|index| index..index + 1));
        let mut statements = 0;
        for from in (start..expiry.size).step_by(EXPIRED_AT_ONCE as usize) {
            ranges.push(from..expiry.size.min(from + EXPIRED_AT_ONCE));
            let (ranges, kept) = (std::mem::take(&mut ranges), kept.clone());
            let step = log.blocking(move |log| Ok(apply::expire(&*log.store, &ranges, &kept)?));
            let (started, size) = (Instant::now(), log.view().size());
            statements += step.await?;
            if from + EXPIRED_AT_ONCE < expiry.size && log.view().size() > size {
                tokio::time::sleep(started.elapsed() * EXPIRY_REST).await;
            }
        }
        let recorded = log.blocking(move |log| {
            log.store.put_note(EXPIRY_DONE, notice, &[])?;
            Ok(log.heed_expiry_note()?)
        });
        recorded.await?;
        self.wake_indexes();
        tracing::info!(notice, size = expiry.size, statements, kept = kept.len(), "expired");
        Ok(())
    }

    /// The notices whose statements may still be somewhere in this server's store or data folder.
    fn pending(&self, notices: &Notices) -> Vec<u64> {
        let indexes = [self.attempts.forgotten(), self.dashboard.forgotten()];
        let done = self.erasures_done.lock();
        let erasing = erasures(notices).map(|(notice, _)| notice).filter(|notice| {
            !done.contains(notice) || indexes.iter().any(|index| index.erasure < *notice)
        });
        let expiring = notices.expiries().map(|(notice, ..)| notice);
        let expiring = expiring.filter(|notice| indexes.iter().any(|index| index.expiry < *notice));
        erasing.chain(expiring).collect()
    }

    fn measure(&self, notices: &Notices) {
        self.pending.set(self.pending(notices).len() as i64);
        self.erased.set(erasures(notices).map(|(_, erasure)| erasure.entries.len() as i64).sum());
        self.expired.set(notices.expired().cast_signed());
    }

    fn wake_indexes(&self) {
        self.attempts.wake();
        self.dashboard.wake();
    }
}

async fn status(State((log, forgetting)): With<Forgetting>, Reader(view): Reader) -> Answer {
    let (size, pending) = (view.size(), forgetting.pending(view.rules.policy.notices()));
    let failure = forgetting.failures.lock().iter().flatten().next().cloned();
    let kept = log.blocking(move |log| {
        Ok(kept::before(&*log.store, view.rules.policy.notices(), size)?.1.len())
    });
    let mut body =
        json!({ "size": size, "pending": pending, "failure": failure, "kept": kept.await? });
    if let Some(archive) = log.blocking(|log| Ok(log.store.condition().archive)).await? {
        body["undeleted"] = archive.undeleted.into();
    }
    Ok(ok(JSON, format!("{body}\n")))
}
