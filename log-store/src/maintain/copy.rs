//! Copying a log. Every copy is under a hold until no other one can grow.

use std::path::Path;

use tallylog_merkle::Frontier;

use super::Location;
use crate::backend::{Backend, Item, Source, random};
use crate::local::{self, Local, Options, Replacement};
use crate::postgres::{self, Access, Postgres};
use crate::{Error, Head, Store, Tip, time};

const UNFINISHED: &str = "this is a backup that was not finished; make another";
const BACKUP: &str = "this is a backup, and the log may have signed more since. It can be read \
    as it is; only `tallylog restore` makes it grow again";
const ARRIVING: &str = "the log has not finished moving here; run `tallylog migrate` again. Move";
const MOVED: &str = "the log has moved to another store; serve that one, or move it back with \
    `tallylog migrate`. Move";

/// What is written with one sync.
const BYTES_AT_ONCE: usize = 4 << 20;

/// Copies a log, which may be running, into the new folder `to`, and gives the end of the copy. It
/// holds all that was acknowledged before the call, and can be served but not appended to.
///
/// # Errors
/// If the log is damaged or empty, or there is a store in `to` already.
pub fn backup(from: Location, to: &Path) -> Result<Tip, Error> {
    if local::has_store(to)? {
        return Err(Error::Refused(format!("{} holds a store already", to.display())));
    }
    let copy = |source: &mut dyn Source, options: Options, hold: Option<String>| {
        let has_left = |reason: &&str| reason.starts_with(MOVED) || reason.starts_with(ARRIVING);
        if let Some(reason) = hold.as_deref().filter(has_left) {
            return Err(Error::Refused(format!("this is not the live log: {reason}")));
        }
        let target = Local::open(to, options)?;
        target.swap_hold(None, Some(UNFINISHED))?;
        let tip = copy_missing(source, &target, UNFINISHED)?;
        // A copy of a store that may not grow is no better than that store.
        target.swap_hold(Some(UNFINISHED), Some(hold.as_deref().unwrap_or(BACKUP))).map(|()| tip)
    };
    match from {
        Location::Local(dir) => {
            let mut source = local::Walk::open(dir)?;
            let options = Options::like(&source);
            copy(&mut source, options, local::read_hold(dir)?)
        }
        Location::Postgres(url) => {
            let store = Postgres::open(url, Access::Read)?;
            copy(&mut postgres::Walk::new(&store), Options::default(), store.hold()?)
        }
    }
}

/// Makes the folder `dir` a live store again from `backup` and whatever `dir` holds past it.
///
/// The result must reach the end of the log, or signing on would be a fork. If `dir` still shows
/// where that is, that decides. If not, `last` must be the last head that the log ever signed, which
/// is the caller's word; its signature is not read. A replaced journal is kept in `dir`.
///
/// # Errors
/// If the result would lack part of the log, or cannot be shown not to. `dir` is then as it was.
pub fn restore(backup: &Path, dir: &Path, last: Option<&Head>) -> Result<Tip, Error> {
    let mut source = local::Walk::open(backup)?;
    if let Some(reason) = local::read_hold(backup)?.filter(|reason| reason != BACKUP) {
        return Err(Error::Refused(format!("{} cannot be restored: {reason}", backup.display())));
    }
    let replacement = Replacement::begin(dir, &source)?;
    let target = Local::open(&replacement.draft(), Options::like(&source))?;
    target.swap_hold(None, Some(UNFINISHED))?;
    copy_missing(&mut source, &target, UNFINISHED)?;
    if let Some(rest) = replacement.rest(&source)? {
        source = rest;
        copy_missing(&mut source, &target, UNFINISHED).map_err(stale)?;
    }
    let is_whole = replacement.ended_with(&source).map_err(stale)?;
    match last {
        Some(head) if root_at(&target, head.size)? != Some(head.root) => {
            return Err(Error::Stale(format!("it lacks the given head of size {}", head.size)));
        }
        Some(head) => {
            let resets = target.head_covering(head.size)?.map_or(0, |own| time::resets(own.time));
            target.import(UNFINISHED, &[], time::stored(resets, time::seconds(head.time)))?;
        }
        None if is_whole => {}
        None => {
            return Err(Error::Refused(format!(
                "nothing in {} shows how far the log went, so the backup may be stale. Give the \
                 last head that the log signed with --last-head, if you are sure to have it; see \
                 \"Restoring\" in docs/storage.md",
                dir.display()
            )));
        }
    }
    let tip = target.tip()?.ok_or_else(empty)?;
    drop(target);
    replacement.finish().map(|()| tip)
}

