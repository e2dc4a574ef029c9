//! Copying a log. Every copy is under a hold until no other one can grow.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use tallylog_merkle::Frontier;

use super::Location;
use crate::backend::{Backend, Item, Source, random};
use crate::local::{self, Local, Options};
use crate::postgres::{self, Access, Postgres};
use crate::ranges::Ranges;
use crate::tree::is_stub;
use crate::{Error, Store, Tip};

const UNFINISHED: &str = "this is a backup that was not finished; make another";
pub(super) const BACKUP: &str = "this is a backup, and the log may have signed more since. It can be read \
    as it is; only `tallylog restore` makes it grow again";
const ARRIVING: &str = "the log has not finished moving here; run `tallylog migrate` again. Move";
const MOVED: &str = "the log has moved to another store; serve that one, or move it back with \
    `tallylog migrate`. Move";

/// What is written with one sync.
const BYTES_AT_ONCE: usize = 4 << 20;
const STUBS_AT_ONCE: usize = 1 << 18;

/// Copies a log, which may be running, into the new folder `to`, and gives the end of the copy. It
/// holds all that was acknowledged before the call, and can be served but not appended to.
///
/// # Errors
/// If the log is damaged or empty, or there is a store in `to` already.
pub fn backup(from: Location, to: &Path) -> Result<Tip, Error> {
    backup_since(from, None, to)
}

/// As [`backup`], but the segments that have not changed since the backup `earlier` are verified
/// there and shared with it by hard links. Either backup is whole without the other.
///
/// # Errors
/// Also if `earlier` is not a backup of this folder's store.
pub fn backup_since(from: Location, earlier: Option<&Path>, to: &Path) -> Result<Tip, Error> {
    if local::has_store(to)? {
        return Err(Error::Refused(format!("{} holds a store already", to.display())));
    }
    // A copy of a store that may not grow is no better than that store.
    let last_hold = |hold: Option<String>| match hold {
        Some(reason) if reason.starts_with(MOVED) || reason.starts_with(ARRIVING) => {
            Err(Error::Refused(format!("this is not the live log: {reason}")))
        }
        hold => Ok(hold.unwrap_or_else(|| BACKUP.into())),
    };
    match (from, earlier) {
        (Location::Local(dir), _) => {
            let (mut source, hold) = (local::Walk::open(dir)?, last_hold(local::read_hold(dir)?)?);
            if let Some(earlier) = earlier
                && (local::Walk::open(earlier)?.salt() != source.salt()
                    || local::read_hold(earlier)?.is_none())
            {
                let earlier = earlier.display();
                return Err(Error::Refused(format!("{earlier} is not a backup of this store")));
            }
            local::backup(&mut source, earlier, to, [UNFINISHED, &hold], &Options::default())?
                .ok_or_else(empty)
        }
        (Location::Postgres(url), None) => {
            let store = Postgres::open(url, Access::Read)?;
            let (hold, target) = (last_hold(store.hold()?)?, Local::open(to, Options::default())?);
            target.swap_hold(None, Some(UNFINISHED))?;
            let tip = copy_missing(&mut postgres::Walk::new(&store), &target, UNFINISHED)?;
            target.swap_hold(Some(UNFINISHED), Some(&hold)).map(|()| tip)
        }
        (Location::Postgres(_), Some(_)) => Err(Error::Refused(
            "a backup of a database shares nothing with an earlier one; make a full one".into(),
        )),
    }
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
    let (mut items, mut bytes, mut stubs) = (Vec::new(), 0, BTreeMap::new());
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
            Item::Batch(entries, head) if head.size <= has => {
                let entries = entries.iter().zip(head.size - entries.len() as u64..);
                let gone = entries.filter(|(new, _)| is_stub(new));
                stubs.extend(gone.map(|(new, at)| (at, Bytes::copy_from_slice(&new.entry.annex))));
                return if stubs.len() < STUBS_AT_ONCE {
                    Ok(())
                } else {
                    forget(target, &mut stubs)
                };
            }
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
    forget(target, &mut stubs)?;
    target.tip()?.ok_or_else(empty)
}

/// An earlier copy may still have what the source has forgotten since.
fn forget(target: &dyn Store, stubs: &mut BTreeMap<u64, Bytes>) -> Result<(), Error> {
    let stubs = std::mem::take(stubs);
    let ranges: Ranges = stubs.keys().map(|index| *index..index + 1).collect();
    target.forget(&Vec::from_iter(ranges.iter()), &mut |index, _| stubs.get(&index).cloned())?;
    Ok(())
}

/// The root of the first `size` entries, if there are so many.
fn root_at(store: &dyn Store, size: u64) -> Result<Option<tallylog_merkle::Hash>, Error> {
    match store.nodes(&Frontier::nodes(size)) {
        Err(Error::OutOfRange) => Ok(None),
        hashes => Ok(Frontier::new(size, hashes?).ok().map(|frontier| frontier.root())),
    }
}

pub(super) fn empty() -> Error {
    Error::Refused("the store holds no log; check --data and --store".into())
}
