//! Continuous completeness monitoring (Appendix B.2).

mod follow;
mod state;
mod told;

use std::collections::HashSet;
use std::path::Path;

use serde::Serialize;
use tallylog_evidence::audit::{Finding, FindingKind};
use tallylog_scrapi::c2sp::{Comparison, PinnedLog, TreeHead};
use tallylog_scrapi::{SignedHead, VerifiedHead};

use self::follow::Follower;
use super::dating::withheld;
use super::head::Chosen;
use super::options::Options;
use super::report::Report;
use crate::{Client, Error, c2sp};

/// A log that signs a smaller tree this long after a larger one is not lagging: it has lost entries.
const MAX_LAG_SECONDS: u64 = 300;

/// Follows one log from saved state. It checks each entry once, and proves each head consistent
/// with the one before it.
pub struct Monitor(Follower);

/// A finding that appeared, or that a late event has settled.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Change {
    /// Which of the two.
    pub status: ChangeStatus,
    /// The finding.
    #[serde(flatten)]
    pub finding: Finding,
}

/// See [`Change`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ChangeStatus {
    /// It is new, or has more entries than before.
    New,
    /// The missing attempt or outcome has arrived.
    Resolved,
}

impl Monitor {
    /// Opens the state in `folder`, or starts one. It does not contact the log.
    ///
    /// # Errors
    /// If the state is damaged, in use, of another version, or for another log or scope.
    pub fn open(client: Client, folder: &Path, options: Options) -> Result<Self, Error> {
        Follower::open(client, folder, options).map(Self)
    }

    /// Catches up with the log, and reports on all of it. After an error it can be called again,
    /// and goes on from the last proved entry.
    ///
    /// If the log answers with an older head of the same history, as a lagging replica does, the
    /// report is about the newest head seen: see [`Report::behind`].
    ///
    /// # Errors
    /// [`Error::Unverified`] if the log's history is not the one seen before, or its entries do not
    /// match its head; or if the log cannot be reached, or the state cannot be written.
    pub async fn poll(&mut self) -> Result<Report, Error> {
        let chosen = self.0.client.choose_head(&self.0.options).await?;
        let (head, grace) = (&chosen.head, self.0.options.scope.grace);
        if let Some(last) = self.0.saved.head()? {
            if head.claims().size < last.claims().size {
                return self.report_behind(&last, &chosen).await;
            }
            match self.0.client.prove_prefix(&last, head).await {
                Err(Error::Unverified(cause)) => return self.alarm(&last, head, cause).await,
                proved => proved?,
            }
        }
        self.0.saved.see(head, grace)?;
        self.0.catch_up(chosen).await
    }

    /// How `report`'s findings and unread entries differ from what `channel` was told. Each place that findings go to, such as
    /// a webhook, is a channel of its own name, so that one that is down misses nothing.
    pub fn changes(&self, channel: &str, report: &Report) -> Vec<Change> {
        let (told, now) = (self.0.saved.told.of(channel), reported(report));
        let name = |finding: &'_ Finding| {
            // An invalid or unread entry has no id of its own.
            let has_id = finding.event_id.is_some() && finding.kind != FindingKind::UnreadEntry;
            let id = finding.event_id.clone().filter(|_| has_id);
            (finding.kind, finding.issuer.clone(), id, (!has_id).then(|| finding.entries.clone()))
        };
        let standing: HashSet<_> = now.values().map(name).collect();
        let new = now.iter().filter(|(key, _)| !told.contains_key(key)).map(|(_, new)| new);
        let gone = told.values().filter(|finding| !standing.contains(&name(finding)));
        let change = |status| move |finding: &Finding| Change { status, finding: finding.clone() };
        gone.map(change(ChangeStatus::Resolved)).chain(new.map(change(ChangeStatus::New))).collect()
    }

    /// Saves that `channel` has had the [changes](Monitor::changes) for `report`. A crash before
    /// this makes them come again; none is lost.
    ///
    /// # Errors
    /// If the state cannot be written.
    pub fn acknowledge(&mut self, channel: &str, report: &Report) -> Result<(), Error> {
        Ok(self.0.saved.told.set(channel, &reported(report))?)
    }

    /// The report on `last`, when the log shows a smaller tree.
    async fn report_behind(&mut self, last: &SignedHead, older: &Chosen) -> Result<Report, Error> {
        let (seen, shown) = (last.claims(), older.head.claims());
        let is_checked = self.0.saved.frontier()?.size() == seen.size;
        let root = is_checked.then(|| self.0.saved.root_at(shown.size)).flatten();
        let sizes = format!("it shows {} entries, after {} were seen", shown.size, seen.size);
        if root.is_some_and(|root| root != shown.root) {
            return self.alarm(last, &older.head, format!("{sizes}, and another root")).await;
        }
        if shown.time > seen.time.saturating_add(MAX_LAG_SECONDS) {
            let cause = "it has lost entries: long after, it signs a smaller tree";
            return self.alarm(last, &older.head, cause).await;
        }
        // A newer policy may hold notices, which the verdict must not do without.
        let lacks_policy = shown.policy_entry < seen.policy_entry && !self.0.has_caught_up();
        if root.is_none() || lacks_policy {
            let cause = format!("{sizes}; waiting for it to catch up");
            return Err(Error::Unreachable { url: self.0.client.endpoint().to_string(), cause });
        }
        let policy = self.0.client.policy(&older.head).await.map_err(withheld)?.0;
        if !self.0.has_caught_up() {
            self.0.heed_notices(policy.notices())?;
        }
        let scope = &self.0.options.scope;
        let summary = self.0.audit.summary(self.0.saved.overdue(seen.time, scope.grace));
        let mut report = Report::new(last, policy.clock_resets(), 0, scope, summary, Vec::new());
        // A stale copy of a head says nothing against a newer one. One that was signed later may.
        if shown.time > seen.time || older.checkpoint.is_some() {
            report.leave_pending();
        }
        report.set_notices(&self.0.notices);
        report.behind = seen.size - shown.size;
        Ok(report)
    }

    /// Keeps the evidence that `head` is not of the history of `last`. It never gives a report.
    async fn alarm(
        &self,
        last: &SignedHead,
        head: &VerifiedHead,
        cause: impl std::fmt::Display,
    ) -> Result<Report, Error> {
        let heads = [last.clone(), (**head).clone()];
        self.0.saved.keep("last-good-head.cose", &heads[0].to_bytes())?;
        let mut evidence = self.0.saved.keep("other-head.cose", &heads[1].to_bytes())?;
        let [last_tree, tree] = heads.map(TreeHead::Cose);
        let log = PinnedLog::from_trust(&self.0.client.trust())?;
        if let Ok(Comparison::Forked(proof)) =
            c2sp::compare(self.0.client.endpoint(), &last_tree, &tree).await
            && proof.verify(&log).is_ok()
        {
            evidence = self.0.saved.keep("fork-proof.json", proof.to_json().as_bytes())?;
        }
        Err(Error::unexpected(format!(
            "its history is not the one of {} entries seen before ({cause}); see {}",
            last.claims().size,
            evidence.display()
        )))
    }
}

fn reported(report: &Report) -> told::Findings {
    let unread = report.summary.unread_entries.iter().filter(|_| !report.scope.allow_unread);
    let news = report.issuer_changes.iter().chain(&report.notices);
    told::keyed(report.summary.findings.iter().chain(unread).chain(news))
}
