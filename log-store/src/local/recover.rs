//! Opening a store: find where the index stopped, replay the journal from there, and make sure that
//! what was replayed is on disk before anyone sees it.

use std::collections::HashMap;
use std::fs::{self, TryLockError};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use tallylog_merkle::Frontier;

use super::codec::Salt;
use super::disk::{self, File, exists, make_folder, parent, sync_folder};
use super::index::{INDEX, Index, SUSPECT};
use super::item::{FIRST_ITEM, Record};
use super::journal::{self, ACKNOWLEDGED, Bound, JOURNAL, Journal, START};
use super::memory::{InMemory, Placed, UpperLevels};
use super::read::Log;
use super::recent::{Recent, UPPER};
use super::scan::{Scan, too_short};
use super::segments::{self, DRAFT, SEGMENTS, Segments};
use super::tables::Checkpoint;
use super::window::Readable;
use super::{Options, archiving, pieces};
use crate::Error;
use crate::backend::random;
use crate::tree::Growth;

/// Makes the folder if need be, and locks it for as long as the result lives.
pub(crate) fn lock(dir: &Path) -> Result<fs::File, Error> {
    make_folder(dir)?;
    let folder = fs::File::open(dir).map_err(Error::io("open", dir))?;
    // A process that was killed a moment ago may not have let go yet.
    let deadline = Instant::now() + Duration::from_secs(1);
    loop {
        match folder.try_lock() {
            Ok(()) => return Ok(folder),
            Err(TryLockError::Error(cause)) => return Err(Error::io("lock", dir)(cause)),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(10));
            }
            Err(TryLockError::WouldBlock) => {
                return Err(Error::Refused(format!(
                    "{} is in use by another process. Two servers on one folder would fork the \
                     log: stop the other one first, or give this one its own folder",
                    dir.display()
                )));
            }
        }
    }
}

/// Opens the store in `dir`, which the caller has locked.
pub(crate) fn recover(dir: &Path, options: &Options) -> Result<Log, Error> {
    if !has_store(dir)? {
        sync_folder(&*options.disk, &parent(dir)?)?;
        Journal::create(&options.disk, dir, &Journal::header(Salt(random()), None, 0))?;
    }
    let journal = open_journal(dir, options)?;
    let mut acknowledged = journal::acknowledged(dir, journal.salt)?.unwrap_or(START);
    remove_leftovers(dir, &journal, options)?;
    archiving::adopt(&open_segments(dir, journal, options)?, options)?;
    let folder = dir.join(INDEX);
    let mut attempt = || {
        let log = open_index(dir, &folder, options, &mut acknowledged)?;
        let last = replay(&log, options, acknowledged);
        let last = last.inspect_err(|error| log.index.note_damage(error))?;
        settle_tail(&log, last, acknowledged).map(|()| log)
    };
    match attempt() {
        Err(Error::IndexDamaged(_)) => attempt(),
        result => result,
    }
}

/// Opens the store in `dir` up to the first damage that is not behind its index. `scratch` gets a
/// new index if the store's own does not fit what is left.
pub(crate) fn recover_to_read(dir: &Path, scratch: &Path, options: &Options) -> Result<Log, Error> {
    if !exists(&dir.join(JOURNAL))? {
        return Err(Error::Refused(format!("{} has no journal", dir.display())));
    }
    let mark = journal::acknowledged(dir, open_journal(dir, options)?.salt)?.unwrap_or(START);
    let log = match open_index(dir, &dir.join(INDEX), options, &mut START.clone()) {
        Err(Error::Damaged(_) | Error::Behind(_)) => {
            open_index(dir, scratch, options, &mut START.clone())?
        }
        log => log?,
    };
    // What lies past the mark may never have reached the disk.
    log.segments.journal().file.sync()?;
    match replay(&log, options, mark) {
        Err(error @ (Error::Damaged(_) | Error::Behind(_))) if log.size() > 0 => {
            tracing::error!(%error, "only the first {} entries can be served", log.size());
            log.segments.note_damage(log.state.read().recent.end, &error);
            Ok(log)
        }
        replayed => replayed.map(|_| log),
    }
}

