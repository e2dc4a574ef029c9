//! Learning from a log's earlier heads when each entry was registered.

use std::collections::{BTreeMap, HashMap};

use tallylog_evidence::audit::{Audit, Excerpt, Scope, Summary};
use tallylog_merkle::Frontier;
use tallylog_scrapi::{EntryId, Hash, Policy, Proof, Receipt, SignedHead, Statement, VerifiedHead};

use super::proven::precedes;
use crate::endpoint::SMALL;
use crate::{Client, Error};

/// A running log follows a step of its clock up to this, and clocks differ a little anyway.
const MAX_SECONDS_AHEAD: u64 = 300;

/// The heads that date entries, and the chains that their certificates need.
#[derive(Debug)]
pub struct Dates {
    /// The earliest known head of each size.
    pub heads: BTreeMap<u64, VerifiedHead>,
    /// For a head's size, the first entry that the log says it registered in the head's second.
    pub same_second_from: BTreeMap<u64, u64>,
    /// Statements with their unprotected chains, by digest.
    pub chains: HashMap<Hash, Statement>,
}

impl Dates {
    pub fn new(head: &VerifiedHead) -> Self {
        let heads = [(head.claims().size, head.clone())].into();
        Self { heads, same_second_from: BTreeMap::new(), chains: HashMap::new() }
    }

    pub fn add(&mut self, head: VerifiedHead) {
        let known = self.heads.get(&head.claims().size);
        if known.is_none_or(|known| head.claims().time < known.claims().time) {
            self.heads.insert(head.claims().size, head);
        }
    }

    /// The registration time of an entry under the head that this was made with.
    pub fn time(&self, entry: u64) -> u64 {
        self.heads.range(entry + 1..).next().map_or(0, |(_, head)| head.claims().time)
    }

    /// The earliest and the latest second in which an entry can have been registered.
    pub fn bounds(&self, entry: u64) -> (u64, u64) {
        let covering = self.heads.range(entry + 1..).next();
        let is_exact = covering
            .and_then(|(size, _)| self.same_second_from.get(size))
            .is_some_and(|first| *first <= entry);
        let earlier = if is_exact { covering } else { self.heads.range(..=entry).next_back() };
        (earlier.map_or(0, |(_, head)| head.claims().time), self.time(entry))
    }

    /// How many entries are known to have been in the log at `time`.
    pub fn size_at(&self, time: Option<u64>) -> Option<u64> {
        let by_then = |head: &&VerifiedHead| time.is_some_and(|time| head.claims().time <= time);
        self.heads.values().rev().find(by_then).map(|head| head.claims().size)
    }

    /// Forgets what dates only the entries below `entry`.
    pub fn forget_before(&mut self, entry: u64) {
        let last = self.heads.range(..=entry).next_back().map_or(0, |(size, _)| *size);
        self.heads = self.heads.split_off(&last);
        self.same_second_from = self.same_second_from.split_off(&last);
        self.chains.clear();
    }
}

/// Whether a later reset of the log's clock says that the head's time was wrong.
pub fn is_disowned(head: &SignedHead, policy: &Policy) -> bool {
    let claims = head.claims();
    let mut resets = policy.clock_resets().iter();
    resets.any(|(entry, reset)| claims.size <= *entry && claims.time > reset.to)
}

/// Under a head from the future no grace period would end, and every window would seem closed.
pub fn check_not_future(head: &SignedHead) -> Result<(), String> {
    let now = jiff::Timestamp::now().as_second().unsigned_abs();
    if head.claims().time <= now + MAX_SECONDS_AHEAD {
        return Ok(());
    }
    Err(format!(
        "its head is from the future: it is dated {}, and this machine's clock says {}. If the \
         log's clock was wrong, its operator can run `tallylog clock reset`",
        super::report::date(head.claims().time),
        super::report::date(now),
    ))
}

/// The first whole seconds that are not before the window's start, and its end.
pub fn boundaries(scope: &Scope) -> impl Iterator<Item = u64> + use<> {
    let ends = [scope.from, scope.to].into_iter().flatten();
    ends.map(|time| time.earliest_micros().unsigned_abs().div_ceil(1_000_000))
}

/// The last second by which an entry was registered too early to be dated in the window.
pub fn before_window(scope: &Scope) -> Option<u64> {
    Excerpt::too_early_for(scope.from?.earliest_micros())
}

