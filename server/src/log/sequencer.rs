//! The one thread that orders statements and signs heads.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use bytes::Bytes;
use rayon::prelude::*;
use tallylog_merkle::{Frontier, leaf_hash};
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{
    Authority, ClockReset, Hash, HeadClaims, PolicyChange, SignedHead, Statement, cbor, sha256,
};
use tallylog_store::{self as store, Entry, Head, NewEntry, Store};

use super::admission::Candidate;
use super::clock::TOLERANCE;
use super::queue::Job;
use super::view::Rules;
use super::{Log, Placed, View};
use crate::Error;
use crate::problem::Failure;
use crate::rate::RateLimiter;

/// How long a batch may go on losing the race against other servers.
const PATIENCE: Duration = Duration::from_secs(10);

/// Dropping it commits what is waiting and ends the thread.
pub(crate) struct Sequencer {
    log: Arc<Log>,
    thread: Option<JoinHandle<()>>,
}

struct Worker {
    log: Arc<Log>,
    rates: RateLimiter<Hash>,
    /// Whether another server wrote last, so that this one's view is likely stale.
    contended: bool,
}

/// A candidate on its way to an answer.
struct Slot {
    candidate: Candidate,
    charged: bool,
    answer: Option<Result<(u64, Arc<View>), Failure>>,
}

/// What a round will append.
#[derive(Default)]
struct Batch {
    entries: Vec<NewEntry>,
    /// For each of them, the slot that brought it.
    first_slots: Vec<usize>,
    /// The slots that it answers, and their indexes in the log.
    places: Vec<(usize, u64)>,
    /// Set if it ends with a policy statement.
    rules: Option<Arc<Rules>>,
}

impl Sequencer {
    pub fn spawn(log: Arc<Log>) -> Self {
        let rates = RateLimiter::new(log.settings.limits.issuer_rate);
        let worker = Worker { log: log.clone(), rates, contended: false };
        let thread = std::thread::Builder::new().name("sequencer".into()).spawn(|| worker.run());
        Self { log, thread: Some(thread.expect("the system can start a thread")) }
    }
}

impl Drop for Sequencer {
    fn drop(&mut self) {
        self.log.queue.close();
        self.thread.take().map(JoinHandle::join);
    }
}

impl Worker {
    fn run(mut self) {
        loop {
            let mut jobs = self.log.queue.take();
            if jobs.is_empty() {
                return;
            }
            let counts: Vec<usize> = jobs.iter().map(|job| job.candidates.len()).collect();
            let candidates = jobs.iter_mut().flat_map(|job| job.candidates.drain(..));
            let mut slots: Vec<_> = candidates
                .map(|candidate| Slot { candidate, charged: false, answer: None })
                .collect();
            let failure = self.commit(&mut slots, counts.contains(&0)).err();
            let mut results = slots.into_iter().map(|Slot { candidate, answer, .. }| {
                let unanswered = || Err(failure.clone().unwrap_or_else(Failure::panicked));
                answer.unwrap_or_else(unanswered).map(|(index, view)| Placed {
                    candidate,
                    index,
                    view,
                })
            });
            for (Job { reply, .. }, count) in jobs.into_iter().zip(counts) {
                // A client that left asks again, and finds its entries there.
                reply.send(results.by_ref().take(count).collect()).ok();
            }
        }
    }

