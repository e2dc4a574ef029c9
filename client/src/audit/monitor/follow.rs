//! Checking the entries that a monitor has not seen, under a head that extends its last.

use std::path::Path;
use std::sync::Arc;

use tallylog_evidence::audit::{Audit, Excerpt, FindingKind, Summary};
use tallylog_scrapi::issuers::{IssuerTrees, Vouch};
use tallylog_scrapi::{LogKeys, Notices, Role, VerifiedHead};

use super::state::{Saved, Trees};
use crate::audit::check::{Checked, Checker};
use crate::audit::dating::{size_of_head, withheld};
use crate::audit::head::Chosen;
use crate::audit::options::Options;
use crate::audit::report::Report;
use crate::audit::scoped::{CheckedPage, Run, issuer_of};
use crate::audit::spill::{new_audit, summarize};
use crate::audit::walk::Walk;
use crate::{Client, Error};

/// Entries are proved and saved this many at a time, so an outage costs at most that much work.
const STRIDE: u64 = 50_000;

pub struct Follower {
    pub client: Client,
    pub options: Options,
    pub saved: Saved,
    pub audit: Audit,
    /// Those that `audit` heeds.
    pub notices: Arc<Notices>,
    checker: Option<Arc<Checker>>,
    /// At the last checked entry, once they have been read from the state.
    trees: Option<IssuerTrees>,
}

impl Follower {
    pub fn open(client: Client, folder: &Path, options: Options) -> Result<Self, Error> {
        let notices = Arc::default();
        let mut audit = empty_audit(&options, &notices);
        let saved = Saved::open(folder, &client.trust(), &options, |seen| audit.add(seen))?;
        if let Some(head) = saved.head()? {
            // A revocation once seen stays known. A newer trust file may not follow these changes.
            let _ = client.learn(&head);
        }
        Ok(Self { client, options, saved, audit, notices, checker: None, trees: None })
    }

    pub async fn catch_up(&mut self, chosen: Chosen) -> Result<Report, Error> {
        if self.options.scoped {
            self.follow_issuer(chosen).await
        } else {
            self.follow_all(&chosen).await
        }
    }

    /// Whether it has read the log's policy since it was opened.
    pub fn has_caught_up(&self) -> bool {
        self.checker.is_some()
    }

    async fn follow_all(&mut self, chosen: &Chosen) -> Result<Report, Error> {
        let (head, size) = (&chosen.head, chosen.head.claims().size);
        let checker = self.checker(head).await?;
        self.heed_notices(&checker.notices)?;
        self.trees = self.trees.take().or_else(|| self.saved.issuer_trees(&checker.policy));
        // Reading again cannot bring back the issuers of entries that have expired.
        let can_recompute = head.claims().issuers_root.is_some() && self.notices.expired() == 0;
        if self.trees.is_none() && can_recompute {
            self.restart(self.saved.revoked_gateways().to_vec())?;
            self.trees = self.saved.issuer_trees(&checker.policy);
        }
        // Monitors look at different moments. Each also vouches for the last head of the minute
        // before, so that an auditor can find one head for which all of them have.
        let minute = self.options.vouch.as_ref().and((head.claims().time / 60 * 60).checked_sub(1));
        let common = size_of_head(self.client.earlier_head(head, minute).await?.as_ref());
        let mut walk =
            Walk::new(&self.client, head, checker.clone(), self.saved.frontier()?, &self.options);
        walk.trees.clone_from(&self.trees);
        let mut vouches = Vec::new();
        loop {
            let start = walk.frontier.size();
            let end = (start + STRIDE).min(if start < common { common } else { size });
            let (mut observations, mut filed) = (Vec::new(), Vec::new());
            let take = |mut page: Checked| {
                observations.append(&mut page.observations);
                filed.append(&mut page.filed);
                Ok(())
            };
            walk.run_to(end, take).await?;
            let root = walk.trees.as_ref().map(IssuerTrees::root);
            let trees = Trees { size: end, root: root.map(hex::encode), changes: Vec::new() };
            self.saved.append(&observations, &filed, &walk.frontier, trees)?;
            self.trees.clone_from(&walk.trees);
            observations.into_iter().for_each(|observation| self.audit.add(observation));
            vouches
                .extend([common, size].contains(&end).then(|| ((end, walk.frontier.root()), root)));
            if end == size {
                break;
            }
        }
        let index = walk.index();
        let summary = self.summary(head).await?;
        let mut report =
            chosen.report(checker.policy.clock_resets(), 0, &self.options.scope, summary);
        report.index = index;
        report.set_notices(&self.notices);
        // Such an entry concerns every issuer, and no issuer's tree would show it.
        let stray = report.summary.findings.iter().filter(|_| self.options.vouch.is_some()).find(
            |finding| {
                let is_named = |name: &str| Some(name) == finding.issuer.as_deref();
                finding.kind == FindingKind::InvalidEntry
                    && !checker.policy.named_issuers().any(is_named)
            },
        );
        let stray = stray.map(|finding| finding.entries[0]);
        for (key, (tree, root)) in self.options.vouch.iter().cycle().zip(vouches) {
            let posted = async {
                if let Some(entry) = stray {
                    return Err(Error::setup(format!("entry {entry} is invalid, and no issuer's")));
                }
                let root = root.ok_or_else(|| {
                    Error::setup(match self.notices.expired() {
                        0 => "the log keeps no issuers' trees",
                        _ => "entries expired before this monitor read them",
                    })
                })?;
                self.client
                    .post_vouch(&Vouch::sign(&**key, &head.claims().origin, tree, root)?)
                    .await
            };
            report.vouch_failure = posted.await.err().map(|error| error.to_string());
        }
        Ok(report)
    }

