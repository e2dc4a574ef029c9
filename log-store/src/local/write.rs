//! Writing: one write, one sync, and only then do readers see it.

use std::path::{Path, PathBuf};

use tallylog_merkle::Frontier;

use super::disk::{File, make_folder, sync_folder};
use super::item::FIRST_ITEM;
use super::journal::{ACKNOWLEDGED, Bound, JOURNAL, Journal, acknowledgement};
use super::memory::Placed;
use super::read::Log;
use super::record::Encoder;
use super::segments::{SEGMENTS, path_of};
use super::{Options, hold};
use crate::backend::held;
use crate::tree::{Growth, size_before};
use crate::{Error, Head, NewEntry};

const READ_ONLY: &str = "it was opened read-only";

/// The one writer of a journal.
pub(crate) struct Writer {
    dir: PathBuf,
    options: Options,
    acknowledged: File,
    /// The position at which the journal ends. It has zeros after its last record.
    length: u64,
    /// The failure that ended all writing.
    stopped: Option<String>,
    /// Whether that failure was a full disk.
    pub is_out_of_room: bool,
    pub hold: Option<String>,
}

/// Records that are checked and encoded, but not yet written.
pub(crate) struct Draft<'a> {
    log: &'a Log,
    position: u64,
    bytes: Vec<u8>,
    frontier: Frontier,
    clock: u64,
    changes: Vec<Change<'a>>,
}

enum Change<'a> {
    Batch(&'a [NewEntry], &'a Head, Growth, Placed),
    Note { topic: &'a str, key: u64, position: u64, end: u64 },
}

impl Writer {
    pub fn new(log: &Log, dir: &Path, options: &Options) -> Result<Self, Error> {
        let length = log.state.read().recent.end;
        let acknowledged = File::open(&options.disk, dir.join(ACKNOWLEDGED))?;
        let mut hold = hold::read(dir)?;
        if options.settings.read_only {
            hold = hold.or(Some(READ_ONLY.into()));
        } else {
            acknowledged.write(0, &acknowledgement(log.segments.salt, length))?;
            sync_folder(&*options.disk, dir)?;
        }
        let (dir, options) = (dir.to_owned(), options.clone());
        Ok(Self { dir, options, acknowledged, length, stopped: None, is_out_of_room: false, hold })
    }

    /// Makes the records durable, and then shows them to readers.
    pub fn commit(&mut self, draft: Draft) -> Result<(), Error> {
        let Draft { log, position, bytes, changes, .. } = draft;
        let (mut journal, end) = (log.segments.journal(), position + bytes.len() as u64);
        if position - journal.start.position >= self.options.settings.segment_bytes {
            self.seal(log)?;
            journal = log.segments.journal();
        }

        // A crash here leaves a torn tail, which the next start drops: nobody was told of it.
        let synced = self.write(&journal, position, bytes).and_then(|()| journal.file.sync());
        synced.inspect_err(|error| self.stop(error))?;

        // A crash here leaves a whole record, which the next start keeps. After this write, damage
        // to that record can no longer be taken for a torn tail.
        let marked = self.acknowledged.write(0, &acknowledgement(journal.salt, end));
        marked.inspect_err(|error| self.stop(error))?;

        let mut state = log.state.write();
        for change in changes {
            match change {
                Change::Batch(entries, head, growth, at) => {
                    state.add_batch(entries, head, growth, at)
                }
                Change::Note { topic, key, position, end } => {
                    state.add_note(topic, key, position, end)
                }
            }
        }
        Ok(())
    }

    /// Makes the journal a segment, and goes on with an empty one of the newest version.
    pub fn seal(&mut self, log: &Log) -> Result<(), Error> {
        self.replace_journal(log).inspect_err(|error| self.stop(error))
    }

    fn replace_journal(&mut self, log: &Log) -> Result<(), Error> {
        let (disk, journal, state) = (&self.options.disk, log.segments.journal(), log.state.read());
        let (end, clock) =
            (Bound { position: state.recent.end, size: state.recent.size() }, state.clock);
        drop(state);
        if end != journal.start {
            journal.truncate(end.position)?;
            journal.file.sync()?;

            // A crash here leaves a second name of the journal, which the next start removes.
            let name = path_of(&self.dir, journal.start);
            make_folder(&self.dir.join(SEGMENTS))?;
            disk.link(&self.dir.join(JOURNAL), &name).map_err(Error::io("make", &name))?;
            log.segments.sync(&**disk)?;
            sync_folder(&**disk, &self.dir)?;
        }

        // One rename makes that name a segment's. From here on, release 1.0 refuses the store.
        Journal::create(disk, &self.dir, &Journal::header(journal.salt, Some(end), clock))?;
        log.segments.follow(Journal::new(File::open(disk, self.dir.join(JOURNAL))?)?);
        self.length = end.position;
        Ok(())
    }