    /// Answers every slot, or fails for those that are left. With `tick`, the head ends up with the
    /// time of now.
    fn commit(&mut self, slots: &mut [Slot], mut tick: bool) -> Result<(), Failure> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            self.log.may_sign()?;
            let done = if slots.iter().any(|slot| slot.answer.is_none()) {
                self.round(slots)
            } else if tick {
                self.sign_again().map(|()| tick = false)
            } else {
                return Ok(());
            };
            match done {
                Ok(()) => {}
                Err(Error::Store(store::Error::Conflict)) if Instant::now() < deadline => {
                    self.contended = true
                }
                Err(Error::Store(store::Error::Conflict)) => {
                    return Err(Failure::unavailable(
                        "other servers keep writing first; try again",
                    ));
                }
                Err(error) => {
                    // After a failed write the batch may or may not be on disk. Only opening the store
                    // again can tell, and a head signed before that could be a fork.
                    self.log.halt_after(&error);
                    self.log.may_sign()?;
                    return Err(error.into());
                }
            }
        }
    }

    /// Commits the unanswered slots up to the first policy change, which is in force for the rest.
    fn round(&mut self, slots: &mut [Slot]) -> Result<(), Error> {
        let mut open: Vec<&mut Slot> =
            slots.iter_mut().filter(|slot| slot.answer.is_none()).collect();
        // No refusal may rest on a policy that another server has changed.
        let may_refuse =
            |Candidate { verdict, statement, .. }: &_| verdict.is_err() || statement.is_policy();
        let exact =
            self.log.store.is_shared() && open.iter().any(|slot| may_refuse(&slot.candidate));
        let view = self.view(exact)?;
        let time = self.log.now(&view);
        if open.iter().any(|slot| !slot.candidate.is_current(&view, time)) {
            let stale = open.par_iter_mut().filter(|slot| !slot.candidate.is_current(&view, time));
            stale.for_each(|slot| slot.candidate.check_again(&view, time));
        }

        // Nothing has been written or released yet, so any failure from here can start over.
        let batch = self.select(&mut open, &view)?;
        if batch.entries.is_empty() {
            return Ok(());
        }

        // A crash in here leaves the batch whole or absent. Its head has not left this thread, so
        // either is safe.
        let started = Instant::now();
        let rules = batch.rules.unwrap_or_else(|| view.rules.clone());
        let time = clock_reset_at(view.size(), &rules)
            .map_or(time, |reset| self.log.clock.now().max(reset.to));
        let mut issuers =
            self.log.issuers.at_tip(&*self.log.store, &view.rules.policy, view.size());
        if let Some(issuers) = &mut issuers {
            for slot in &batch.first_slots {
                let added =
                    issuers.add(&open[*slot].candidate.statement, time, rules.policy.origin());
                added.map_err(Error::damaged)?;
            }
        }
        let next = self.record_key_health(append(
            &*self.log.store,
            &view.frontier,
            &batch.entries,
            rules,
            time,
            issuers.as_ref().map(|issuers| issuers.trees.root()),
        ))?;

        // The batch is durable. A crash from here loses only answers, and a retry finds its entry.
        if let Some(Err(error)) = issuers.map(|issuers| self.log.issuers.commit(issuers)) {
            tracing::error!(%error, "the issuers' trees cannot be written, and will be read again");
        }
        let metrics = &self.log.metrics;
        metrics.commit_seconds.observe(started.elapsed().as_secs_f64());
        metrics.batch_entries.observe(batch.entries.len() as f64);
        metrics.registered.inc_by(batch.entries.len() as u64);
        metrics.duplicates.inc_by((batch.places.len() - batch.entries.len()) as u64);
        let next = self.log.publish(next);
        for (slot, index) in batch.places {
            open[slot].answer = Some(Ok((index, next.clone())));
        }
        Ok(())
    }

    /// Answers duplicates and refusals, and gives the rest their places after `view`.
    fn select(&self, open: &mut [&mut Slot], view: &Arc<View>) -> Result<Batch, Error> {
        let digests: Vec<Hash> =
            open.iter().map(|slot| *slot.candidate.statement.digest()).collect();
        let logged = self.log.store.find(&digests)?;
        if logged.iter().flatten().any(|index| *index >= view.size()) {
            return Err(store::Error::Conflict.into());
        }
        let mut batch = Batch::default();
        let mut new = HashMap::with_capacity(open.len());
        for (position, slot) in open.iter_mut().enumerate() {
            let index = view.size() + batch.entries.len() as u64;
            if let Some(index) = logged[position] {
                self.log.metrics.duplicates.inc();
                slot.answer = Some(Ok((index, view.clone())));
            } else if let Some(index) = new.get(&digests[position]) {
                batch.places.push((position, *index));
            } else {
                match self.admit(slot, index, view) {
                    Err(failure) => slot.answer = Some(Err(failure)),
                    // The entries before a reset were checked for the old time, so it waits a round.
                    Ok(Some(rules))
                        if index > view.size() && clock_reset_at(index, &rules).is_some() =>
                    {
                        break;
                    }
                    Ok(rules) => {
                        new.insert(digests[position], index);
                        let Candidate { statement, verdict, .. } = &slot.candidate;
                        let by_certificate = matches!(verdict, Ok(Some(Authority::Certificate)));
                        batch.entries.push(new_entry(statement, by_certificate));
                        batch.first_slots.push(position);
                        batch.places.push((position, index));
                        batch.rules = rules;
                    }
                }
            }
            if batch.rules.is_some() {
                break;
            }
        }
        Ok(batch)
    }

    /// The last word on a new statement. For a policy statement, gives the rules after it.
    fn admit(
        &self,
        slot: &mut Slot,
        index: u64,
        view: &View,
    ) -> Result<Option<Arc<Rules>>, Failure> {
        slot.candidate.verdict.clone()?;
        let statement = &slot.candidate.statement;
        if statement.is_policy() {
            let mut policy = view.rules.policy.clone();
            policy.apply(index, statement)?;
            if PolicyChange::notice_in(statement)?.is_some() {
                slot.candidate.notice_verdict.clone()?;
            }
            let rules =
                Rules::new(policy, &self.log.keyring, Some(&view.rules)).map_err(|error| {
                    Failure::new(
                        400,
                        "Rejected",
                        format!("this server cannot sign with the new key: {error}"),
                    )
                })?;
            clock_reset_at(index, &rules).map(|reset| self.check_reset(reset, view)).transpose()?;
            return Ok(Some(Arc::new(rules)));
        }
        // Only now is the issuer known to be the sender, so no one can spend another's rate.
        let issuer = statement.issuer().unwrap_or_default();
        if !slot.charged && self.rates.admit(&sha256(issuer.as_bytes()), 1).is_err() {
            let rate = self.log.settings.limits.issuer_rate;
            let detail =
                format!("issuer {} is past its limit of {rate} entries a second", quoted(issuer));
            return Err(Failure::new(429, "Too Many Requests", detail));
        }
        slot.charged = true;
        Ok(None)
    }

    /// The record must be true: it starts where the log's clock is, and ends where this server's is.
    fn check_reset(
        &self,
        ClockReset { from, to, .. }: ClockReset,
        view: &View,
    ) -> Result<(), Failure> {
        let (now, reached) = (self.log.clock.now(), view.time());
        let detail = if now.abs_diff(to) > TOLERANCE {
            format!(
                "the reset is to Unix time {to}, but the server's own clock says {now}; mend the \
                 one that is wrong, and try again"
            )
        } else if from != reached {
            format!("the reset is from Unix time {from}, but the log is at {reached}; try again")
        } else {
            return Ok(());
        };
        Err(Failure::new(400, "Rejected", detail))
    }

    /// The clock is stored first, so that no restart can sign for an earlier time than this.
    fn sign_again(&mut self) -> Result<(), Error> {
        let view = self.view(false)?;
        let mut claims = view.head.claims().clone();
        let time = self.log.now(&view);
        let issuers = || self.log.issuers.at_tip(&*self.log.store, &view.rules.policy, view.size());
        claims.issuers_root = claims.issuers_root.or_else(|| Some(issuers()?.trees.root()));
        claims.time = time;
        if claims != *view.head.claims() {
            let clock = view.rules.stored_time(time);
            self.log.store.advance_clock(view.size(), clock)?;
            let head = self.record_key_health(
                SignedHead::sign(claims, &*view.rules.receipt).map_err(Error::Key),
            )?;
            let head = head.with_key_changes(view.rules.key_changes.clone());
            self.log.publish(View { head, clock, ..View::clone(&view) });
        }
        Ok(())
    }

    fn record_key_health<T>(&self, signed: Result<T, Error>) -> Result<T, Error> {
        self.log.key_failed.store(matches!(signed, Err(Error::Key(_))), Ordering::Relaxed);
        signed
    }

    /// The state to build on. The store refuses a write that is built on a stale one.
    fn view(&mut self, exact: bool) -> Result<Arc<View>, Error> {
        let seen = self.log.view();
        if !exact && !self.contended {
            return Ok(seen);
        }
        let view = self.log.refresh()?;
        self.contended = view.size() > seen.size();
        Ok(view)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.log.halt("the sequencer met a fault; restart the server");
            self.log.queue.abandon();
        }
    }
}

