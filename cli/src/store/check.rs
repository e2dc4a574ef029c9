//! `tallylog check`: the store recomputes its tree, and this adds what needs COSE.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use tallylog_evidence::{Status, Verdict};
use tallylog_scrapi::issuers::{IssuerTrees, issuer_leaf};
use tallylog_scrapi::{Policy, SignedHead, Statement, Trust, sha256};
use tallylog_store::{Flaw, Head, IndexState, Location, NewEntry, time};

/// The bytes of a subject's hash that a store keeps.
const SUBJECT: usize = 16;

/// The names of the layers on which a copy of the log rests.
pub const ESSENTIAL: [&str; 2] = ["entries", "identity"];

pub fn verdict(location: Location, pinned: &Trust) -> Result<Verdict> {
    let mut replay = Replay::default();
    let progress = ProgressBar::new_spinner();
    let report = tallylog_store::check(location, &mut |entries, head| {
        progress.set_message(format!("{} entries checked", head.size));
        replay.batch(entries, head)
    });
    progress.finish_and_clear();
    let report = report?;
    ensure!(
        report.head.is_some() || report.flaw.is_some(),
        "the store is empty; check --data and --store"
    );

    let size = report.head.as_ref().map_or(0, |head| head.size);
    let mut verdict = Verdict::new("store");
    let sound =
        format!("{size} entries give the roots of {} heads, each signed by the log", report.heads);
    match &report.flaw {
        None => verdict.record("entries", Status::Passed, sound),
        Some(Flaw { detail, .. }) => {
            let advice = "see \"Restoring\" in docs/storage.md";
            verdict.record("entries", Status::Failed, format!("{detail}; {advice}"));
        }
    }
    match report.head.as_ref().filter(|_| report.flaw.is_none()) {
        Some(head) => verdict.check("identity", replay.identify(head, pinned)),
        None => verdict.record("identity", Status::NotChecked, "it rests on the last head"),
    }
    if report.flaw.is_none() && !replay.forgotten.is_empty() {
        verdict.check("notices", replay.account_for_forgotten());
    }
    let (status, detail) = describe(&report.index, location);
    verdict.record("index", status, detail);

    verdict.set_fact("entries", size);
    verdict.set_fact("heads", report.heads);
    verdict.set_fact("root", report.head.map(|head| hex::encode(head.root)));
    verdict.set_fact("first_damaged_entry", report.flaw.and_then(|flaw| flaw.entry));
    if let Some(reason) = &report.hold {
        verdict.record("live", Status::NotChecked, format!("this copy does not grow: {reason}"));
    }
    verdict.does_not_prove("that the log never signed more than this: a stale copy passes too");
    verdict.does_not_prove("the issuers' signatures, which `tallylog audit` checks");
    Ok(verdict)
}

fn describe(index: &IndexState, location: Location) -> (Status, String) {
    match (index, location) {
        (IndexState::Matches(0), _) => (Status::NotChecked, "it covers no sound entry yet".into()),
        (IndexState::Matches(size), _) => {
            (Status::Passed, format!("the stored tree and look-ups are right for {size} entries"))
        }
        (IndexState::Damaged(what), Location::Local(dir)) => {
            let folder = dir.join("index");
            (
                Status::Failed,
                format!("{what}; delete {}, and the next start rebuilds it", folder.display()),
            )
        }
        (IndexState::Damaged(what), _) => {
            (Status::Failed, format!("{what}; see \"Damage\" in docs/postgresql.md"))
        }
        (IndexState::NotChecked(reason), _) => (Status::NotChecked, (*reason).into()),
        _ => (Status::NotChecked, String::new()),
    }
}

/// Follows the policy through the log, so that each head meets the keys of its own time.
#[derive(Default)]
struct Replay {
    policy: Option<(Policy, Trust)>,
    issuers: Option<IssuerTrees>,
    /// The entries that have only their digest. Their notices come later in the log.
    forgotten: Vec<Range<u64>>,
}

