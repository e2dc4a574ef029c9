//! Reading neighbouring bytes with few calls.

use std::sync::Arc;

use bytes::Bytes;

use super::codec::{Fields, Salt};
use super::disk::File;
use super::item::ITEM_OVERHEAD;
use super::record;
use crate::Error;

/// A file, or an object in the archive.
pub(crate) trait Readable: Send + Sync {
    /// `length` bytes, or as many as there are.
    fn bytes(&self, position: u64, length: usize) -> Result<Bytes, Error>;
    /// The position after the last byte.
    fn end(&self) -> Result<u64, Error>;
    /// What an operator knows it by.
    fn name(&self) -> String;
}

impl Readable for File {
    fn bytes(&self, position: u64, length: usize) -> Result<Bytes, Error> {
        self.read(position, length).map(Bytes::from)
    }

    fn end(&self) -> Result<u64, Error> {
        self.length()
    }

    fn name(&self) -> String {
        self.path().display().to_string()
    }
}

/// A reader that takes in more bytes than it is asked for.
pub(crate) struct Window {
    source: Arc<dyn Readable>,
    salt: Salt,
    ahead: usize,
    start: u64,
    bytes: Bytes,
}

impl Window {
    /// Enough for most items, so that their length and the rest come in one read.
    const LEAST: usize = 1024;
    /// The longest item in which a flipped bit is sought. The work grows with the square.
    const LONGEST_TO_MEND: usize = 16 << 10;

    pub fn new(source: Arc<dyn Readable>, salt: Salt, ahead: usize) -> Self {
        Self { source, salt, ahead, start: 0, bytes: Bytes::new() }
    }

    /// `length` bytes, or as many as there are.
    pub fn read(&mut self, position: u64, length: usize) -> Result<Bytes, Error> {
        if position < self.start || position + length as u64 > self.start + self.bytes.len() as u64
        {
            let mut wanted = (length + self.ahead).max(Self::LEAST);
            if length > 1 << 20 {
                // The length may be a damaged one.
                wanted = wanted.min(self.source.end()?.saturating_sub(position) as usize);
            }
            (self.start, self.bytes) = (position, self.source.bytes(position, wanted)?);
        }
        let from = (position - self.start) as usize;
        Ok(self.bytes.slice(from..self.bytes.len().min(from + length)))
    }

    /// The payload of the item at `position`; `None` if it is damaged.
    pub fn payload(&mut self, position: u64) -> Result<Option<Bytes>, Error> {
        let Some(length) = Fields(&self.read(position, 4)?).u32() else { return Ok(None) };
        let bytes = self.read(position, length as usize + ITEM_OVERHEAD)?;
        Ok(record::payload(self.salt, position, &bytes))
    }

    /// The payload of the damaged item at `position`, if turning one bit back makes it sound.
    pub fn mended_payload(&mut self, position: u64) -> Result<Option<Bytes>, Error> {
        let mut bytes = self.read(position, Self::LONGEST_TO_MEND)?.to_vec();
        let whole = |bytes: &[u8]| Some(Fields(bytes).u32()? as usize + ITEM_OVERHEAD);
        let bits = 8 * whole(&bytes).filter(|length| *length <= bytes.len()).unwrap_or(4);
        for bit in 0..bits.min(8 * bytes.len()) {
            bytes[bit / 8] ^= 1 << (bit % 8);
            let item = whole(&bytes).and_then(|length| bytes.get(..length));
            if let Some(sound) = item.and_then(|item| self.salt.unseal(position, item)) {
                return Ok(Some(Bytes::copy_from_slice(&sound[4..])));
            }
            bytes[bit / 8] ^= 1 << (bit % 8);
        }
        Ok(None)
    }
}
