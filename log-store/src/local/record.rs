//! The bytes of a journal record.
//!
//! ```text
//! record = tag:4 length:4 body-checksum:4 frame-checksum:4 body
//! body   = kind:1 item… 0xff…      at least one 0xff, up to a multiple of 16
//! item   = length:4 payload checksum:4
//! batch  = (size:8 time:8 root:32 signed) then, for each entry, (subject:16 length:4 annex statement)
//! note   = (key:8 length:4 topic value)
//! ```
//!
//! Items have checksums of their own so that one can be read without the rest of its record.

use bytes::Bytes;

use super::codec::{CHECKSUM, Fields, Salt};
use crate::backend::Note;
use crate::tree::{digest, shorten, widen};
use crate::{Entry, Error, Head, NewEntry};

/// The bytes before a body. Records start at multiples of this, so a frame lies in one sector.
pub(crate) const FRAME: usize = 16;
/// Where a record's first item starts.
pub(crate) const FIRST_ITEM: u64 = FRAME as u64 + 1;
/// The bytes of an item besides its payload.
pub(crate) const ITEM_OVERHEAD: usize = 4 + CHECKSUM;

const BATCH: u8 = 1;
const NOTE: u8 = 2;
const FILLER: u8 = 0xff;

/// What a record holds.
pub(crate) enum Record {
    Batch { head: Head, entries: Vec<NewEntry>, positions: Vec<u64> },
    Note(Note),
}

/// Adds one record to bytes that are to lie at a known position.
pub(crate) struct Encoder<'a> {
    salt: Salt,
    /// The position of `out`.
    base: u64,
    out: &'a mut Vec<u8>,
    /// Where in `out` the record starts.
    start: usize,
}

impl<'a> Encoder<'a> {
    pub fn new(salt: Salt, base: u64, out: &'a mut Vec<u8>) -> Self {
        let start = out.len();
        out.extend([0; FRAME]);
        Self { salt, base, out, start }
    }

    /// Gives the position of each entry.
    pub fn batch(mut self, entries: &[NewEntry], head: &Head) -> Result<Vec<u64>, Error> {
        let sizes =
            entries.iter().map(|new| new.entry.statement.len() + new.entry.annex.len() + 32);
        self.out.reserve(sizes.sum::<usize>() + head.signed.len() + 96);
        self.out.push(BATCH);
        self.item(&[&head.size.to_le_bytes(), &head.time.to_le_bytes(), &head.root, &head.signed]);
        let positions = entries.iter().map(|NewEntry { entry, subject, .. }| {
            let annex_length = (entry.annex.len() as u32).to_le_bytes();
            self.item(&[&shorten(subject), &annex_length, &entry.annex, &entry.statement])
        });
        let positions = positions.collect();
        self.finish().map(|()| positions)
    }

    pub fn note(mut self, topic: &str, key: u64, value: &[u8]) -> Result<(), Error> {
        self.out.push(NOTE);
        let topic_length = (topic.len() as u32).to_le_bytes();
        self.item(&[&key.to_le_bytes(), &topic_length, topic.as_bytes(), value]);
        self.finish()
    }

    fn item(&mut self, parts: &[&[u8]]) -> u64 {
        let from = self.out.len();
        let position = self.base + from as u64;
        let length: usize = parts.iter().map(|part| part.len()).sum();
        self.out.extend((length as u32).to_le_bytes());
        for part in parts {
            self.out.extend_from_slice(part);
        }
        self.salt.seal(position, self.out, from);
        position
    }

    fn finish(self) -> Result<(), Error> {
        let position = self.base + self.start as u64;
        self.out.resize((self.out.len() + 1).next_multiple_of(FRAME), FILLER);
        let (frame, body) = self.out[self.start..].split_at_mut(FRAME);
        let length = u32::try_from(body.len())
            .map_err(|_| Error::Invalid("a batch or note of 4 GiB or more".into()))?;
        let mut fields = tag(self.salt).to_vec();
        fields.extend(length.to_le_bytes());
        fields.extend(self.salt.checksum(position, body).to_le_bytes());
        self.salt.seal(position, &mut fields, 4);
        frame.copy_from_slice(&fields);
        Ok(())
    }
}

