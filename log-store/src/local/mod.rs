//! The store in a folder: a synced journal, and an index in sled and sorted runs that follows it.
//!
//! An append writes the journal and memory. A thread moves what has gathered in memory to the
//! index, so a start replays only the journal's tail.

mod codec;
mod disk;
mod index;
mod journal;
mod read;
mod record;
mod recover;
mod run;
mod scan;
mod state;
mod tables;
mod write;

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tallylog_merkle::{Hash, Node};

use self::disk::{Disk, System};
use self::read::Log;
use self::state::Recent;
use self::write::Writer;
use crate::{Entry, Error, Head, NewEntry, Store, Tip};

/// What the tests set otherwise.
#[derive(Clone)]
pub(crate) struct Options {
    disk: Arc<dyn Disk>,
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
            tail_entries: 1 << 16,
            tail_bytes: 64 << 20,
            most_waiting: 1 << 21,
            reserve: 256 << 10,
        }
    }
}

impl Options {
    fn is_due(&self, recent: &Recent) -> bool {
        recent.leaves.len() >= self.tail_entries || recent.end - recent.from >= self.tail_bytes
    }
}

pub(crate) struct Local {
    shared: Arc<Shared>,
    indexer: Option<(SyncSender<()>, JoinHandle<()>)>,
    /// Last, so that it is released after all else.
    _lock: std::fs::File,
}

struct Shared {
    log: Log,
    writer: Mutex<Writer>,
    options: Options,
}

impl Local {
    pub fn open(dir: &Path, options: Options) -> Result<Self, Error> {
        let lock = recover::lock(dir)?;
        let log = recover::recover(dir, &options)?;
        let writer = Mutex::new(Writer::new(&log, dir, &options)?);
        let shared = Arc::new(Shared { log, writer, options });
        let (wake, woken) = sync_channel(1);
        let thread = std::thread::Builder::new().name("store-index".into());
        let for_thread = shared.clone();
        let thread = thread.spawn(move || for_thread.keep_index(&woken));
        let thread = thread.map_err(Error::io("start a thread for", dir))?;
        Ok(Self { shared, indexer: Some((wake, thread)), _lock: lock })
    }

    fn read<T>(&self, read: impl FnOnce(&Log) -> Result<T, Error>) -> Result<T, Error> {
        read(&self.shared.log).inspect_err(|error| self.shared.log.index.note_damage(error))
    }

    fn write(
        &self,
        write: impl FnOnce(&mut Writer, &Log) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Shared { log, writer, options } = &*self.shared;
        write(&mut writer.lock(), log)?;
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
            if due && let Err(error) = self.log.catch_up() {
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
        let Shared { log, writer, .. } = &*self.shared;
        if thread.join().is_ok() && writer.lock().running().is_ok() {
            let closed = writer.lock().close(log).and_then(|()| log.catch_up());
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

    fn tip(&self) -> Result<Option<Tip>, Error> {
        Ok(self.shared.log.state.read().tip())
    }

    fn append(&self, entries: &[NewEntry], head: &Head) -> Result<(), Error> {
        self.write(|writer, log| {
            writer.running()?;
            if log.state.read().recent.leaves.len() >= self.shared.options.most_waiting {
                return Err(Error::Unavailable("its index is catching up".into()));
            }
            writer.append(log, entries, head)
        })
    }

    fn advance_clock(&self, size: u64, time: u64) -> Result<(), Error> {
        self.write(|writer, log| writer.advance_clock(log, size, time))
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
        self.write(|writer, log| writer.put_note(log, topic, key, value))
    }

    fn notes(&self, topic: &str, start: u64, count: usize) -> Result<Vec<(u64, Vec<u8>)>, Error> {
        self.read(|log| log.notes(topic, start, count))
    }

    fn last_note(&self, topic: &str) -> Result<Option<(u64, Vec<u8>)>, Error> {
        self.read(|log| log.last_note(topic))
    }
}
