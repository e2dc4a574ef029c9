//! `--retain`: announcing the period, and expiring what is older.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tallylog_scrapi::{Breach, Expiry, Notice, PolicyChange, Retention, Role, Signer};
use tallylog_store::time::seconds;

use super::{ExpiryDraft, kept};
use crate::Error;
use crate::attempts::Attempts;
use crate::follower::{STEP_BYTES, STEP_ENTRIES, rest};
use crate::log::admission::Candidate;
use crate::log::{Log, View};
use crate::problem::Failure;

const DAY: u64 = 86_400;
const LONGEST_PAUSE_SECONDS: u64 = 600;
const AFTER_FAILURE: Duration = Duration::from_secs(2);

pub(super) struct Retainer {
    log: Arc<Log>,
    attempts: Arc<Attempts>,
    period: u64,
    /// Only a start announces, so two servers with different settings do not take turns for ever.
    is_announced: bool,
    stopped_by: Option<Breach>,
    /// Nothing expires before this.
    not_before: Instant,
}

impl Retainer {
    /// Fails if this server cannot sign notices. This blocks.
    pub fn new(log: Arc<Log>, attempts: Arc<Attempts>, period: u64) -> Result<Self, Error> {
        operator(&log, &log.view()).map_err(|cause| {
            Error::Config(format!(
                "--retain signs notices, so the server needs the operator key: {cause}. To keep that \
                 key elsewhere, run `tallylog expire` from there in its place"
            ))
        })?;
        let view = log.view();
        let wait = wait_after_start(view.time(), log.now(&view));
        if !wait.is_zero() {
            tracing::warn!(
                "the system's clock is more than a day past the log's last head. In case it is \
                 wrong, nothing expires for a day; `tallylog expire` does not wait"
            );
        }
        let not_before = Instant::now() + wait;
        Ok(Self { log, attempts, period, is_announced: false, stopped_by: None, not_before })
    }

    /// Runs until the server stops.
    pub async fn run(mut self) {
        let pause = Duration::from_secs(self.interval().min(LONGEST_PAUSE_SECONDS));
        while self.log.halted().is_none() {
            match self.round().await {
                Ok(()) => tokio::time::sleep(pause).await,
                Err(Failure(problem)) => {
                    // A 409 means that another change came first.
                    if problem.status != 409 {
                        tracing::warn!(%problem, "the retention period cannot be applied now");
                    }
                    tokio::time::sleep(AFTER_FAILURE).await;
                }
            }
        }
    }

    /// The least time between two expiries, each of which leaves a notice for ever.
    fn interval(&self) -> u64 {
        (self.period / 30).clamp(1, DAY)
    }

    async fn round(&mut self) -> Result<(), Failure> {
        self.log.may_grow().await?;
        let mut view = self.log.current().await?;
        if !self.is_announced && view.rules.policy.notices().retention() != Some(self.period) {
            view = self.announce(view, Notice::Retention(Retention::new(self.period))).await?;
        }
        self.is_announced = true;
        let last = view.rules.policy.notices().expiries().last();
        let due = last.map_or(0, |(_, expiry, _)| expiry.time + self.interval());
        let trusts_clock = self.log.clock_warning().is_none() && Instant::now() >= self.not_before;
        if trusts_clock
            && self.log.now(&view) >= due
            && let Some(expiry) = self.draft(&view).await?
        {
            // A hold may have come while the entries were read.
            let view = self.log.current().await?;
            let notices = view.rules.policy.notices();
            if notices.breach(&expiry).is_none() && notices.expired() < expiry.size {
                self.announce(view, Notice::Expired(expiry)).await?;
            }
        }
        Ok(())
    }

    /// `None` if it would drop nothing.
    async fn draft(&mut self, view: &Arc<View>) -> Result<Option<Expiry>, Failure> {
        let (log, now, notices) = (&self.log, self.log.now(view), view.rules.policy.notices());
        let mut draft = ExpiryDraft::new(notices, now, false);
        // A longer period that was announced since, by another server, holds for this one too.
        let (by, known) = (draft.registered_by(now.saturating_sub(self.period)), view.clone());
        let head = log.blocking(move |log| Ok(log.stored_head_at(by.unwrap_or(0), &known)?));
        let mut end = head.await?.map_or(0, |head| head.size).min(view.size());
        while draft.size() < end {
            let (started, size) = (Instant::now(), log.view().size());
            let step = log.blocking(move |log| {
                let count = (end - draft.size()).min(STEP_ENTRIES) as usize;
                let entries = log.entries(draft.size(), count, STEP_BYTES)?;
                let goes_on =
                    !entries.is_empty() && entries.iter().all(|e| draft.add(&e.statement));
                Ok((if goes_on { end } else { draft.size() }, draft))
            });
            (end, draft) = step.await?;
            rest(log.view().size() - size, started.elapsed()).await;
        }
        if self.stopped_by.as_ref() != draft.stopped_by() {
            self.stopped_by = draft.stopped_by().cloned();
            self.stopped_by.iter().for_each(|breach| tracing::info!("expiry stops at {breach}"));
        }
        let (size, notice) = (draft.size(), view.size());
        if size == notices.expired() {
            return Ok(None);
        }
        let found = log.blocking(move |log| {
            let head = log.store.head_covering(size)?.ok_or(tallylog_store::Error::OutOfRange)?;
            let (_, left) = kept::before(&*log.store, log.view().rules.policy.notices(), notice)?;
            Ok((seconds(head.time), left.len()))
        });
        let (registered, left) = found.await?;
        let expiry = draft.finish(registered, log.now(&log.view()));
        let drops = draft.statements() > 0
            || left > 0 && kept::choose(log, &self.attempts, notice, expiry).await?.len() < left;
        Ok(drops.then_some(expiry))
    }

    async fn announce(&self, view: Arc<View>, notice: Notice) -> Result<Arc<View>, Failure> {
        let signed = self.log.blocking(move |log| {
            let mut change = PolicyChange::default();
            change.notice = Some(notice);
            let statement = change.sign_next(&view.rules.policy, &*operator(log, &view)?);
            Ok(Candidate::signed(statement.map_err(Error::Key)?, &view, log.now(&view)))
        });
        let placed = self.log.submit(vec![signed.await?], self.log.queue.enter(None)?).await?.pop();
        Ok(placed.unwrap_or_else(|| Err(Failure::panicked()))?.view)
    }
}

fn operator(log: &Log, view: &View) -> Result<Arc<dyn Signer>, Error> {
    let key = view.rules.policy.log_keys().active(Role::Operator);
    log.keyring.signer(Role::Operator, key).map_err(Error::Key)
}

/// At a start a wrong clock looks like a long pause, and by it every entry would be too old.
fn wait_after_start(reached: u64, now: u64) -> Duration {
    Duration::from_secs(if now - reached > DAY { DAY } else { 0 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_start_far_past_the_last_head_waits() {
        let waits = [0, DAY, DAY + 1].map(|pause| wait_after_start(9, 9 + pause).as_secs());
        assert_eq!(waits, [0, 0, DAY]);
    }
}
