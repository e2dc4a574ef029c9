//! What the verifier of a pack wants to know, as against what its maker chose to show.

use std::time::Duration;

use tallylog_evidence::audit::Scope;
use tallylog_evidence::refusal::{ContentHash, Timestamp};
use tallylog_evidence::{Status, Verdict};
use tallylog_scrapi::{Error, Hash, SignedHead, Trust};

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
        scope.allow_unread = self.allow_unread;
        scope.prompts.clone_from(&self.prompts);
        let empty = || Error::Unsupported("the window is empty: --from must be before --to".into());
        scope.has_window().then_some(scope).ok_or_else(empty)
    }

    pub(super) fn selects(&self) -> bool {
        self.issuer.is_some() || self.from.is_some() || self.to.is_some()
    }

    /// The size and root of each known head.
    pub(super) fn known_trees(&self, trust: &Trust) -> Result<Vec<(u64, Hash)>, Error> {
        let tree = |head: &SignedHead| match trust.verify_head(head.clone()) {
            Ok(head) => Ok((head.claims().size, head.claims().root)),
            Err(cause) => Err(Error::Unsupported(format!(
                "a known head or receipt is not this log's: {cause}"
            ))),
        };
        self.known.iter().map(tree).collect()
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