/// Moves a log with its heads, notes and clock, and gives its end. The source can then be read but
/// not appended to. The target must be empty, or an earlier copy of this log that cannot grow.
///
/// If it is interrupted, at most one of the two can grow, and calling it again finishes the move.
///
/// # Errors
/// If a server is using a folder, the source is damaged or not the live copy, or the target holds
/// anything else.
pub fn migrate(from: Location, to: Location) -> Result<Tip, Error> {
    let open_target = || -> Result<Box<dyn Backend>, Error> {
        Ok(match to {
            Location::Local(dir) => Box::new(Local::open(dir, Options::default())?),
            Location::Postgres(url) => Box::new(Postgres::open(url, Access::Create)?),
        })
    };
    match from {
        Location::Local(dir) => {
            let mut walk = local::Walk::open(dir)?.locked();
            transfer(&Local::open(dir, Options::default())?, &mut walk, &*open_target()?)
        }
        Location::Postgres(url) => {
            let store = Postgres::open(url, Access::Write)?;
            transfer(&store, &mut postgres::Walk::new(&store), &*open_target()?)
        }
    }
}

pub(crate) fn transfer(
    source: &dyn Backend,
    walk: &mut dyn Source,
    target: &dyn Backend,
) -> Result<Tip, Error> {
    // Both holds end in the number of the move, so a source that has stopped can pass the log on
    // to the one target that it stopped for, and to no second one.
    let (source_hold, target_hold) = (source.hold()?, target.hold()?);
    let under_way = target_hold.as_deref().and_then(|hold| hold.strip_prefix(ARRIVING));
    let number = match (&source_hold, under_way) {
        (None, _) => format!(" {:016x}", random()),
        (Some(hold), Some(number)) if hold.strip_prefix(MOVED) == Some(number) => number.to_owned(),
        (Some(hold), _) => {
            return Err(Error::Refused(format!("the source is not the live log: {hold}")));
        }
    };
    source.tip()?.ok_or_else(empty)?;
    if let Some(Tip { head, .. }) = target.tip()?
        && (target_hold.is_none() || root_at(source, head.size)? != Some(head.root))
    {
        return Err(Error::Refused(
            "the target holds a live log or another history; move into an empty one".into(),
        ));
    }
    let (arriving, moved) = (format!("{ARRIVING}{number}"), format!("{MOVED}{number}"));
    target.swap_hold(target_hold.as_deref(), Some(&arriving))?;

    // A failure here leaves the source live, and its servers running.
    copy_missing(walk, target, &arriving)?;
    source.swap_hold(source_hold.as_deref(), Some(&moved))?;

    // Now neither can grow. This takes what the source's servers added in the meantime.
    let tip = copy_missing(walk, target, &arriving)?;
    if source.tip()?.as_ref() != Some(&tip) {
        return Err(Error::Damaged("the copy does not end as the source does".into()));
    }
    target.swap_hold(Some(&arriving), None).map(|()| tip)
}

/// Adds to `target` what it lacks. The target recomputes each root as it does for any batch.
fn copy_missing(source: &mut dyn Source, target: &dyn Backend, hold: &str) -> Result<Tip, Error> {
    let has = target.tip()?.map_or(0, |tip| tip.head.size);
    let (mut items, mut bytes) = (Vec::new(), 0);
    let import = |items: &[Item], clock: u64| {
        target.import(hold, items, clock).map_err(|error| match error {
            Error::Invalid(_) | Error::Conflict => Error::Damaged(
                "a batch does not follow from those before it, or the copy was changed meanwhile"
                    .into(),
            ),
            other => other,
        })
    };
    let clock = source.walk(&mut |item| {
        bytes += match &item {
            Item::Batch(_, head) if head.size <= has => return Ok(()),
            Item::Batch(entries, _) => {
                entries.iter().map(|new| new.entry.statement.len() + 256).sum()
            }
            Item::Note(note) => note.value.len() + 256,
        };
        items.push(item);
        if bytes >= BYTES_AT_ONCE {
            import(&std::mem::take(&mut items), 0)?;
            bytes = 0;
        }
        Ok(())
    })?;
    import(&items, clock)?;
    target.tip()?.ok_or_else(empty)
}

/// The root of the first `size` entries, if there are so many.
fn root_at(store: &dyn Store, size: u64) -> Result<Option<tallylog_merkle::Hash>, Error> {
    match store.nodes(&Frontier::nodes(size)) {
        Err(Error::OutOfRange) => Ok(None),
        hashes => Ok(Frontier::new(size, hashes?).ok().map(|frontier| frontier.root())),
    }
}

/// Whatever the old store has lost past the end of a backup is lost for good.
fn stale(error: Error) -> Error {
    match error {
        Error::Damaged(what) | Error::Behind(what) => Error::Stale(what),
        other => other,
    }
}

fn empty() -> Error {
    Error::Refused("the store holds no log; check --data and --store".into())
}