    async fn follow_issuer(&mut self, mut chosen: Chosen) -> Result<Report, Error> {
        let opening =
            self.client.open_issuer(&chosen.head, issuer_of(&self.options.scope)?, None).await?;
        let changes: Vec<u64> =
            opening.issuer.changes().iter().map(|change| change.entry).collect();
        let before = self.saved.trees();
        if !changes.iter().take_while(|entry| **entry < before.size).eq(&before.changes) {
            return Err(Error::unexpected(
                "it shows other changes to the issuer's policy than before",
            ));
        }
        self.heed_revocations(opening.issuer.log_keys())?;
        self.heed_notices(opening.issuer.notices())?;
        let (mut run, mut observations) = (Run::new(self.saved.frontier()?), Vec::new());
        // An entry from before that was kept from the monitor then.
        run.next_index = self.saved.trees().size;
        let take = |_: &Run, mut page: CheckedPage| {
            observations.append(&mut page.observations);
            Ok(())
        };
        self.client
            .read_issuer(opening.checker(&self.options.scope), &mut run, &self.options, take)
            .await?;
        let trees = Trees { size: opening.head.claims().size, root: None, changes };
        self.saved.append(&observations, &[], &run.frontier, trees)?;
        observations.into_iter().for_each(|observation| self.audit.add(observation));
        chosen.head = opening.head;
        let summary = self.summary(&chosen.head).await?;
        chosen.scoped_report(&opening.issuer, 0, &self.options, summary)
    }

    async fn summary(&mut self, head: &VerifiedHead) -> Result<Summary, Error> {
        let grace = self.options.scope.grace;
        // The heads that the monitor saw itself end the grace even if the log hides its own.
        let overdue = size_of_head(self.client.overdue(head, grace).await?.as_ref());
        let overdue = overdue.max(self.saved.overdue(head.claims().time, grace));
        self.saved.set_overdue(grace, overdue)?;
        Ok(summarize(&self.audit, overdue)?)
    }

    async fn checker(&mut self, head: &VerifiedHead) -> Result<Arc<Checker>, Error> {
        let is_current =
            |known: &&Arc<Checker>| known.policy.newest().0 == head.claims().policy_entry;
        if let Some(checker) = self.checker.as_ref().filter(is_current) {
            return Ok(checker.clone());
        }
        let policy = self.client.policy(head).await.map_err(withheld)?.0;
        self.heed_revocations(policy.log_keys())?;
        Ok(self.checker.insert(Arc::new(Checker::new(policy, &self.options.scope))).clone())
    }

    /// A notice is about entries that were checked before it, so they are judged again.
    pub fn heed_notices(&mut self, notices: &Arc<Notices>) -> Result<(), Error> {
        if !self.notices.iter().eq(notices.iter()) {
            let mut audit = empty_audit(&self.options, notices);
            self.saved.replay(|seen| audit.add(seen))?;
            (self.audit, self.notices) = (audit, notices.clone());
        }
        Ok(())
    }

    /// A revocation reaches back to what the key wrapped, so every entry is checked again.
    fn heed_revocations(&mut self, keys: &LogKeys) -> Result<(), Error> {
        let gateways = keys.all().iter().filter(|key| key.role == Role::Gateway);
        let revoked = gateways.filter(|key| !key.jwk.is_usable()).map(|key| key.jwk.kid.clone());
        let revoked: Vec<_> = revoked.collect();
        if revoked == self.saved.revoked_gateways() { Ok(()) } else { self.restart(revoked) }
    }

    fn restart(&mut self, revoked_gateways: Vec<String>) -> Result<(), Error> {
        self.saved.restart(revoked_gateways)?;
        (self.audit, self.trees) = (empty_audit(&self.options, &self.notices), None);
        Ok(())
    }
}

fn empty_audit(options: &Options, notices: &Arc<Notices>) -> Audit {
    new_audit(options.scope.clone(), Excerpt::default(), notices).counting_read_entries()
}