/// Removes what a crash has left of a new segment, and makes the names of the others durable.
fn remove_leftovers(dir: &Path, journal: &Journal, options: &Options) -> Result<(), Error> {
    for (start, _) in segments::list(dir)?.into_iter().filter(|file| file.0 >= journal.start) {
        let path = segments::path_of(dir, start);
        let (file, length) = (File::read_only(path.clone())?, journal.file.length()?);
        let header = |file: &File| file.read(0, 16);
        if start != journal.start
            || file.length()? > length
            || header(&file)? != header(&journal.file)?
        {
            let (journal, path) = (journal.name(), path.display());
            return Err(Error::Behind(format!("{journal} is older than {path}")));
        }
        disk::remove(&*options.disk, &path)?;
    }
    pieces::remove_drafts(dir)?;
    if exists(&dir.join(SEGMENTS))? {
        disk::remove(&*options.disk, &dir.join(SEGMENTS).join(DRAFT))?;
        sync_folder(&*options.disk, &dir.join(SEGMENTS))?;
    }
    Ok(())
}

/// Whether there is a store in `dir`. The remains of one that has lost its journal are an error.
pub(crate) fn has_store(dir: &Path) -> Result<bool, Error> {
    let has_journal = exists(&dir.join(JOURNAL))?;
    let has_others = || {
        Ok(exists(&dir.join(ACKNOWLEDGED))?
            || exists(&dir.join(INDEX))?
            || exists(&dir.join(SEGMENTS))?)
    };
    if !has_journal && has_others()? {
        return Err(Error::Behind(format!("{} is missing", dir.join(JOURNAL).display())));
    }
    Ok(has_journal)
}

fn open_journal(dir: &Path, options: &Options) -> Result<Journal, Error> {
    Journal::new(File::open(&options.disk, dir.join(JOURNAL))?)
}

pub(crate) fn open_segments(
    dir: &Path,
    journal: Journal,
    options: &Options,
) -> Result<Segments, Error> {
    let archive = archiving::named(dir, journal.salt, options)?;
    Segments::open(dir, journal, archive)
}

/// The log as far as the index has it, or with an empty index if that one is of no use. Raises
/// `acknowledged` to what the index has seen.
fn open_index(
    dir: &Path,
    folder: &Path,
    options: &Options,
    acknowledged: &mut u64,
) -> Result<Log, Error> {
    let suspect = folder.join(SUSPECT);
    let mut attempt = || {
        // Should damage make sled end the whole process, the next start will find this file.
        make_folder(folder)?;
        fs::write(&suspect, []).map_err(Error::io("write", &suspect))?;
        let loaded = unless_sled_panics(|| {
            let segments = open_segments(dir, open_journal(dir, options)?, options)?;
            let index = Index::open(&options.disk, folder, segments.salt)?;
            load(segments, index, acknowledged)
        });
        if !loaded.as_ref().is_err_and(calls_for_rebuild) {
            fs::remove_file(&suspect).map_err(Error::io("remove", &suspect))?;
        }
        loaded
    };
    if !exists(&suspect)? {
        match attempt() {
            Err(error) if calls_for_rebuild(&error) => {
                tracing::debug!(%error, "the index cannot be used");
            }
            result => return result,
        }
    }
    tracing::warn!("{} is damaged; rebuilding it from the journal", folder.display());
    fs::remove_dir_all(folder).map_err(Error::io("remove", folder))?;
    attempt()
}

fn calls_for_rebuild(error: &Error) -> bool {
    matches!(error, Error::IndexDamaged(_) | Error::Io { .. }) && !error.is_lack_of_room_or_rights()
}

pub(crate) fn unless_sled_panics(open: impl FnOnce() -> Result<Log, Error>) -> Result<Log, Error> {
    let panicked = |_| Err(Error::IndexDamaged("sled cannot read its files".into()));
    catch_unwind(AssertUnwindSafe(open)).unwrap_or_else(panicked)
}

