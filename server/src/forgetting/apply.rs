//! Having the store drop what notices name. All of this blocks, and all of it may be done again.

use std::ops::Range;

use bytes::Bytes;
use tallylog_scrapi::{Erasure, Notice, Notices, SignedHead, Statement};
use tallylog_store::{Entry, Store};

use super::kept::{self, Kept};
use crate::Error;
use crate::log::read_policy;

/// Drops from a store that is not being served whatever the notices on its log name, and gives the
/// number of statements that went. A backup may hold statements that its own notices name.
///
/// An expiry that no server had begun is left to the next one that starts.
///
/// # Errors
/// If the store fails. The same call again finishes the work.
pub fn apply_notices(store: &dyn Store) -> Result<u64, Error> {
    let Some(tip) = store.tip()? else { return Ok(0) };
    let head = SignedHead::parse(&tip.head.signed).map_err(Error::damaged)?;
    let policy = read_policy(store, head.claims().policy_entry, None)?;
    let (size, kept) = kept::before(store, policy.notices(), u64::MAX)?;
    let expired = expire(store, std::slice::from_ref(&(0..size)), &kept)?;
    erasures(policy.notices()).try_fold(expired, |sum, (_, one)| Ok(sum + erase(store, one)?))
}

/// Each with the entry of its notice, oldest first.
pub(super) fn erasures(notices: &Notices) -> impl Iterator<Item = (u64, &Erasure)> {
    notices.iter().filter_map(|(entry, notice)| match notice {
        Notice::Erased(erasure) => Some((entry, erasure)),
        _ => None,
    })
}

pub(super) fn erase(store: &dyn Store, erasure: &Erasure) -> Result<u64, Error> {
    let ranges = Vec::from_iter(erasure.entries.iter().map(|one| one.entry..one.entry + 1));
    Ok(store.forget(&ranges, &mut |_, entry| stub(entry))?)
}

pub(super) fn expire(store: &dyn Store, ranges: &[Range<u64>], kept: &Kept) -> Result<u64, Error> {
    let ranges = Vec::from_iter(ranges.iter().filter(|range| !range.is_empty()).cloned());
    if ranges.is_empty() {
        return Ok(0);
    }
    Ok(store.forget(&ranges, &mut |index, entry| stub(entry).filter(|_| !kept.contains(&index)))?)
}

/// The issuer's name, from which the issuers' trees are built again. A policy statement has no
/// stub, so it stays whatever a notice says.
fn stub(entry: &Entry) -> Option<Bytes> {
    let statement = Statement::parse(&entry.statement).ok().filter(|found| !found.is_policy())?;
    Some(Bytes::copy_from_slice(statement.issuer().unwrap_or_default().as_bytes()))
}
