//! The journal: the one file that cannot be made again.
//!
//! Its first page names the format, the next two each hold a copy of the clock, and records follow.
//! Beside it the file `acknowledged` says how far it is known to have been synced.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::codec::{CHECKSUM, Fields, Salt, words};
use super::disk::{Disk, File, exists, replace};
use super::record::{self, ITEM_OVERHEAD};
use crate::Error;

pub(crate) const JOURNAL: &str = "journal";
pub(crate) const ACKNOWLEDGED: &str = "acknowledged";
/// Where the first record lies.
pub(crate) const START: u64 = 3 * PAGE;
pub(crate) const CLOCKS: [u64; 2] = [PAGE, 2 * PAGE];

const MAGIC: [u8; 16] = *b"tallylog journal";
const VERSION: u32 = 1;
const PAGE: u64 = 4096;
/// For what has to be read before the salt is known.
const UNSALTED: Salt = Salt(0);

/// A journal whose format is known.
pub(crate) struct Journal {
    pub file: File,
    pub salt: Salt,
}

impl Journal {
    /// Makes an empty journal.
    pub fn create(disk: &Arc<dyn Disk>, dir: &Path, salt: Salt) -> Result<(), Error> {
        let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes(), &salt.0.to_le_bytes()].concat();
        UNSALTED.seal(0, &mut bytes, 0);
        for position in CLOCKS {
            bytes.resize(position as usize, 0);
            bytes.extend(clock_bytes(salt, position, 0));
        }
        bytes.resize(START as usize, 0);
        replace(disk, &dir.join(JOURNAL), &bytes)
    }

    pub fn new(file: File) -> Result<Self, Error> {
        let path = file.path().display();
        let bytes = file.read(0, MAGIC.len() + 4 + 8 + CHECKSUM)?;
        let mut fields = Fields(&bytes);
        if fields.array() != Some(MAGIC) {
            return Err(Error::Damaged(format!("{path} does not start as a journal does")));
        }
        if let Some(version) = fields.u32().filter(|version| *version != VERSION) {
            return Err(Error::Refused(format!(
                "{path} has format version {version}, and this release reads only version \
                 {VERSION}. Use the release that wrote it, or a later one; nothing was changed"
            )));
        }
        match UNSALTED.unseal(0, &bytes).and(fields.u64()) {
            Some(salt) => Ok(Self { file, salt: Salt(salt) }),
            None => Err(Error::Damaged(format!("the header of {path} fails its checksum"))),
        }
    }

    /// The later of the two copies of the clock; one sound copy is enough.
    pub fn clock(&self) -> Result<u64, Error> {
        let mut clock = None;
        for position in CLOCKS {
            let bytes = self.file.read(position, 8 + CHECKSUM)?;
            clock = clock.max(self.salt.unseal(position, &bytes).and_then(|b| Fields(b).u64()));
        }
        clock.ok_or_else(|| self.damaged("the clock", CLOCKS[0]))
    }

    pub fn set_clock(&self, time: u64) -> Result<(), Error> {
        for position in CLOCKS {
            self.file.write(position, &clock_bytes(self.salt, position, time))?;
        }
        self.file.sync()
    }

    /// How far the journal in `dir` is known to have been synced. A power cut can make this too
    /// little, but nothing makes it too much.
    pub fn acknowledged(&self, dir: &Path) -> Result<Option<u64>, Error> {
        let path = dir.join(ACKNOWLEDGED);
        if !exists(&path)? {
            return Ok(None);
        }
        let bytes = File::read_only(path)?.read(0, 16 + CHECKSUM)?;
        let mut fields = Fields(UNSALTED.unseal(0, &bytes).unwrap_or_default());
        match fields.u64().zip(fields.u64()) {
            Some((salt, end)) if salt == self.salt.0 => Ok(Some(end)),
            Some(_) => Err(Error::Behind(format!(
                "{} is not the journal that {} held before",
                self.file.path().display(),
                dir.display()
            ))),
            None => Ok(None),
        }
    }

    /// What the file `acknowledged` holds once the journal is synced up to `end`.
    pub fn acknowledgement(&self, end: u64) -> Vec<u8> {
        let mut bytes = words([self.salt.0, end]);
        UNSALTED.seal(0, &mut bytes, 0);
        bytes
    }

    /// Reads the one item at `position`.
    pub fn item<T>(
        &self,
        position: u64,
        what: &str,
        parse: fn(&Bytes) -> Option<T>,
    ) -> Result<T, Error> {
        let payload = self.window(0).payload(position)?;
        payload.as_ref().and_then(parse).ok_or_else(|| self.damaged(what, position))
    }

    /// A reader that takes in `ahead` more bytes than it is asked for.
    pub fn window(&self, ahead: usize) -> Window<'_> {
        Window { journal: self, ahead, start: 0, bytes: Bytes::new() }
    }

    pub fn damaged(&self, what: &str, position: u64) -> Error {
        let path = self.file.path().display();
        Error::Damaged(format!("{what}, at byte {position} of {path}, fails its checksum"))
    }
}

fn clock_bytes(salt: Salt, position: u64, time: u64) -> Vec<u8> {
    let mut bytes = words([time]);
    salt.seal(position, &mut bytes, 0);
    bytes
}

/// Reads neighbouring parts of the journal with few system calls.
pub(crate) struct Window<'a> {
    journal: &'a Journal,
    ahead: usize,
    start: u64,
    bytes: Bytes,
}

impl Window<'_> {
    /// Enough for most items, so that their length and the rest come in one read.
    const LEAST: usize = 1024;

    /// `length` bytes, or as many as there are.
    pub fn read(&mut self, position: u64, length: usize) -> Result<Bytes, Error> {
        if position < self.start || position + length as u64 > self.start + self.bytes.len() as u64
        {
            let file = &self.journal.file;
            let mut wanted = (length + self.ahead).max(Self::LEAST);
            if length > 1 << 20 {
                // The length may be a damaged one.
                wanted = wanted.min(file.length()?.saturating_sub(position) as usize);
            }
            (self.start, self.bytes) = (position, file.read(position, wanted)?.into());
        }
        let from = (position - self.start) as usize;
        Ok(self.bytes.slice(from..self.bytes.len().min(from + length)))
    }

    /// The payload of the item at `position`; `None` if it is damaged.
    pub fn payload(&mut self, position: u64) -> Result<Option<Bytes>, Error> {
        let Some(length) = Fields(&self.read(position, 4)?).u32() else { return Ok(None) };
        let bytes = self.read(position, length as usize + ITEM_OVERHEAD)?;
        Ok(record::payload(self.journal.salt, position, &bytes))
    }
}