/// The log as far as the index has it.
pub(crate) fn load(segments: Segments, index: Index, acknowledged: &mut u64) -> Result<Log, Error> {
    let checkpoint = index.tables.checkpoint()?.unwrap_or_default();
    *acknowledged = checkpoint.position.max(*acknowledged);
    let journal = segments.journal();
    if journal.end()? < *acknowledged {
        return Err(too_short(&journal.name(), journal.end()?, *acknowledged));
    }
    index.tables.audit(&checkpoint)?;
    let state = RwLock::new(indexed_state(&journal, &index, &checkpoint)?);
    let log = Log { segments, index, indexing: Mutex::default(), state };

    let size = checkpoint.size();
    let edge = Frontier::nodes(size);
    let at_hand = edge.iter().map(|node| log.state.read().node(*node)).collect();
    let frontier = Frontier::new(size, log.compute(&edge, at_hand, size)?).unwrap_or_default();
    let head = log.head_covering(size)?;
    if head.as_ref().is_some_and(|head| (head.size, head.root) != (size, frontier.root())) {
        return Err(Error::IndexDamaged("its tree is not the journal's".into()));
    }
    let mut state = log.state.write();
    state.clock = state.clock.max(head.as_ref().map_or(0, |head| head.time));
    (state.frontier, state.head) = (frontier, head);
    drop(state);
    Ok(log)
}

/// The state at `checkpoint`, but for its head and the right edge of its tree.
fn indexed_state(
    journal: &Journal,
    index: &Index,
    checkpoint: &Checkpoint,
) -> Result<InMemory, Error> {
    let mut top = UpperLevels::default();
    for hash in index.tables.hashes(UPPER, 0..checkpoint.size() >> UPPER)? {
        top.push(hash);
    }
    let position = checkpoint.position.max(START);
    Ok(InMemory {
        head: None,
        clock: journal.clock()?,
        frontier: Frontier::default(),
        top,
        runs: index.runs(checkpoint)?,
        recent: Recent {
            start: checkpoint.size(),
            from: position,
            end: position,
            ..Recent::default()
        },
        by_digest: HashMap::new(),
    })
}

/// Gives the position of the last record.
fn replay(log: &Log, options: &Options, acknowledged: u64) -> Result<u64, Error> {
    let Recent { start: indexed, end: mut last, .. } = log.state.read().recent;
    let mut scan = Scan::new(&log.segments, Bound { position: last, size: indexed }, acknowledged);
    loop {
        let position = scan.at.position;
        let Some(items) = scan.next()? else { break };
        // Only now is the record before this one sure to be on disk, and fit for the index.
        if options.is_due(&log.state.read().recent) {
            log.catch_up()?;
        }
        last = position;
        let mut state = log.state.write();
        match items.record() {
            Record::Note(note) => {
                state.add_note(&note.topic, note.key, position + FIRST_ITEM, scan.at.position);
            }
            Record::Batch { head, entries, positions } => {
                let growth = Growth::of(&state.frontier, &entries);
                if !growth.leads_to(&head) {
                    let what = format!("the tree of size {}", head.size);
                    return Err(log.segments.at(position)?.damaged(&what, position));
                }
                let at = Placed {
                    head: position + FIRST_ITEM,
                    entries: positions,
                    end: scan.at.position,
                };
                state.add_batch(&entries, &head, growth, at);
            }
        }
    }
    tracing::debug!(entries = scan.at.size, replayed = scan.at.size - indexed, "opened the store");
    Ok(last)
}

/// After a failed sync the system may show bytes that it will never write. Only the last record
/// and the clock can be such, and writing them again makes the next sync cover them.
fn settle_tail(log: &Log, last: u64, acknowledged: u64) -> Result<(), Error> {
    let (journal, end) = (log.segments.journal(), log.state.read().recent.end);
    if end > acknowledged && last >= journal.start.position {
        journal.write(last, &journal.bytes(last, (end - last) as usize)?)?;
    }
    journal.truncate(end)?;
    journal.set_clock(log.state.read().clock)
}
