//! Writing: one record, one sync, and only then do readers see it.

use std::path::Path;

use super::Options;
use super::disk::{File, sync_folder};
use super::journal::ACKNOWLEDGED;
use super::read::Log;
use super::record::{Encoder, FIRST_ITEM};
use super::state::Placed;
use crate::tree::{Growth, size_before};
use crate::{Error, Head, NewEntry};

/// The one writer of a journal.
pub(crate) struct Writer {
    acknowledged: File,
    /// The length of the journal, which has zeros after its last record.
    length: u64,
    reserve: usize,
    /// The failure that ended all writing.
    stopped: Option<String>,
}

impl Writer {
    pub fn new(log: &Log, dir: &Path, options: &Options) -> Result<Self, Error> {
        let length = log.state.read().recent.end;
        let acknowledged = File::open(&options.disk, dir.join(ACKNOWLEDGED))?;
        acknowledged.write(0, &log.journal.acknowledgement(length))?;
        sync_folder(&*options.disk, dir)?;
        Ok(Self { acknowledged, length, reserve: options.reserve, stopped: None })
    }

    pub fn append(&mut self, log: &Log, entries: &[NewEntry], head: &Head) -> Result<(), Error> {
        let position = self.expect(log, size_before(entries, head)?, head.time)?;
        let growth = Growth::of(&log.state.read().frontier, entries);
        if !growth.leads_to(head) {
            return Err(Error::Invalid("a head whose root is not that of its entries".into()));
        }
        let (record, positions) = Encoder::new(log.journal.salt, position).batch(entries, head)?;
        let end = self.commit(log, position, record)?;
        let at = Placed { head: position + FIRST_ITEM, entries: positions, end };
        log.state.write().add_batch(entries, head, growth, at);
        Ok(())
    }

    pub fn advance_clock(&mut self, log: &Log, size: u64, time: u64) -> Result<(), Error> {
        self.expect(log, size, time)?;
        if log.state.read().clock < time {
            log.journal.set_clock(time).inspect_err(|error| self.stop(error))?;
            log.state.write().clock = time;
        }
        Ok(())
    }

    pub fn put_note(
        &mut self,
        log: &Log,
        topic: &str,
        key: u64,
        value: &[u8],
    ) -> Result<(), Error> {
        self.running()?;
        let position = log.state.read().recent.end;
        let record = Encoder::new(log.journal.salt, position).note(topic, key, value)?;
        let end = self.commit(log, position, record)?;
        log.state.write().add_note(topic, key, position + FIRST_ITEM, end);
        Ok(())
    }

    /// Ends all writing. A sync that failed cannot be tried again: the system may have dropped the
    /// data, and would report the second sync as a success.
    pub fn stop(&mut self, error: &Error) {
        self.stopped.get_or_insert_with(|| error.to_string());
    }

    pub fn running(&self) -> Result<(), Error> {
        self.stopped.clone().map_or(Ok(()), |cause| Err(Error::Stopped(cause)))
    }

    /// Leaves the files as a clean stop should: no spare zeros, and everything known to be synced.
    pub fn close(&mut self, log: &Log) -> Result<(), Error> {
        self.acknowledged.sync()?;
        log.journal.file.truncate(log.state.read().recent.end)
    }

    /// Where the next record goes, if the log has `size` entries and its clock is not past `time`.
    fn expect(&self, log: &Log, size: u64, time: u64) -> Result<u64, Error> {
        self.running()?;
        let state = log.state.read();
        let as_expected = state.recent.size() == size && state.clock <= time;
        if as_expected { Ok(state.recent.end) } else { Err(Error::Conflict) }
    }

    /// Makes `record` durable, and gives its end.
    fn commit(&mut self, log: &Log, position: u64, mut record: Vec<u8>) -> Result<u64, Error> {
        let end = position + record.len() as u64;
        // Syncing a file that grew also syncs its length, a second trip to the disk. Small records
        // therefore bring along zeros for the next ones to overwrite.
        if end > self.length && record.len() < self.reserve / 8 {
            record.resize(record.len() + self.reserve, 0);
        }
        self.length = self.length.max(position + record.len() as u64);

        let journal = &log.journal;
        // A crash here leaves a torn tail, which the next start drops: nobody was told of it.
        let result = journal.file.write(position, &record).and_then(|()| journal.file.sync());
        // A crash here leaves a whole record, which the next start keeps. From the next line on,
        // damage to that record can no longer be taken for a torn tail.
        let result =
            result.and_then(|()| self.acknowledged.write(0, &journal.acknowledgement(end)));
        result.map(|()| end).inspect_err(|error| self.stop(error))
    }
}

impl Log {
    /// Moves what is recent into the index. Only one thread at a time may do this.
    pub fn catch_up(&self) -> Result<(), Error> {
        let state = self.state.read();
        if state.recent.from == state.recent.end {
            return Ok(());
        }
        let (recent, segments) = (state.recent.clone(), state.segments.clone());
        drop(state);
        let merged = self.index.absorb(&recent, &segments)?;
        self.state.write().forget(&recent, merged);
        Ok(())
    }
}