/// An audit began after the entries registered `by` that time. This is the time to begin after
/// instead, if its verdict needs earlier ones. The steps grow, so that they are few.
pub fn further_back(
    audit: &Audit,
    summary: &Summary,
    scope: &Scope,
    by: Option<u64>,
) -> Option<u64> {
    let (usual, by) =
        before_window(scope).zip(by).filter(|_| audit.needs_earlier_entries(summary))?;
    let late = audit.earliest_late().map(|micros| Excerpt::too_early_for(micros).unwrap_or(0));
    let earlier = usual.saturating_sub((usual - by).max(300) * 16).min(late.unwrap_or(u64::MAX));
    (by > 0).then_some(earlier)
}

impl Client {
    /// The head whose entries are past their grace. A log that gives too old a one only keeps
    /// events pending.
    pub(super) async fn overdue(
        &self,
        head: &VerifiedHead,
        grace: u64,
    ) -> Result<Option<VerifiedHead>, Error> {
        self.earlier_head(head, head.claims().time.checked_sub(grace)).await
    }

    /// A head from `time` or before, which `head` is proved to extend.
    pub(super) async fn earlier_head(
        &self,
        head: &VerifiedHead,
        time: Option<u64>,
    ) -> Result<Option<VerifiedHead>, Error> {
        let Some(time) = time else { return Ok(None) };
        if head.claims().time <= time {
            return Ok(Some(head.clone()));
        }
        let Some(earlier) = unless_revoked(self.head_at(time).await)?.flatten() else {
            return Ok(None);
        };
        self.prove_prefix(&earlier, head).await?;
        Ok(Some(earlier))
    }

    /// The head that dates `entry`, if the log has one that is no larger and no later than `head`.
    pub(super) async fn dating_head(
        &self,
        head: &VerifiedHead,
        entry: u64,
    ) -> Result<Option<VerifiedHead>, Error> {
        let covering = unless_revoked(self.head_covering(entry).await.map_err(withheld))?;
        let Some(covering) = covering.filter(|covering| precedes(covering, head)) else {
            return Ok(None);
        };
        self.prove_prefix(&covering, head).await?;
        Ok(Some(covering))
    }

    /// The last head before `time` and the first from then on, for a log that does not list its heads.
    pub(super) async fn heads_around(
        &self,
        head: &VerifiedHead,
        time: u64,
    ) -> Result<Vec<VerifiedHead>, Error> {
        let before = self.earlier_head(head, time.checked_sub(1)).await?;
        let next = size_of_head(before.as_ref());
        let after =
            if next < head.claims().size { self.dating_head(head, next).await? } else { None };
        Ok(before.into_iter().chain(after).collect())
    }

    /// The main tree before entry `start`, or before the last entry if that is earlier.
    pub(super) async fn frontier_at(
        &self,
        start: u64,
        head: &VerifiedHead,
    ) -> Result<Frontier, Error> {
        let size = head.claims().size;
        let start = start.min(size.saturating_sub(1));
        // Its statement may be gone. The entries that follow prove the path, or fail to.
        let route = format!("entries/{}?size={size}", EntryId::Index(start));
        let receipt = Receipt::parse(&self.endpoint.get(&route, SMALL).await.map_err(withheld)?)?;
        let Some(Proof::Inclusion { path, .. }) = receipt.proof() else {
            return Err(Error::unexpected("it gave no inclusion proof"));
        };
        Ok(Frontier::before(start, size, path).map_err(tallylog_scrapi::Error::from)?)
    }

    pub(super) async fn prove_prefix(
        &self,
        earlier: &SignedHead,
        head: &VerifiedHead,
    ) -> Result<(), Error> {
        let (claims, newer) = (earlier.claims(), head.claims());
        let trees =
            claims.issuers_root.zip(newer.issuers_root).filter(|_| claims.size == newer.size);
        if claims.root == newer.root && trees.is_some_and(|(one, other)| one != other) {
            let size = claims.size;
            return Err(Error::unexpected(format!(
                "two heads of size {size} have different issuers' trees"
            )));
        }
        self.prove_extends(head, claims.size, &claims.root).await.map_err(withheld)
    }
}

pub fn size_of_head(head: Option<&VerifiedHead>) -> u64 {
    head.map_or(0, |head| head.claims().size)
}

/// An honest log's old heads may bear a key that was revoked since. They prove nothing.
pub fn unless_revoked<T>(fetched: Result<T, Error>) -> Result<Option<T>, Error> {
    match fetched {
        Err(Error::Unverified(tallylog_scrapi::Error::Untrusted(_))) => Ok(None),
        fetched => fetched.map(Some),
    }
}

/// A log that denies having what its own head covers is hiding it.
pub fn withheld(error: Error) -> Error {
    match error.status() {
        Some(400 | 404 | 410 | 416) => {
            Error::unexpected(format!("it does not serve what its signed head covers: {error}"))
        }
        _ => error,
    }
}
