//! Bringing back a store that is damaged or lost, unless that could fork the log.

use std::path::Path;

use tallylog_merkle::Hash;

use super::copy::{BACKUP, empty};
use crate::local::{self, Mending, Options};
use crate::{Error, Head, Sources, Tip, time};

/// What [`repair`] did.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Repaired {
    /// The end of the log.
    pub tip: Tip,
    /// The number of segments that were written.
    pub segments: usize,
}

/// Makes the folder `dir` a live store again from `backup` and whatever `dir` holds.
///
/// The result must reach the end of the log, or signing on would be a fork. If `dir` still shows
/// where that is, that decides. If not, `last` must be the last head that the log ever signed, which
/// is the caller's word; its signature is not read. Files that are replaced are kept in `dir`.
///
/// # Errors
/// If the result would lack part of the log, or cannot be shown not to. `dir` is then as it was.
pub fn restore(backup: &Path, dir: &Path, last: Option<&Head>) -> Result<Tip, Error> {
    restore_from(&mut Sources { stores: vec![backup.to_owned()], ..Sources::default() }, dir, last)
}

/// As [`restore`], from several backups and archives.
///
/// # Errors
/// As for [`restore`].
pub fn restore_from(sources: &mut Sources, dir: &Path, last: Option<&Head>) -> Result<Tip, Error> {
    restore_with(sources, dir, last, Options::default())
}

pub(crate) fn restore_with(
    sources: &mut Sources,
    dir: &Path,
    last: Option<&Head>,
    options: Options,
) -> Result<Tip, Error> {
    for backup in &sources.stores {
        if let Some(reason) = local::read_hold(backup)?.filter(|reason| reason != BACKUP) {
            let backup = backup.display();
            return Err(Error::Refused(format!("{backup} cannot be restored: {reason}")));
        }
        local::Walk::open(backup)?;
    }
    if let Some(reason) = local::read_hold(dir)? {
        return Err(Error::Refused(format!("{} is not a live log: {reason}", dir.display())));
    }
    let mut mending = Mending::begin(dir, sources, false, options).map_err(stale)?;
    let mut at_last: Option<(Hash, u64)> = None;
    let read = mending.read(&mut |verified| {
        let own = verified.head.as_ref().filter(|own| Some(own.size) == last.map(|last| last.size));
        at_last = at_last.or(own.map(|own| (own.root, own.time)));
    });
    let is_whole = read.and_then(|()| mending.is_whole()).map_err(stale)?;
    let clock = match (last, at_last) {
        (Some(head), Some((root, own))) if root == head.root => {
            time::stored(time::resets(own), time::seconds(head.time))
        }
        (Some(head), _) => {
            return Err(Error::Stale(format!("it lacks the given head of size {}", head.size)));
        }
        (None, _) if is_whole => 0,
        (None, _) => return Err(may_be_stale(dir)),
    };
    let head = mending.verified.head.clone().ok_or_else(empty)?;
    let clock = clock.max(mending.clock());
    mending.install(clock).map(|_| Tip { head, clock })
}

/// Mends the store in the folder `dir` with any bytes that give the roots of its heads: from the
/// sources, from its archive, or by turning back a single bit that a checksum points to. An entry
/// stays forgotten if any of the copies shows it so. Files that are replaced are kept in `dir`.
///
/// # Errors
/// If a server is using it. [`Error::Damaged`] or [`Error::Behind`] if something is in none of the
/// sources; the segments before that are mended even so.
pub fn repair(dir: &Path, sources: &mut Sources) -> Result<Repaired, Error> {
    repair_with(dir, sources, Options::default())
}

pub(crate) fn repair_with(
    dir: &Path,
    sources: &mut Sources,
    options: Options,
) -> Result<Repaired, Error> {
    let had_journal = match local::has_store(dir) {
        Ok(false) => return Err(empty()),
        found => found.is_ok(),
    };
    let mut mending = Mending::begin(dir, sources, true, options)?;
    let read = mending.read(&mut |_| ()).and_then(|()| match mending.is_whole()? {
        false if !had_journal || mending.lacks_own_end() => Err(may_be_stale(dir)),
        _ => Ok(()),
    });
    if read.is_err() {
        mending.leave_journal();
    }
    let clock = mending.clock();
    let segments = mending.install(clock)?;
    let head = read.and_then(|()| mending.verified.head.clone().ok_or_else(empty))?;
    Ok(Repaired { tip: Tip { head, clock }, segments })
}

fn may_be_stale(dir: &Path) -> Error {
    Error::Refused(format!(
        "nothing in {} shows how far the log went, so the copy may be stale. Run `tallylog restore` \
         and give the last head that the log signed with --last-head, if you are sure to have it; \
         see \"Restoring\" in docs/storage.md",
        dir.display()
    ))
}

/// Whatever the old store has lost past the end of a backup is lost for good.
fn stale(error: Error) -> Error {
    match error {
        Error::Damaged(what) | Error::Behind(what) => Error::Stale(what),
        other => other,
    }
}
