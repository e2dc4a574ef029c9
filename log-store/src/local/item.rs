//! A head, an entry or a note, apart from the file in which it lies.
//!
//! ```text
//! head      = size:8 time:8 root:32 signed
//! entry     = subject:16 length:4 annex statement
//! forgotten = digest[..16] 0xffffffff digest[16..] stub
//! note      = key:8 length:4 topic value
//! ```

use bytes::Bytes;
use tallylog_merkle::Hash;

use super::codec::{CHECKSUM, Fields};
use crate::backend::Note;
use crate::tree::{digest, is_stub, shorten, widen};
use crate::{Entry, Error, Head, NewEntry};

/// The bytes before a body. Records start at multiples of this, so a frame lies in one sector.
pub(crate) const FRAME: usize = 16;
/// Where a record's first item starts.
pub(crate) const FIRST_ITEM: u64 = FRAME as u64 + 1;
/// The bytes of an item besides its payload.
pub(crate) const ITEM_OVERHEAD: usize = 4 + CHECKSUM;

const FORGOTTEN: [u8; 4] = [0xff; 4];

/// The first two are also the kinds of records, each named for its first item.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Head = 1,
    Note = 2,
    Entry = 3,
}

impl Kind {
    pub fn of(byte: u8) -> Option<Self> {
        [Self::Head, Self::Note, Self::Entry].into_iter().find(|kind| *kind as u8 == byte)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Item {
    pub kind: Kind,
    pub position: u64,
    /// The length that the payload had in the journal, which decides the next item's position.
    pub length: u32,
    pub payload: Bytes,
}

/// The first part of a record that cannot be read.
#[derive(Clone, Copy)]
pub(crate) enum Flaw {
    Record,
    Head,
    Note,
    /// The entry with this index.
    Entry(u64),
}

/// The items of one record, each of which parses.
pub(crate) struct Items(Vec<Item>);

/// What a record holds.
pub(crate) enum Record {
    Batch { head: Head, entries: Vec<NewEntry>, positions: Vec<u64> },
    Note(Note),
}

impl Item {
    pub fn new(kind: Kind, position: u64, payload: Bytes) -> Self {
        Self { kind, position, length: payload.len() as u32, payload }
    }

    /// The position of the next item in its record.
    pub fn end(&self) -> u64 {
        self.position + u64::from(self.length) + ITEM_OVERHEAD as u64
    }

    pub fn head(&self) -> Option<Head> {
        let mut fields = Fields(&self.payload);
        let (size, time, root) = (fields.u64()?, fields.u64()?, fields.array()?);
        Some(Head { size, time, root, signed: Bytes::copy_from_slice(fields.0) })
    }

    pub fn note(&self) -> Option<Note> {
        let mut fields = Fields(&self.payload);
        let key = fields.u64()?;
        let topic = str::from_utf8(fields.counted()?).ok()?.to_owned();
        Some(Note { topic, key, value: fields.0.to_vec() })
    }

    pub fn is_forgotten(&self) -> bool {
        self.kind == Kind::Entry && self.payload.get(16..20) == Some(&FORGOTTEN)
    }

    pub fn entry(&self) -> Option<Entry> {
        let payload = &self.payload;
        if self.is_forgotten() {
            let annex = payload.slice_ref(payload.get(36..)?);
            return Some(Entry { statement: Bytes::new(), annex });
        }
        let mut fields = Fields(payload.get(16..)?);
        let annex = payload.slice_ref(fields.counted()?);
        Some(Entry { statement: payload.slice_ref(fields.0), annex })
    }

    /// The subject of an entry that is not forgotten.
    pub fn subject(&self) -> Option<Hash> {
        self.payload.first_chunk().filter(|_| !self.is_forgotten()).map(widen)
    }

    /// The entry with its digest, which this computes.
    pub fn new_entry(&self) -> Option<NewEntry> {
        let entry = self.entry()?;
        let digest = match self.is_forgotten() {
            true => [&self.payload[..16], &self.payload[20..36]].concat().try_into().ok()?,
            false => digest(&entry.statement),
        };
        Some(NewEntry { entry, digest, subject: self.subject().unwrap_or_default() })
    }

    /// Leaves only the digest of this entry, and `stub`.
    pub fn forget(&mut self, stub: &[u8]) {
        if let Some(NewEntry { digest, .. }) = self.new_entry() {
            self.payload = [&digest[..16], &FORGOTTEN, &digest[16..], stub].concat().into();
        }
    }
}

/// Gives `take` the parts of an entry's payload.
pub(crate) fn encode_entry<T>(new: &NewEntry, take: impl FnOnce(&[&[u8]]) -> T) -> T {
    let NewEntry { entry: Entry { statement, annex }, digest, subject } = new;
    if is_stub(new) {
        return take(&[&digest[..16], &FORGOTTEN, &digest[16..], annex]);
    }
    take(&[&shorten(subject), &(annex.len() as u32).to_le_bytes(), annex, statement])
}

impl Items {
    /// Puts together the record at `position`, in a log that held `size` entries before it. `fetch`
    /// is given an item's position, and its index if it is an entry.
    pub fn gather(
        position: u64,
        size: u64,
        mut fetch: impl FnMut(u64, Option<u64>) -> Result<Option<Item>, Error>,
    ) -> Result<Result<Self, Flaw>, Error> {
        let Some(first) = fetch(position + FIRST_ITEM, None)? else { return Ok(Err(Flaw::Record)) };
        let end = match (first.kind, first.head()) {
            (Kind::Head, Some(head)) if head.size > size => head.size,
            (Kind::Note, _) if first.note().is_some() => size,
            (Kind::Note, _) => return Ok(Err(Flaw::Note)),
            _ => return Ok(Err(Flaw::Head)),
        };
        let mut items = vec![first];
        for index in size..end {
            match fetch(items[items.len() - 1].end(), Some(index))? {
                Some(item) if item.kind == Kind::Entry && item.entry().is_some() => {
                    items.push(item)
                }
                _ => return Ok(Err(Flaw::Entry(index))),
            }
        }
        Ok(Ok(Self(items)))
    }

    pub fn all(&self) -> &[Item] {
        &self.0
    }

    pub fn entries(&mut self) -> &mut [Item] {
        &mut self.0[1..]
    }

    pub fn count(&self) -> u64 {
        self.0.len() as u64 - 1
    }

    /// The position of the next record.
    pub fn end(&self) -> u64 {
        (self.0[self.0.len() - 1].end() + 1).next_multiple_of(FRAME as u64)
    }

    pub fn record(&self) -> Record {
        let (first, rest, parsed) = (&self.0[0], &self.0[1..], "gathered items parse");
        if first.kind == Kind::Note {
            return Record::Note(first.note().expect(parsed));
        }
        Record::Batch {
            head: first.head().expect(parsed),
            entries: rest.iter().map(|item| item.new_entry().expect(parsed)).collect(),
            positions: rest.iter().map(|item| item.position).collect(),
        }
    }
}
