//! Reading records in order, and telling a torn tail from damage.

use super::item::{FRAME, Flaw, Item, Items, Kind};
use super::journal::Bound;
use super::record::{self, Frame};
use super::segment::{Cursor, Segment, Way};
use super::segments::{Reader, Segments};
use super::window::Window;
use crate::Error;

/// What a disk writes whole or not at all.
const SECTOR: u64 = 512;
pub(crate) const READ_AHEAD: usize = 1 << 20;

pub(crate) struct Scan<'a> {
    reader: Reader<'a>,
    /// Everything before this was synced, so nothing before it can be torn.
    acknowledged: u64,
    /// Where the next record lies.
    pub at: Bound,
    /// The entry in which damage was found, if it was in one.
    pub damaged_entry: Option<u64>,
}

impl<'a> Scan<'a> {
    pub fn new(segments: &'a Segments, at: Bound, acknowledged: u64) -> Self {
        Self { reader: segments.reader(READ_AHEAD), acknowledged, at, damaged_entry: None }
    }

    /// The next record; `None` at the end, or at a last write that did not finish.
    pub fn next(&mut self) -> Result<Option<Items>, Error> {
        let at = self.at;
        self.damaged_entry = Some(at.size);
        let items = self.reader.with(at.position, |cursor| {
            cursor.record(at, self.acknowledged)?.map_err(|(error, entry)| {
                self.damaged_entry = entry;
                error
            })
        })?;
        self.damaged_entry = None;
        Ok(items.inspect(|items| self.at = at.after(items)))
    }
}

impl Bound {
    /// The end of the record that starts here.
    pub fn after(self, items: &Items) -> Self {
        Self { position: items.end(), size: self.size + items.count() }
    }
}

/// An error about damage, and the entry in which it is.
type Damage = (Error, Option<u64>);

impl Cursor {
    /// As [`Scan::next`], in one segment.
    pub fn record(
        &mut self,
        at: Bound,
        acknowledged: u64,
    ) -> Result<Result<Option<Items>, Damage>, Error> {
        if let Way::Plain(window) = &mut self.way {
            let acknowledged = self.segment.end.map_or(acknowledged, |end| end.position);
            return Plain { segment: &self.segment, window, at }.record(acknowledged);
        }
        let gathered = Items::gather(at.position, at.size, |position, index| {
            self.item(position, index.is_some())
        })?;
        Ok(match (gathered, self.has_met_damage()) {
            (Ok(items), false) => Ok(Some(items)),
            (Ok(_), true) => Err((self.segment.damaged("a head or an entry", at.position), None)),
            (Err(flaw), _) => Err(damage(&self.segment, flaw, at)),
        })
    }
}

/// Visits each record of a sealed segment.
pub(crate) fn each_record(
    segment: &std::sync::Arc<Segment>,
    mut visit: impl FnMut(Bound, Items) -> Result<(), Error>,
) -> Result<(), Error> {
    let (mut cursor, mut at) = (segment.cursor(READ_AHEAD), segment.start);
    while segment.positions().contains(&at.position) {
        let Some(items) = cursor.record(at, 0)?.map_err(|(error, _)| error)? else { break };
        let start = at;
        at = start.after(&items);
        visit(start, items)?;
    }
    match segment.end {
        Some(end) if end == at => Ok(()),
        _ => Err(Error::Damaged(format!("{} does not end where the next starts", segment.name()))),
    }
}

/// The record at one place of a plain segment.
struct Plain<'a> {
    segment: &'a Segment,
    window: &'a mut Window,
    at: Bound,
}

impl Plain<'_> {
    fn record(&mut self, acknowledged: u64) -> Result<Result<Option<Items>, Damage>, Error> {
        let (salt, position) = (self.segment.salt, self.at.position);
        let after_frame = position + FRAME as u64;
        let (flaw, looks_torn, needed) =
            match Frame::parse(salt, position, &self.window.read(position, FRAME)?) {
                Frame::Sound { length, checksum } => {
                    let body = self.window.read(after_frame, length)?;
                    let (whole, end) = (body.len() == length, after_frame + length as u64);
                    let kind = body.first().copied().and_then(Kind::of);
                    let gathered = Items::gather(position, self.at.size, |at, index| {
                        let rest = body.slice(body.len().min((at - after_frame) as usize)..);
                        let kind = index.map_or(kind, |_| Some(Kind::Entry));
                        let found = kind.zip(record::payload(salt, at, &rest));
                        Ok(found.map(|(kind, payload)| Item::new(kind, at, payload)))
                    })?;
                    let is_sound = whole && salt.checksum(position, &body) == checksum;
                    let flaw = match (gathered, kind) {
                        (Ok(items), _) if is_sound && items.end() == end => {
                            return Ok(Ok(Some(items)));
                        }
                        (Ok(_), _) => Flaw::Record,
                        (Err(Flaw::Record), Some(Kind::Head)) => Flaw::Head,
                        (Err(Flaw::Record), Some(Kind::Note)) => Flaw::Note,
                        (Err(flaw), _) => flaw,
                    };
                    let offset = after_frame - self.segment.start.position;
                    (flaw, !whole || has_gap(offset, &body), end)
                }
                Frame::Spoilt => {
                    let blank = is_blank(&self.window.read(after_frame, FRAME)?);
                    (Flaw::Record, blank, after_frame)
                }
                Frame::Absent => (Flaw::Record, true, after_frame),
            };
        // A record is written only once the one before it is synced, so only the last can be torn.
        if position >= acknowledged && looks_torn && !self.has_frame_from(after_frame)? {
            return Ok(Ok(None));
        }
        let ends_early = self.segment.reach()? < needed
            || (is_blank(&self.window.read(position, SECTOR as usize)?)
                && !self.has_frame_from(position)?);
        let (error, entry) = damage(self.segment, flaw, self.at);
        Ok(Err(match self.segment.end {
            None if ends_early => (too_short(&self.segment.name(), position, acknowledged), entry),
            _ => (error, entry),
        }))
    }

    fn has_frame_from(&mut self, mut position: u64) -> Result<bool, Error> {
        let salt = self.segment.salt;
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
}

impl Flaw {
    /// What it is in the record that starts `at`, and the entry that it concerns.
    pub fn describe(self, at: Bound) -> (String, Option<u64>) {
        let size = at.size;
        match self {
            Self::Entry(index) => (format!("entry {index}"), Some(index)),
            Self::Head => (format!("the head of the batch from entry {size}"), Some(size)),
            Self::Note => (format!("a note written after {size} entries"), None),
            Self::Record => (format!("the record that would hold entry {size}"), Some(size)),
        }
    }
}

fn damage(segment: &Segment, flaw: Flaw, at: Bound) -> Damage {
    let (what, entry) = flaw.describe(at);
    (segment.damaged(&what, at.position), entry)
}

pub(crate) fn too_short(journal: &str, end: u64, acknowledged: u64) -> Error {
    Error::Behind(format!(
        "{journal} ends at byte {end} of the log, which was once synced up to byte {acknowledged}"
    ))
}

/// Whether part of a body was never written. Records go where there are zeros, and end in 0xff.
/// `offset` counts from the file's first record, which starts a sector.
fn has_gap(offset: u64, body: &[u8]) -> bool {
    let to_boundary = (offset.next_multiple_of(SECTOR) - offset) as usize;
    let sectors = body.get(to_boundary..).unwrap_or_default();
    body.last() == Some(&0) || sectors.chunks(SECTOR as usize).any(is_blank)
}

fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| *byte == 0)
}
