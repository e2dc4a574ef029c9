//! Continuous completeness monitoring (Appendix B.2).

mod state;
mod told;

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use serde::Serialize;
use tallylog_evidence::audit::{Audit, Completeness, Finding, FindingKind};
use tallylog_scrapi::c2sp::{Comparison, PinnedLog, TreeHead};
use tallylog_scrapi::{Policy, Role, SignedHead, VerifiedHead};

use self::state::Saved;
use super::check::{Checked, Checker};
use super::dating::{size_of_head, withheld};
use super::walk::Walk;
use super::{Chosen, Options, Report};
use crate::{Client, Error, c2sp};

/// Entries are proved and saved this many at a time, so an outage costs at most that much work.
const STRIDE: u64 = 50_000;
/// A log that signs a smaller tree this long after a larger one is not lagging: it has lost entries.
const MAX_LAG_SECONDS: u64 = 300;

/// Follows one log from saved state. It checks each entry once, and proves each head consistent
/// with the one before it.
pub struct Monitor {
    client: Client,
    options: Options,
    saved: Saved,
    audit: Audit,
    checker: Option<Arc<Checker>>,
}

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
        let mut audit = Audit::new(options.scope.clone());
        let saved = Saved::open(folder, &client.trust(), &options.scope, |seen| audit.add(seen))?;
        if let Some(head) = saved.head()? {
            // A revocation once seen stays known. A newer trust file may not follow these changes.
            let _ = client.learn(&head);
        }
        Ok(Self { client, options, saved, audit, checker: None })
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
        let chosen = self.client.choose_head(&self.options).await?;
        let (head, grace) = (&chosen.head, self.options.scope.grace);
        if let Some(last) = self.saved.head()? {
            if head.claims().size < last.claims().size {
                return self.report_behind(&last, &chosen).await;
            }
            match self.client.prove_prefix(&last, head).await {
                Err(Error::Unverified(cause)) => return self.alarm(&last, head, cause).await,
                proved => proved?,
            }
        }
        self.saved.see(head, grace)?;
        let checker = self.checker(head).await?;
        let frontier = self.saved.frontier()?;
        let mut walk = Walk::new(&self.client, head, checker.clone(), frontier, &self.options);
        while walk.frontier.size() < head.claims().size {
            let end = head.claims().size.min(walk.frontier.size() + STRIDE);
            let (mut observations, mut leaves) = (Vec::new(), Vec::new());
            let take = |mut page: Checked| {
                observations.append(&mut page.observations);
                leaves.append(&mut page.leaves);
                Ok(())
            };
            walk.run_to(end, take).await?;
            self.saved.append(&observations, &leaves, &walk.frontier)?;
            observations.into_iter().for_each(|observation| self.audit.add(observation));
        }
        // The heads that the monitor saw itself end the grace even if the log hides its own.
        let overdue = size_of_head(self.client.overdue(head, grace).await?.as_ref());
        let overdue = overdue.max(self.saved.overdue(head.claims().time, grace));
        self.saved.set_overdue(grace, overdue)?;
        Ok(chosen.live_report(&checker.policy, &self.options.scope, self.audit.summary(overdue)))
    }

    /// How `report`'s findings and unread entries differ from what `channel` was told. Each place that findings go to, such as
    /// a webhook, is a channel of its own name, so that one that is down misses nothing.
    pub fn changes(&self, channel: &str, report: &Report) -> Vec<Change> {
        let (told, now) = (self.saved.told.of(channel), reported(report));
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
        Ok(self.saved.told.set(channel, &reported(report))?)
    }

    /// The report on `last`, when the log shows a smaller tree.
    async fn report_behind(&self, last: &SignedHead, older: &Chosen) -> Result<Report, Error> {
        let (seen, shown) = (last.claims(), older.head.claims());
        let is_checked = self.saved.frontier()?.size() == seen.size;
        let root = is_checked.then(|| self.saved.root_at(shown.size)).flatten();
        let sizes = format!("it shows {} entries, after {} were seen", shown.size, seen.size);
        if root.is_some_and(|root| root != shown.root) {
            return self.alarm(last, &older.head, format!("{sizes}, and another root")).await;
        }
        if shown.time > seen.time.saturating_add(MAX_LAG_SECONDS) {
            let cause = "it has lost entries: long after, it signs a smaller tree";
            return self.alarm(last, &older.head, cause).await;
        }
        if root.is_none() {
            let cause = format!("{sizes}; waiting for it to catch up");
            return Err(Error::Unreachable { url: self.client.endpoint().to_string(), cause });
        }
        let fetched;
        let policy = match &self.checker {
            Some(checker) => &checker.policy,
            None => {
                fetched = self.client.policy(&older.head).await.map_err(withheld)?.0;
                &fetched
            }
        };
        let scope = &self.options.scope;
        let mut summary = self.audit.summary(self.saved.overdue(seen.time, scope.grace));
        // A stale copy of a head says nothing against a newer one. One that was signed later may.
        let is_stale = shown.time <= seen.time && older.checkpoint.is_none();
        if !is_stale && summary.verdict == Completeness::Complete {
            summary.verdict = Completeness::Pending;
        }
        let mut report = Report::new(last, policy, 0, scope, summary, Vec::new());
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
        self.saved.keep("last-good-head.cose", &heads[0].to_bytes())?;
        let mut evidence = self.saved.keep("other-head.cose", &heads[1].to_bytes())?;
        let [last_tree, tree] = heads.map(TreeHead::Cose);
        let log = PinnedLog::from_trust(&self.client.trust())?;
        if let Ok(Comparison::Forked(proof)) =
            c2sp::compare(self.client.endpoint(), &last_tree, &tree).await
            && proof.verify(&log).is_ok()
        {
            evidence = self.saved.keep("fork-proof.json", proof.to_json().as_bytes())?;
        }
        Err(Error::unexpected(format!(
            "its history is not the one of {} entries seen before ({cause}); see {}",
            last.claims().size,
            evidence.display()
        )))
    }

    async fn checker(&mut self, head: &VerifiedHead) -> Result<Arc<Checker>, Error> {
        let is_current =
            |known: &&Arc<Checker>| known.policy.newest().0 == head.claims().policy_entry;
        if let Some(checker) = self.checker.as_ref().filter(is_current) {
            return Ok(checker.clone());
        }
        let policy = self.client.policy(head).await.map_err(withheld)?.0;
        // A revocation reaches back to what the key wrapped, so every entry is checked again.
        if self.saved.restart_unless(revoked_gateways(&policy))? {
            self.audit = Audit::new(self.options.scope.clone());
        }
        Ok(self.checker.insert(Arc::new(Checker::new(policy, &self.options.scope))).clone())
    }
}

fn reported(report: &Report) -> told::Findings {
    let unread = report.summary.unread_entries.iter().filter(|_| !report.scope.allow_unread);
    told::keyed(report.summary.findings.iter().chain(unread))
}

fn revoked_gateways(policy: &Policy) -> Vec<String> {
    let gateways = policy.log_keys().all().iter().filter(|key| key.role == Role::Gateway);
    gateways.filter(|key| !key.jwk.is_usable()).map(|key| key.jwk.kid.clone()).collect()
}