    /// Syncing a file that grew also syncs its length, a second trip to the disk. Small records
    /// therefore bring along zeros for the next ones to overwrite, if there is room.
    fn write(&mut self, journal: &Journal, position: u64, mut bytes: Vec<u8>) -> Result<(), Error> {
        let (length, reserve) = (bytes.len(), self.options.reserve);
        if position + length as u64 > self.length && length < reserve / 8 {
            bytes.resize(length + reserve, 0);
        }
        self.length = self.length.max(position + bytes.len() as u64);
        match journal.write(position, &bytes) {
            Err(error) if bytes.len() > length && error.is_lack_of_room_or_rights() => {
                journal.write(position, &bytes[..length])
            }
            result => result,
        }
    }

    /// Moves the clock to `time`, unless it is there or past it.
    pub fn raise_clock(&mut self, log: &Log, time: u64) -> Result<(), Error> {
        if log.state.read().clock < time {
            log.segments.journal().set_clock(time).inspect_err(|error| self.stop(error))?;
            log.state.write().clock = time;
        }
        Ok(())
    }

    pub fn set_hold(&mut self, reason: Option<&str>) -> Result<(), Error> {
        hold::write(&self.options.disk, &self.dir, reason).inspect_err(|error| self.stop(error))?;
        self.hold = reason.map(str::to_owned);
        Ok(())
    }

    /// Ends all writing. A sync that failed cannot be tried again: the system may have dropped the
    /// data, and would report the second sync as a success.
    pub fn stop(&mut self, error: &Error) {
        if self.stopped.is_none() {
            (self.stopped, self.is_out_of_room) =
                (Some(error.to_string()), error.is_lack_of_room());
        }
    }

    pub fn running(&self) -> Result<(), Error> {
        self.stopped.clone().map_or(Ok(()), |cause| Err(Error::Stopped(cause)))
    }

    /// Fails unless the store's hold is `hold`.
    pub fn expect_hold(&self, hold: Option<&str>) -> Result<(), Error> {
        match self.hold.as_deref() {
            found if found == hold => Ok(()),
            Some(reason) => Err(held(reason)),
            None => Err(Error::Conflict),
        }
    }

    /// Makes the mark outlast a power cut.
    pub fn sync_mark(&self) -> Result<(), Error> {
        self.acknowledged.sync()
    }
}

impl<'a> Draft<'a> {
    /// The caller must hold the writer from now until the commit.
    pub fn new(log: &'a Log) -> Self {
        let state = log.state.read();
        let (position, frontier, clock) = (state.recent.end, state.frontier.clone(), state.clock);
        Self { log, position, bytes: Vec::new(), frontier, clock, changes: Vec::new() }
    }

    /// Fails unless the log has `size` entries and its clock is not past `time`.
    pub fn expect(&self, size: u64, time: u64) -> Result<(), Error> {
        if self.frontier.size() == size && self.clock <= time {
            Ok(())
        } else {
            Err(Error::Conflict)
        }
    }

    pub fn batch(&mut self, entries: &'a [NewEntry], head: &'a Head) -> Result<(), Error> {
        self.expect(size_before(entries, head)?, head.time)?;
        let growth = Growth::of(&self.frontier, entries);
        if !growth.leads_to(head) {
            return Err(Error::Invalid("a head whose root is not that of its entries".into()));
        }
        let position = self.end();
        let positions = self.encoder().batch(entries, head)?;
        let at = Placed { head: position + FIRST_ITEM, entries: positions, end: self.end() };
        (self.frontier, self.clock) = (growth.frontier.clone(), head.time);
        self.changes.push(Change::Batch(entries, head, growth, at));
        Ok(())
    }

    pub fn note(&mut self, topic: &'a str, key: u64, value: &[u8]) -> Result<(), Error> {
        let position = self.end() + FIRST_ITEM;
        self.encoder().note(topic, key, value)?;
        self.changes.push(Change::Note { topic, key, position, end: self.end() });
        Ok(())
    }

    fn encoder(&mut self) -> Encoder<'_> {
        Encoder::new(self.log.segments.salt, self.position, &mut self.bytes)
    }

    fn end(&self) -> u64 {
        self.position + self.bytes.len() as u64
    }
}

impl Log {
    /// Moves what is recent into the index.
    pub fn catch_up(&self) -> Result<(), Error> {
        let _alone = self.indexing.lock();
        let state = self.state.read();
        if state.recent.from == state.recent.end {
            return Ok(());
        }
        let (recent, runs) = (state.recent.clone(), state.runs.clone());
        drop(state);
        let merged = self.index.absorb(&recent, &runs)?;
        self.state.write().let_go(&recent, merged);
        Ok(())
    }
}