impl Replay {
    fn batch(&mut self, entries: &[NewEntry], head: &Head) -> Result<(), Flaw> {
        let start = head.size - entries.len() as u64;
        for (new, index) in entries.iter().zip(start..) {
            self.entry(index, new, time::seconds(head.time))
                .map_err(|cause| Flaw::at(index, format!("entry {index}: {cause}")))?;
        }
        self.head(head).map_err(|cause| {
            Flaw::at(start, format!("the head over entries {start} to {}: {cause}", head.size - 1))
        })
    }

    fn entry(&mut self, index: u64, new: &NewEntry, time: u64) -> Result<()> {
        if new.entry.is_forgotten() {
            return self.forgotten_entry(index, new, time);
        }
        let statement = Statement::parse(&new.entry.statement)?;
        let subject = sha256(statement.subject().unwrap_or_default().as_bytes());
        ensure!(subject[..SUBJECT] == new.subject[..SUBJECT], "it is filed under another subject");
        match &mut self.policy {
            None => {
                let policy = Policy::first(&statement)?;
                let trust = policy.trust();
                self.policy = Some((policy, trust));
            }
            Some((policy, trust)) if statement.is_policy() => {
                policy.apply(index, &statement)?;
                *trust = policy.trust();
            }
            Some(_) => {}
        }
        let origin = self.policy.as_ref().map_or("", |(policy, _)| policy.origin());
        let trees = self.issuers.get_or_insert_with(|| IssuerTrees::new(origin));
        if statement.is_policy() {
            trees.add_policy(index, &statement)?;
        } else if let Some(name) = statement.issuer() {
            trees.tree(&IssuerTrees::key(origin, name)).push(issuer_leaf(index, time, &new.digest));
        }
        Ok(())
    }

    /// Its annex is its issuer's name.
    fn forgotten_entry(&mut self, index: u64, new: &NewEntry, time: u64) -> Result<()> {
        let known = self.policy.as_ref().zip(self.issuers.as_mut());
        let ((policy, _), trees) = known.context("the first policy is gone")?;
        let key = IssuerTrees::key(policy.origin(), str::from_utf8(&new.entry.annex)?);
        trees.tree(&key).push(issuer_leaf(index, time, &new.digest));
        match self.forgotten.last_mut().filter(|last| last.end == index) {
            Some(last) => last.end += 1,
            None => self.forgotten.push(index..index + 1),
        }
        Ok(())
    }

    fn account_for_forgotten(&self) -> Result<String> {
        let notices = self.policy.as_ref().context("the store has no policy")?.0.notices();
        let mut count = 0;
        for index in self.forgotten.iter().cloned().flatten() {
            ensure!(
                index < notices.expired() || notices.erased(index).is_some(),
                "the statement of entry {index} is gone, and no notice on the log names it"
            );
            count += 1;
        }
        Ok(format!("{count} statement(s) are gone, each with a notice on the log"))
    }

    fn head(&self, head: &Head) -> Result<()> {
        let (policy, trust) = self.policy.as_ref().context("no policy comes before it")?;
        let signed = trust.verify_head(SignedHead::parse(&head.signed)?)?;
        let claims = signed.claims();
        let time = time::stored(policy.clock_resets().len(), claims.time);
        ensure!(
            (claims.size, claims.root, time, claims.policy_entry)
                == (head.size, head.root, head.time, policy.newest().0),
            "it was signed for another size, root, time or policy"
        );
        ensure!(
            claims.issuers_root.is_none()
                || claims.issuers_root == self.issuers.as_ref().map(IssuerTrees::root),
            "it was signed for other issuers' trees than the entries give"
        );
        Ok(())
    }

    /// So far the store has vouched only for itself. The last head covers all of it, and must
    /// verify under the keys that were pinned.
    fn identify(&self, last: &Head, pinned: &Trust) -> Result<String> {
        let (policy, _) = self.policy.as_ref().context("the store has no policy")?;
        ensure!(
            pinned.policy_sequence() <= Some(policy.sequence()),
            "the trust file knows of a key change that the store lacks, so the store is stale or \
             another log's"
        );
        pinned
            .verify_head(SignedHead::parse(&last.signed)?.with_key_changes(policy.key_changes()))?;
        Ok(format!("the last head verifies under the trust file of {}", policy.origin()))
    }
}
