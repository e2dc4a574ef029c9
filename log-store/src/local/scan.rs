//! Reading the journal from a record to its end, and telling a torn tail from damage.

use super::journal::{Journal, Window};
use super::record::{self, FRAME, Flaw, Frame, Record};
use crate::Error;

/// What a disk writes whole or not at all.
const SECTOR: u64 = 512;
const READ_AHEAD: usize = 1 << 20;

pub(crate) struct Scan<'a> {
    journal: &'a Journal,
    window: Window<'a>,
    /// Everything before this was synced, so nothing before it can be torn.
    acknowledged: u64,
    /// Where the next record lies.
    pub position: u64,
    /// The number of entries before it.
    pub size: u64,
    /// The entry in which damage was found, if it was in one.
    pub damaged_entry: Option<u64>,
}

impl<'a> Scan<'a> {
    pub fn new(journal: &'a Journal, position: u64, size: u64, acknowledged: u64) -> Self {
        let window = journal.window(READ_AHEAD);
        Self { journal, window, acknowledged, position, size, damaged_entry: None }
    }

    /// The next record; `None` at the end, or at a last write that did not finish.
    pub fn next(&mut self) -> Result<Option<Record>, Error> {
        let (salt, position) = (self.journal.salt, self.position);
        let after_frame = position + FRAME as u64;
        let (flaw, looks_torn, needed) =
            match Frame::parse(salt, position, &self.window.read(position, FRAME)?) {
                Frame::Sound { length, checksum } => {
                    let body = self.window.read(after_frame, length)?;
                    let whole = body.len() == length;
                    let end = after_frame + length as u64;
                    match record::decode(salt, position, &body, self.size) {
                        Ok(record) if whole && salt.checksum(position, &body) == checksum => {
                            self.position = end;
                            if let Record::Batch { head, .. } = &record {
                                self.size = head.size;
                            }
                            return Ok(Some(record));
                        }
                        other => {
                            let flaw = other.err().unwrap_or(Flaw::Record);
                            (flaw, !whole || has_gap(after_frame, &body), end)
                        }
                    }
                }
                Frame::Spoilt => {
                    let blank = is_blank(&self.window.read(after_frame, FRAME)?);
                    (Flaw::Record, blank, after_frame)
                }
                Frame::Absent => (Flaw::Record, true, after_frame),
            };
        // A record is written only once the one before it is synced, so only the last can be torn.
        if position >= self.acknowledged && looks_torn && !self.has_frame_from(after_frame)? {
            return Ok(None);
        }
        Err(self.explain(flaw, needed)?)
    }

    fn has_frame_from(&mut self, mut position: u64) -> Result<bool, Error> {
        let salt = self.journal.salt;
        let tag = record::tag(salt);
        loop {
            let bytes = self.window.read(position, READ_AHEAD)?;
            for frame in bytes.chunks(FRAME) {
                if frame.starts_with(&tag)
                    && matches!(Frame::parse(salt, position, frame), Frame::Sound { .. })
                {
                    return Ok(true);
                }
                position += FRAME as u64;
            }
            if bytes.len() < READ_AHEAD {
                return Ok(false);
            }
        }
    }

    /// The error for a record that should reach to `needed`.
    fn explain(&mut self, flaw: Flaw, needed: u64) -> Result<Error, Error> {
        let (size, position) = (self.size, self.position);
        let ends_early = self.journal.file.length()? < needed
            || (is_blank(&self.window.read(position, SECTOR as usize)?)
                && !self.has_frame_from(position)?);
        let (entry, what) = match flaw {
            Flaw::Entry(place) => (Some(size + place), format!("entry {}", size + place)),
            Flaw::Head => (Some(size), format!("the head of the batch from entry {size}")),
            Flaw::Note => (None, format!("a note written after {size} entries")),
            Flaw::Record => (Some(size), format!("the record that would hold entry {size}")),
        };
        self.damaged_entry = entry;
        if ends_early {
            return Ok(too_short(self.journal, position, self.acknowledged));
        }
        Ok(self.journal.damaged(&what, position))
    }
}

pub(crate) fn too_short(journal: &Journal, end: u64, acknowledged: u64) -> Error {
    Error::Behind(format!(
        "{} ends at byte {end}, but was once synced up to byte {acknowledged}",
        journal.file.path().display()
    ))
}

/// Whether part of a body was never written. Records go where there are zeros, and end in 0xff.
fn has_gap(position: u64, body: &[u8]) -> bool {
    let to_boundary = (position.next_multiple_of(SECTOR) - position) as usize;
    let sectors = body.get(to_boundary..).unwrap_or_default();
    body.last() == Some(&0) || sectors.chunks(SECTOR as usize).any(is_blank)
}

fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| *byte == 0)
}
