//! Going on after a full disk.
//!
//! After a failed write only a fresh start can tell what reached the disk. So once there is room,
//! the store is closed and opened again, just as a restart would do it. The write that failed may
//! then be there, which the caller learns as it does of another server's: by [`Error::Conflict`].

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use tallylog_merkle::{Hash, Node};

use super::{Local, Options};
use crate::{Choose, Condition, Entry, Error, Head, NewEntry, Stays, Store, Tip};

const BETWEEN_TRIES: Duration = Duration::from_secs(1);
/// What must be writable before the store is opened again.
const ROOM: usize = 1 << 20;
/// More than the index needs when it takes in the journal's tail, and for each entry when it merges.
const INDEX_ROOM: u64 = 16 << 20;
const INDEX_ROOM_PER_ENTRY: u64 = 64;

pub(crate) struct Reopening {
    dir: PathBuf,
    options: Options,
    /// `None` after opening it again has failed.
    local: RwLock<Option<Local>>,
    /// Held during a try.
    next_try: Mutex<Instant>,
}

impl Reopening {
    pub fn open(dir: &Path, options: Options) -> Result<Self, Error> {
        let local = RwLock::new(Some(Local::open(dir, options.clone())?));
        Ok(Self { dir: dir.to_owned(), options, local, next_try: Mutex::new(Instant::now()) })
    }

    fn read<T>(&self, read: impl FnOnce(&Local) -> Result<T, Error>) -> Result<T, Error> {
        // The caller of `forget` may read the store from within it.
        read(
            self.local
                .read_recursive()
                .as_ref()
                .ok_or_else(|| full("it could not be opened again"))?,
        )
    }

    fn write(&self, write: impl Fn(&Local) -> Result<(), Error>) -> Result<(), Error> {
        let attempt = || {
            self.read(|local| {
                write(local)
                    .map_err(|error| if local.is_out_of_room() { full(error) } else { error })
            })
        };
        match attempt() {
            Err(Error::Unavailable(_)) if self.reopen()? => attempt(),
            result => result,
        }
    }

    /// Gives whether it did. Reads go on from the stopped store until there is room.
    fn reopen(&self) -> Result<bool, Error> {
        let mut next_try = self.next_try.lock();
        if Instant::now() < *next_try {
            return Ok(false);
        }
        *next_try = Instant::now() + BETWEEN_TRIES;
        let may_try = |local: &Local| local.is_out_of_room() && local.has_room(&self.dir);
        if !self.local.read().as_ref().is_none_or(may_try) {
            return Ok(false);
        }
        // Forgetting and archiving may take long.
        let Some(mut local) = self.local.try_write_for(BETWEEN_TRIES) else { return Ok(false) };
        *local = None;
        let opened = Local::open(&self.dir, self.options.clone());
        *local = Some(
            opened.map_err(|error| if error.is_lack_of_room() { full(error) } else { error })?,
        );
        tracing::info!("the disk has room again, and the store takes writes");
        Ok(true)
    }
}

impl Local {
    fn is_out_of_room(&self) -> bool {
        self.shared.writer.lock().is_out_of_room
    }

    /// Quotas and limits on a file's size show only in a real write, as far out as the journal's.
    fn has_room(&self, dir: &Path) -> bool {
        let memory = self.shared.log.state.read();
        let (end, size) = (memory.recent.end, memory.recent.size());
        let is_index_due = self.shared.options.is_due(&memory.recent);
        drop(memory);
        let end = self.shared.log.segments.journal().offset(end);
        let needed = if is_index_due { INDEX_ROOM + size * INDEX_ROOM_PER_ENTRY } else { 0 };
        let write = |file: std::fs::File| {
            file.write_all_at(&vec![1; ROOM], end).and_then(|()| file.sync_data())
        };
        rustix::fs::statvfs(dir)
            .is_ok_and(|disk| disk.f_bavail.saturating_mul(disk.f_frsize) >= needed)
            && tempfile::tempfile_in(dir).and_then(write).is_ok()
    }
}

fn full(cause: impl std::fmt::Display) -> Error {
    Error::Unavailable(format!(
        "its disk is full, and it goes on once there is free space ({cause})"
    ))
}

impl Store for Reopening {
    fn is_shared(&self) -> bool {
        false
    }

    fn running(&self) -> Result<(), Error> {
        self.write(Local::running)
    }

    fn tip(&self) -> Result<Option<Tip>, Error> {
        self.read(Local::tip)
    }

    fn append(&self, entries: &[NewEntry], head: &Head) -> Result<(), Error> {
        self.write(|local| local.append(entries, head))
    }

    fn advance_clock(&self, size: u64, time: u64) -> Result<(), Error> {
        self.write(|local| local.advance_clock(size, time))
    }

    fn entries(&self, start: u64, count: usize, max_bytes: usize) -> Result<Vec<Entry>, Error> {
        self.read(|local| local.entries(start, count, max_bytes))
    }

    fn digests(&self, start: u64, count: usize) -> Result<Vec<Hash>, Error> {
        self.read(|local| local.digests(start, count))
    }

    fn find(&self, digests: &[Hash]) -> Result<Vec<Option<u64>>, Error> {
        self.read(|local| local.find(digests))
    }

    fn by_subject(&self, subject: &Hash, start: u64, count: usize) -> Result<Vec<u64>, Error> {
        self.read(|local| local.by_subject(subject, start, count))
    }

    fn nodes(&self, nodes: &[Node]) -> Result<Vec<Hash>, Error> {
        self.read(|local| local.nodes(nodes))
    }

    fn head_covering(&self, size: u64) -> Result<Option<Head>, Error> {
        self.read(|local| local.head_covering(size))
    }

    fn head_at(&self, time: u64) -> Result<Option<Head>, Error> {
        self.read(|local| local.head_at(time))
    }

    fn put_note(&self, topic: &str, key: u64, value: &[u8]) -> Result<(), Error> {
        self.write(|local| local.put_note(topic, key, value))
    }

    fn notes(&self, topic: &str, start: u64, count: usize) -> Result<Vec<(u64, Vec<u8>)>, Error> {
        self.read(|local| local.notes(topic, start, count))
    }

    fn last_note(&self, topic: &str) -> Result<Option<(u64, Vec<u8>)>, Error> {
        self.read(|local| local.last_note(topic))
    }

    fn forget(&self, ranges: &[Range<u64>], choose: Choose) -> Result<u64, Error> {
        self.read(|local| local.forget(ranges, choose))
    }

    fn tend(&self, stays: Stays) -> Result<bool, Error> {
        self.read(|local| local.tend(stays))
    }

    fn check_some(&self) -> Result<bool, Error> {
        self.read(Local::check_some)
    }

    fn condition(&self) -> Condition {
        self.read(|local| Ok(local.condition())).unwrap_or_default()
    }
}
