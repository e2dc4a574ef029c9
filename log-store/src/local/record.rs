//! The bytes of a journal record.
//!
//! ```text
//! record = tag:4 length:4 body-checksum:4 frame-checksum:4 body
//! body   = kind:1 item… 0xff…      at least one 0xff, up to a multiple of 16
//! item   = length:4 payload checksum:4
//! ```
//!
//! A batch is a head and then its entries. A note is a record by itself.
//!
//! Items have checksums of their own so that one can be read without the rest of its record.

use bytes::Bytes;

use super::codec::{Fields, Salt};
use super::item::{FRAME, ITEM_OVERHEAD, Kind, encode_entry};
use crate::{Error, Head, NewEntry};

const FILLER: u8 = 0xff;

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
        self.out.push(Kind::Head as u8);
        self.item(&[&head.size.to_le_bytes(), &head.time.to_le_bytes(), &head.root, &head.signed]);
        let positions = entries.iter().map(|new| encode_entry(new, |parts| self.item(parts)));
        let positions = positions.collect();
        self.finish().map(|()| positions)
    }

    pub fn note(mut self, topic: &str, key: u64, value: &[u8]) -> Result<(), Error> {
        self.out.push(Kind::Note as u8);
        let topic_length = (topic.len() as u32).to_le_bytes();
        self.item(&[&key.to_le_bytes(), &topic_length, topic.as_bytes(), value]);
        self.finish()
    }

    fn item(&mut self, parts: &[&[u8]]) -> u64 {
        push_item(self.salt, self.base, self.out, parts)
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

/// Adds an item to bytes that are to lie at `base`, and gives where it will lie.
pub(crate) fn push_item(salt: Salt, base: u64, out: &mut Vec<u8>, parts: &[&[u8]]) -> u64 {
    let from = out.len();
    let position = base + from as u64;
    let length: usize = parts.iter().map(|part| part.len()).sum();
    out.extend((length as u32).to_le_bytes());
    for part in parts {
        out.extend_from_slice(part);
    }
    salt.seal(position, out, from);
    position
}

/// The payload of the item with which `bytes` start, if it is all there and passes its checksum.
pub(crate) fn payload(salt: Salt, position: u64, bytes: &Bytes) -> Option<Bytes> {
    let length = Fields(bytes).u32()? as usize;
    salt.unseal(position, bytes.get(..length + ITEM_OVERHEAD)?)?;
    Some(bytes.slice(4..4 + length))
}
