//! What the verifier of a pack wants to know, as against what its maker chose to show.

use std::collections::BTreeMap;
use std::time::Duration;

use tallylog_evidence::audit::{Held, Scope};
use tallylog_evidence::refusal::{ContentHash, Timestamp};
use tallylog_evidence::{Status, Verdict};
use tallylog_scrapi::c2sp::Quorum;
use tallylog_scrapi::{Error, Hash, PublicKey, SignedHead, Trust};

use crate::time_anchor::TsaRoots;

/// What the verifier of a pack trusts, and asks.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PackKeys {
    /// The log.
    pub trust: Trust,
    /// The witnesses that must have cosigned the pack's head.
    pub quorum: Option<Quorum>,
    /// The authorities whose time stamps count. With a root of the user's own, a stamp is demanded.
    pub tsa_roots: TsaRoots,
    /// The monitors that must each have vouched for a scoped pack's head.
    pub vouched_by: Vec<PublicKey>,
    /// What the verifier wants to know. By default it is what the pack's maker chose.
    pub question: Question,
}

impl PackKeys {
    /// Trusts this log, and demands no witnesses.
    pub fn new(trust: Trust) -> Self {
        Self {
            trust,
            quorum: None,
            vouched_by: Vec::new(),
            tsa_roots: TsaRoots::default(),
            question: Question::default(),
        }
    }
}

/// The verifier's own question to a pack. Start from `default()`, which takes the maker's.
///
/// Once `issuer`, `from` or `to` is given, nothing of the maker's choice is left: those that are not
/// given set no limit.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Question {
    /// As in a [`Scope`].
    pub issuer: Option<String>,
    /// As in a [`Scope`].
    pub from: Option<Timestamp>,
    /// As in a [`Scope`].
    pub to: Option<Timestamp>,
    /// As in a [`Scope`].
    pub grace: Option<u64>,
    /// As in a [`Scope`].
    pub skew: Option<Duration>,
    /// As in a [`Scope`].
    pub max_lag: Option<Duration>,
    /// As in a [`Scope`].
    pub allow_unread: bool,
    /// As in a [`Scope`].
    pub accept_erased: bool,
    /// As in a [`Scope`].
    pub held: Held,
    /// As in a [`Scope`].
    pub prompts: Vec<ContentHash>,
    /// Heads that the log gave out before. The pack's head must extend each.
    pub known: Vec<SignedHead>,
}

impl Question {
    /// The scope that it stands for, where `unasked` is the one that holds without it.
    ///
    /// # Errors
    /// If its window is empty.
    pub fn scope(&self, unasked: &Scope) -> Result<Scope, Error> {
        let mut scope = unasked.clone();
        if self.selects() {
            scope.issuer.clone_from(&self.issuer);
            (scope.from, scope.to) = (self.from, self.to);
            scope.grace = scope.grace.min(Scope::default().grace);
        }
        scope.grace = self.grace.unwrap_or(scope.grace);
        (scope.skew, scope.max_lag) = (self.skew.unwrap_or_default(), self.max_lag);
        (scope.allow_unread, scope.accept_erased) = (self.allow_unread, self.accept_erased);
        scope.held.clone_from(&self.held);
        scope.prompts.clone_from(&self.prompts);
        let empty = || Error::Unsupported("the window is empty: --from must be before --to".into());
        scope.has_window().then_some(scope).ok_or_else(empty)
    }

    pub(super) fn selects(&self) -> bool {
        self.issuer.is_some() || self.from.is_some() || self.to.is_some()
    }

    /// Refuses a known head that the log did not sign.
    pub(super) fn verify_known(&self, trust: &Trust) -> Result<(), Error> {
        self.known.iter().try_for_each(|head| {
            trust.verify_head(head.clone()).map(drop).map_err(|cause| {
                Error::Unsupported(format!("a known head or receipt is not this log's: {cause}"))
            })
        })
    }

    /// Returns whether the pack, whose tree has these `roots`, is shown to extend each known head.
    pub(super) fn check_known(
        &self,
        head: &SignedHead,
        roots: &BTreeMap<u64, Option<Hash>>,
        verdict: &mut Verdict,
    ) -> Result<bool, String> {
        const LAYER: &str = "known_heads";
        let (own, mut unshown) = (head.claims(), None);
        for known in self.known.iter().map(SignedHead::claims) {
            let (size, root) = (known.size, roots.get(&known.size).copied().flatten());
            let trees = known.issuers_root.zip(own.issuers_root).filter(|_| size == own.size);
            if root.is_some_and(|root| root != known.root) || trees.is_some_and(|(a, b)| a != b) {
                return Err(format!("the known head of size {size} is of another history"));
            }
            unshown = unshown.or(root.is_none().then_some(size));
        }
        if let Some(size) = unshown {
            let side =
                if size > own.size { "newer than the pack" } else { "older than the pack shows" };
            let detail = format!("the known head of size {size} is {side}; ask for another pack");
            verdict.record(LAYER, Status::Undetermined, detail);
        } else if !self.known.is_empty() {
            verdict.record(LAYER, Status::Passed, "the pack's head extends each");
        }
        Ok(unshown.is_none())
    }

    /// Says whose question the verdict is about, and returns whether the pack can answer it.
    pub(super) fn record(
        &self,
        unanswerable: Option<String>,
        believes_dates: bool,
        verdict: &mut Verdict,
    ) -> bool {
        let (status, detail) = match &unanswerable {
            Some(cause) => (Status::Undetermined, format!("the pack cannot answer it: {cause}")),
            None if self.selects() => (Status::Passed, "the window and issuer are yours".into()),
            None => {
                let choice = "the pack's maker chose the window and the issuer";
                (Status::NotChecked, format!("{choice}; ask with --from, --to and --issuer"))
            }
        };
        verdict.record("question", status, detail);
        if believes_dates {
            let detail = "the pack does not show when its entries were registered, so events dated \
                          in the ten minutes before its window are not judged";
            verdict.record("registration_times", Status::NotChecked, detail);
        }
        unanswerable.is_none()
    }
}