/// What the first bytes of a record turn out to be.
pub(crate) enum Frame {
    Sound {
        length: usize,
        checksum: u32,
    },
    /// Either the tag or the checksum is right, so a frame was once here.
    Spoilt,
    Absent,
}

impl Frame {
    pub fn parse(salt: Salt, position: u64, bytes: &[u8]) -> Self {
        let Some((found, sealed)) = bytes.split_first_chunk() else { return Self::Absent };
        let fields = salt.unseal(position, sealed).map(Fields);
        let fields = fields.and_then(|mut fields| Some((fields.u32()?, fields.u32()?)));
        match (*found == tag(salt), fields) {
            (true, Some((length, checksum))) => Self::Sound { length: length as usize, checksum },
            (false, None | Some((0, _))) => Self::Absent,
            _ => Self::Spoilt,
        }
    }
}

/// The start of every frame in one journal; never zeros.
pub(crate) fn tag(salt: Salt) -> [u8; 4] {
    ((salt.0 >> 32) as u32 | 1).to_le_bytes()
}

/// The first part of a body that cannot be read.
pub(crate) enum Flaw {
    Record,
    Head,
    Note,
    /// The entry at this place within its batch.
    Entry(u64),
}

/// Reads the body of the record at `position`, in a log that held `size` entries before it.
pub(crate) fn decode(salt: Salt, position: u64, body: &Bytes, size: u64) -> Result<Record, Flaw> {
    let mut offset = 1;
    let mut next = || {
        let position = position + (FRAME + offset) as u64;
        let payload = payload(salt, position, &body.slice(offset..))?;
        offset += payload.len() + ITEM_OVERHEAD;
        Some((position, payload))
    };
    match body.first() {
        Some(&NOTE) => next().and_then(|(_, item)| note(&item)).map(Record::Note).ok_or(Flaw::Note),
        Some(&BATCH) => {
            let head = next().and_then(|(_, item)| head(&item)).filter(|head| head.size > size);
            let head = head.ok_or(Flaw::Head)?;
            let (mut entries, mut positions) = (Vec::new(), Vec::new());
            for place in 0..head.size - size {
                let (position, item) = next().ok_or(Flaw::Entry(place))?;
                let (subject, entry) = entry(&item).ok_or(Flaw::Entry(place))?;
                let digest = digest(&entry.statement);
                entries.push(NewEntry { entry, digest, subject });
                positions.push(position);
            }
            Ok(Record::Batch { head, entries, positions })
        }
        _ => Err(Flaw::Record),
    }
}

/// The payload of the item with which `bytes` start, if it is all there and passes its checksum.
pub(crate) fn payload(salt: Salt, position: u64, bytes: &Bytes) -> Option<Bytes> {
    let length = Fields(bytes).u32()? as usize;
    salt.unseal(position, bytes.get(..length + ITEM_OVERHEAD)?)?;
    Some(bytes.slice(4..4 + length))
}

pub(crate) fn head(payload: &Bytes) -> Option<Head> {
    let mut fields = Fields(payload);
    let (size, time, root) = (fields.u64()?, fields.u64()?, fields.array()?);
    Some(Head { size, time, root, signed: Bytes::copy_from_slice(fields.0) })
}

/// An entry and its subject.
pub(crate) fn entry(payload: &Bytes) -> Option<(tallylog_merkle::Hash, Entry)> {
    let mut fields = Fields(payload);
    let subject = widen(&fields.array()?);
    let annex = payload.slice_ref(fields.counted()?);
    Some((subject, Entry { statement: payload.slice_ref(fields.0), annex }))
}

pub(crate) fn note(payload: &Bytes) -> Option<Note> {
    let mut fields = Fields(payload);
    let key = fields.u64()?;
    let topic = str::from_utf8(fields.counted()?).ok()?.to_owned();
    Some(Note { topic, key, value: fields.0.to_vec() })
}
