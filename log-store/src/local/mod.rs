//! The store in a folder: a synced journal, and an index in sled and sorted runs that follows it.
//!
//! An append writes the journal and memory. A thread moves what has gathered in memory to the
//! index, so a start replays only the journal's tail. A full journal is sealed as a segment, which
//! is the unit of forgetting and of archiving.

mod archiving;
mod backup;
mod codec;
mod disk;
mod forget;
mod hold;
mod index;
mod item;
mod journal;
mod memory;
mod mend;
mod object;
mod offline;
mod packed;
mod pieces;
mod read;
mod recent;
mod record;
mod recover;
mod reopening;
mod run;
mod scan;
mod segment;
mod segments;
mod split;
mod subjects;
mod tables;
#[cfg(test)]
mod tests;
mod upkeep;
mod window;
mod write;

use std::ffi::OsString;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tallylog_merkle::{Hash, Node};

use self::archiving::Tidying;
pub(crate) use self::backup::backup;
use self::disk::{Disk, System};
pub(crate) use self::hold::read as read_hold;
use self::journal::Bound;
pub(crate) use self::mend::Mending;
pub(crate) use self::offline::Walk;
use self::read::Log;
use self::recent::Recent;
pub(crate) use self::recover::has_store;
pub(crate) use self::reopening::Reopening;
use self::upkeep::Upkeep;
use self::write::{Draft, Writer};
use crate::archive::Variables;
use crate::backend::{Backend, HALT, Item};
use crate::tree::{expect_whole, is_stub};
use crate::{Choose, Condition, Entry, Error, Head, LocalSettings, NewEntry, Stays, Store, Tip};

/// But for the settings, only tests differ from the defaults.
#[derive(Clone)]
pub(crate) struct Options {
    disk: Arc<dyn Disk>,
    settings: LocalSettings,
    variables: Variables,
    /// The index catches up after this many entries.
    tail_entries: usize,
    /// It also does so after this many bytes of journal.
    tail_bytes: u64,
    /// Appends are turned away while this many entries wait for the index, which bounds memory.
    most_waiting: usize,
    /// The zeros that are written ahead of small records.
    reserve: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            disk: Arc::new(System),
            settings: LocalSettings::default(),
            variables: || {
                let text = |(name, value): (OsString, OsString)| {
                    name.into_string().ok().zip(value.into_string().ok())
                };
                std::env::vars_os().filter_map(text).collect()
            },
            tail_entries: 1 << 16,
            tail_bytes: 64 << 20,
            most_waiting: 1 << 21,
            reserve: 256 << 10,
        }
    }
}

impl Options {
    pub fn new(settings: LocalSettings) -> Self {
        Self { settings, ..Self::default() }
    }

    fn is_due(&self, recent: &Recent) -> bool {
        recent.leaves.len() >= self.tail_entries || recent.end - recent.from >= self.tail_bytes
    }
}

pub(crate) struct Local {
    shared: Arc<Shared>,
    indexer: Option<(SyncSender<()>, JoinHandle<()>)>,
    /// Where a store that is only read may have its index.
    _scratch: Option<tempfile::TempDir>,
    /// Last, so that it is released after all else.
    _lock: std::fs::File,
}

struct Shared {
    log: Log,
    writer: Mutex<Writer>,
    options: Options,
    upkeep: Mutex<Upkeep>,
    /// No segment before this position is due for the archive.
    archived_before: AtomicU64,
    tidying: Mutex<Tidying>,
    /// Held while the archive is tidied.
    tidier: Mutex<()>,
    /// Where the slow check goes on; `None` before its first step.
    checked: Mutex<Option<Bound>>,
}

impl Local {
    pub fn open(dir: &Path, options: Options) -> Result<Self, Error> {
        let lock = recover::lock(dir)?;
        let scratch = options.settings.read_only.then(tempfile::TempDir::new).transpose();
        let scratch = scratch.map_err(Error::io("write in", Path::new("the temporary folder")))?;
        let log = match &scratch {
            Some(scratch) => {
                recover::recover_to_read(dir, &scratch.path().join("index"), &options)?
            }
            None => recover::recover(dir, &options)?,
        };
        let writer = Mutex::new(Writer::new(&log, dir, &options)?);
        let (upkeep, archived_before, tidying, tidier, checked) = Default::default();
        let shared = Arc::new(Shared {
            log,
            writer,
            options,
            upkeep,
            archived_before,
            tidying,
            tidier,
            checked,
        });
        let (wake, woken) = sync_channel(1);
        let thread = std::thread::Builder::new().name("store-index".into());
        let for_thread = shared.clone();
        let thread = thread.spawn(move || for_thread.keep_index(&woken));
        let thread = thread.map_err(Error::io("start a thread for", dir))?;
        Ok(Self { shared, indexer: Some((wake, thread)), _scratch: scratch, _lock: lock })
    }

    fn read<T>(&self, read: impl FnOnce(&Log) -> Result<T, Error>) -> Result<T, Error> {
        read(&self.shared.log).inspect_err(|error| self.shared.log.index.note_damage(error))
    }

    fn write(
        &self,
        write: impl FnOnce(&mut Writer, &Log) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Shared { log, writer, options, .. } = &*self.shared;
        let mut writer = writer.lock();
        writer.running()?;
        write(&mut writer, log)?;
        if let Some((wake, _)) = &self.indexer
            && options.is_due(&log.state.read().recent)
        {
            // A full channel means that the thread has been woken already.
            let _ = wake.try_send(());
        }
        Ok(())
    }
}