fn clock_reset_at(index: u64, rules: &Rules) -> Option<ClockReset> {
    rules.policy.clock_resets().last().filter(|(at, _)| *at == index).map(|(_, reset)| *reset)
}

/// Signs the head over `entries` and stores both. The result may be released.
pub(super) fn append(
    store: &dyn Store,
    frontier: &Frontier,
    entries: &[NewEntry],
    rules: Arc<Rules>,
    time: u64,
    issuers_root: Option<Hash>,
) -> Result<View, Error> {
    let leaves: Vec<Hash> = entries.iter().map(|entry| leaf_hash(&entry.digest)).collect();
    let batch = frontier.extended(&leaves);
    let frontier = batch.frontier().clone();
    let (size, root) = (frontier.size(), frontier.root());
    let mut claims =
        HeadClaims::new(rules.policy.origin(), size, root, time, rules.policy.newest().0);
    claims.issuers_root = issuers_root;
    let head = SignedHead::sign(claims, &*rules.receipt).map_err(Error::Key)?;
    let clock = rules.stored_time(time);
    store.append(entries, &Head { size, time: clock, root, signed: head.to_bytes().into() })?;
    let head = head.with_key_changes(rules.key_changes.clone());
    Ok(View { head, frontier, rules, clock, batch: Some(Arc::new(batch)) })
}

pub(super) fn new_entry(statement: &Statement, by_certificate: bool) -> NewEntry {
    // Auditors need an unprotected chain to repeat the check of a statement that has only an x5t.
    let chain = statement.unprotected_chain().iter().filter(|_| by_certificate);
    NewEntry {
        entry: Entry {
            statement: Bytes::copy_from_slice(statement.logged()),
            annex: cbor::byte_strings(chain).into(),
        },
        digest: *statement.digest(),
        subject: sha256(statement.subject().unwrap_or_default().as_bytes()),
    }
}
