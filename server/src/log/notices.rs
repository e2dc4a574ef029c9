//! Checking that a notice is true of this log, before it is admitted.
//!
//! This reads old entries, which may be slow, so it is done ahead of the sequencer. Nothing that it
//! looks at can change in between. Whether an expiry breaks a promise is for auditors to say.

use std::sync::Arc;

use tallylog_evidence::erased_entry;
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{Erasure, Expiry, Notice, PolicyChange, Statement};
use tallylog_store::time::seconds;

use super::admission::Candidate;
use super::clock::TOLERANCE;
use super::{Log, MemoryShare, Placed, View};
use crate::problem::Failure;

impl Log {
    /// Waits for the sequencer, and gives a result for each candidate, in order.
    pub async fn submit(
        self: &Arc<Self>,
        mut candidates: Vec<Candidate>,
        memory: MemoryShare,
    ) -> Result<Vec<Result<Placed, Failure>>, Failure> {
        for candidate in candidates.iter_mut().filter(|one| one.statement.is_policy()) {
            let statement = candidate.statement.clone();
            candidate.notice_verdict = match candidate.verdict {
                Ok(_) => self.blocking(move |log| log.check_notice(&statement)).await,
                // Strangers must not make the log read. This is seen only if the key has just changed.
                Err(_) => Err(Failure::new(409, "Stale Policy", "the operator key was changing")),
            };
        }
        self.queue.submit(candidates, memory).await
    }

    fn check_notice(&self, statement: &Statement) -> Result<(), Failure> {
        let Some(notice) = PolicyChange::notice_in(statement)? else { return Ok(()) };
        notice.check()?;
        let view = self.refresh()?;
        match &notice {
            Notice::Erased(erasure) => self.check_erasure(erasure, &view),
            Notice::Expired(expiry) => self.check_expiry(expiry, &view),
            _ => Ok(()),
        }
    }

    fn check_erasure(&self, erasure: &Erasure, view: &View) -> Result<(), Failure> {
        erasure.entries.iter().try_for_each(|listed| {
            let index = listed.entry;
            let refuse = |why: &str| Err(rejected(format!("entry {index} {why}")));
            if index >= view.size() {
                return refuse("is not in the log");
            }
            match self.statement(index)? {
                None => refuse("is erased or has expired already"),
                Some(found) if found.is_policy() => {
                    refuse("is a policy statement or a notice, and those are never erased")
                }
                Some(found) if found.issuer() != Some(&erasure.issuer) => {
                    refuse(&format!("is not of issuer {}", quoted(&erasure.issuer)))
                }
                Some(found) if erased_entry(index, &found) != *listed => {
                    refuse("has another digest, type, id or time than the notice says")
                }
                Some(_) => Ok(()),
            }
        })
    }

    fn check_expiry(&self, expiry: &Expiry, view: &View) -> Result<(), Failure> {
        let Expiry { size, time, registered, latest, .. } = *expiry;
        let (now, head) = (self.now(view), self.store.head_covering(size.min(view.size() + 1))?);
        let before = view.rules.policy.notices().expiries().last();
        let before = before.map_or(0, |(_, expiry, _)| expiry.latest);
        Err(rejected(match head.map(|head| seconds(head.time)) {
            None => format!("the log has only {} entries", view.size()),
            Some(found) if found != registered => format!(
                "the last entry to expire was registered at Unix time {found}, not {registered}"
            ),
            _ if now.abs_diff(time) > TOLERANCE => {
                format!("the expiry is dated at Unix time {time}, but the log's clock says {now}")
            }
            _ if latest < before => {
                format!("events up to Unix time {before} have expired, which is after {latest}")
            }
            _ => return Ok(()),
        }))
    }
}

fn rejected(detail: String) -> Failure {
    Failure::new(400, "Rejected", format!("the notice is not true: {detail}"))
}