impl Shared {
    fn keep_index(&self, woken: &Receiver<()>) {
        for () in woken {
            let due = self.options.is_due(&self.log.state.read().recent);
            let catch_up = || self.log.catch_up().and_then(|()| self.writer.lock().sync_mark());
            if due && let Err(error) = catch_up() {
                tracing::error!(%error, "the index cannot follow the journal");
                self.log.index.note_damage(&error);
                return self.writer.lock().stop(&error);
            }
        }
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        let Some((wake, thread)) = self.indexer.take() else { return };
        drop(wake);
        let Shared { log, writer, options, .. } = &*self.shared;
        if thread.join().is_ok() && !options.settings.read_only && writer.lock().running().is_ok() {
            let closed = writer.lock().sync_mark();
            let closed =
                closed.and_then(|()| log.segments.journal().truncate(log.state.read().recent.end));
            let closed = closed.and_then(|()| log.catch_up());
            if let Err(error) = closed {
                tracing::warn!(%error, "the next start will replay the journal's tail");
            }
        }
    }
}

impl Store for Local {
    fn is_shared(&self) -> bool {
        false
    }

    fn running(&self) -> Result<(), Error> {
        self.shared.writer.lock().running()
    }

    fn tip(&self) -> Result<Option<Tip>, Error> {
        Ok(self.shared.log.state.read().tip())
    }

    fn append(&self, entries: &[NewEntry], head: &Head) -> Result<(), Error> {
        self.write(|writer, log| {
            writer.expect_hold(None)?;
            expect_whole(entries)?;
            if log.state.read().recent.leaves.len() >= self.shared.options.most_waiting {
                return Err(Error::Unavailable("its index is catching up".into()));
            }
            let mut draft = Draft::new(log);
            draft.batch(entries, head)?;
            writer.commit(draft)
        })
    }

    fn advance_clock(&self, size: u64, time: u64) -> Result<(), Error> {
        self.write(|writer, log| {
            writer.expect_hold(None)?;
            Draft::new(log).expect(size, time)?;
            writer.raise_clock(log, time)
        })
    }

    fn entries(&self, start: u64, count: usize, max_bytes: usize) -> Result<Vec<Entry>, Error> {
        self.read(|log| log.entries(start, count, max_bytes))
    }

    fn digests(&self, start: u64, count: usize) -> Result<Vec<Hash>, Error> {
        self.read(|log| log.digests(start, count))
    }

    fn find(&self, digests: &[Hash]) -> Result<Vec<Option<u64>>, Error> {
        self.read(|log| log.find(digests))
    }

    fn by_subject(&self, subject: &Hash, start: u64, count: usize) -> Result<Vec<u64>, Error> {
        self.read(|log| log.by_subject(subject, start, count))
    }

    fn nodes(&self, nodes: &[Node]) -> Result<Vec<Hash>, Error> {
        self.read(|log| log.nodes(nodes))
    }

    fn head_covering(&self, size: u64) -> Result<Option<Head>, Error> {
        self.read(|log| log.head_covering(size))
    }

    fn head_at(&self, time: u64) -> Result<Option<Head>, Error> {
        self.read(|log| log.head_at(time))
    }

    fn put_note(&self, topic: &str, key: u64, value: &[u8]) -> Result<(), Error> {
        self.write(|writer, log| {
            // A backup must stay a copy of its journal's start, or it could not mend that journal.
            writer.expect_hold(None)?;
            let mut draft = Draft::new(log);
            draft.note(topic, key, value)?;
            writer.commit(draft)
        })
    }

    fn notes(&self, topic: &str, start: u64, count: usize) -> Result<Vec<(u64, Vec<u8>)>, Error> {
        self.read(|log| log.notes(topic, start, count))
    }

    fn last_note(&self, topic: &str) -> Result<Option<(u64, Vec<u8>)>, Error> {
        if topic == HALT
            && let Some(reason) = self.hold()?
        {
            return Ok(Some((u64::MAX, reason.into_bytes())));
        }
        self.read(|log| log.last_note(topic))
    }

    fn forget(&self, ranges: &[Range<u64>], choose: Choose) -> Result<u64, Error> {
        self.read(|_| self.shared.forget(ranges, choose))
    }

    fn tend(&self, stays: Stays) -> Result<bool, Error> {
        self.read(|_| self.shared.tend(stays))
    }

    fn check_some(&self) -> Result<bool, Error> {
        self.read(|_| self.shared.check_some())
    }

    fn condition(&self) -> Condition {
        self.shared.condition()
    }
}

impl Backend for Local {
    fn hold(&self) -> Result<Option<String>, Error> {
        Ok(self.shared.writer.lock().hold.clone())
    }

    fn swap_hold(&self, old: Option<&str>, new: Option<&str>) -> Result<(), Error> {
        self.write(|writer, _| {
            if writer.hold.as_deref() == old { writer.set_hold(new) } else { Err(Error::Conflict) }
        })
    }

    /// Many records share one sync, so a power cut here can leave what looks like damage. A copy
    /// that is not finished is not the only one, and can be deleted.
    fn import(&self, hold: &str, items: &[Item], clock: u64) -> Result<(), Error> {
        self.write(|writer, log| {
            writer.expect_hold(Some(hold))?;
            let has_stubs =
                |item: &Item| matches!(item, Item::Batch(all, _) if all.iter().any(is_stub));
            if log.segments.journal().is_first_version && items.iter().any(has_stubs) {
                // Release 1.0 would take them for damage.
                writer.seal(log)?;
            }
            let mut draft = Draft::new(log);
            for item in items {
                match item {
                    Item::Batch(entries, head) => draft.batch(entries, head)?,
                    Item::Note(note) => draft.note(&note.topic, note.key, &note.value)?,
                }
            }
            writer.commit(draft)?;
            writer.raise_clock(log, clock)
        })
    }
}
