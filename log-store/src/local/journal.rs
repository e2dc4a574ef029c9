//! The journal: the file to which records are written. Once sealed, it is a plain segment.
//!
//! Its first page names the format, the next two each hold a copy of the clock, and records follow.
//! Beside it the file `acknowledged` says how far it is known to have been synced.
//!
//! A record's position counts the bytes of all the records before it, in whichever files, and never
//! changes. A journal of version 1 holds the whole log. One of version 2 says where it starts.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::codec::{CHECKSUM, Fields, Salt, words};
use super::disk::{Disk, File, exists, replace};
use super::window::Readable;
use crate::Error;

pub(crate) const JOURNAL: &str = "journal";
pub(crate) const ACKNOWLEDGED: &str = "acknowledged";
/// The position of the log's first record, and where the first record lies in any journal.
pub(crate) const START: u64 = 3 * PAGE;
pub(crate) const CLOCKS: [u64; 2] = [PAGE, 2 * PAGE];

const MAGIC: [u8; 16] = *b"tallylog journal";
const NEWEST_VERSION: u32 = 2;
const LONGEST_HEADER: usize = MAGIC.len() + 4 + 3 * 8 + CHECKSUM;
const PAGE: u64 = 4096;
/// For what has to be read before the salt is known.
const UNSALTED: Salt = Salt(0);

/// A place between two records.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Bound {
    pub position: u64,
    /// The number of entries before it.
    pub size: u64,
}

impl Bound {
    pub const FIRST: Self = Self { position: START, size: 0 };
}

/// A journal whose format is known.
pub(crate) struct Journal {
    pub file: File,
    pub salt: Salt,
    pub start: Bound,
    /// Whether release 1.0 would open it.
    pub is_first_version: bool,
}

impl Journal {
    /// What comes before the records: of version 2 if it has a `start`.
    pub fn header(salt: Salt, start: Option<Bound>, clock: u64) -> Vec<u8> {
        let version = if start.is_some() { NEWEST_VERSION } else { 1 };
        let mut bytes = [&MAGIC[..], &version.to_le_bytes(), &salt.0.to_le_bytes()].concat();
        bytes.extend(words(start.iter().flat_map(|start| [start.position, start.size])));
        UNSALTED.seal(0, &mut bytes, 0);
        for position in CLOCKS {
            bytes.resize(position as usize, 0);
            bytes.extend(clock_bytes(salt, position, clock));
        }
        bytes.resize(START as usize, 0);
        bytes
    }

    /// Makes an empty journal, in place of any other.
    pub fn create(disk: &Arc<dyn Disk>, dir: &Path, header: &[u8]) -> Result<(), Error> {
        replace(disk, &dir.join(JOURNAL), header)
    }

    pub fn new(file: File) -> Result<Self, Error> {
        let bytes = file.read(0, LONGEST_HEADER)?;
        let (salt, start) = parse_header(&bytes, file.path())?;
        let (is_first_version, start) = (start.is_none(), start.unwrap_or(Bound::FIRST));
        Ok(Self { file, salt, start, is_first_version })
    }

    /// For a file whose header is not needed, or cannot be read.
    pub fn assumed(file: File, salt: Salt, start: Bound) -> Self {
        Self { file, salt, start, is_first_version: false }
    }

    /// The salt and start in a header that has one flipped bit.
    pub fn mended_header(file: &File) -> Result<Option<(Salt, Bound)>, Error> {
        let bytes = file.read(0, LONGEST_HEADER)?;
        Ok((0..8 * bytes.len()).find_map(|bit| {
            let mut bytes = bytes.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            let (salt, start) = parse_header(&bytes, file.path()).ok()?;
            Some((salt, start.unwrap_or(Bound::FIRST)))
        }))
    }

    /// Where in the file the byte with this position lies.
    pub fn offset(&self, position: u64) -> u64 {
        position - self.start.position + START
    }

    pub fn write(&self, position: u64, bytes: &[u8]) -> Result<(), Error> {
        self.file.write(self.offset(position), bytes)
    }

    pub fn truncate(&self, end: u64) -> Result<(), Error> {
        self.file.truncate(self.offset(end))
    }

    /// The later of the two copies of the clock; one sound copy is enough.
    pub fn clock(&self) -> Result<u64, Error> {
        let mut clock = None;
        for position in CLOCKS {
            let bytes = self.file.read(position, 8 + CHECKSUM)?;
            clock = clock.max(self.salt.unseal(position, &bytes).and_then(|b| Fields(b).u64()));
        }
        let damaged = || format!("the clock in {} fails its checksum", self.name());
        clock.ok_or_else(|| Error::Damaged(damaged()))
    }

    pub fn set_clock(&self, time: u64) -> Result<(), Error> {
        for position in CLOCKS {
            self.file.write(position, &clock_bytes(self.salt, position, time))?;
        }
        self.file.sync()
    }
}

impl Readable for Journal {
    fn bytes(&self, position: u64, length: usize) -> Result<Bytes, Error> {
        self.file.bytes(self.offset(position), length)
    }

    fn end(&self) -> Result<u64, Error> {
        Ok(self.file.length()?.saturating_sub(START) + self.start.position)
    }

    fn name(&self) -> String {
        self.file.name()
    }
}

/// The salt of the store in `dir` and how far it is known to have been synced. A power cut can make
/// this too little, but nothing makes it too much.
pub(crate) fn mark(dir: &Path) -> Result<Option<(Salt, u64)>, Error> {
    let path = dir.join(ACKNOWLEDGED);
    if !exists(&path)? {
        return Ok(None);
    }
    let bytes = File::read_only(path)?.read(0, 16 + CHECKSUM)?;
    let mut fields = Fields(UNSALTED.unseal(0, &bytes).unwrap_or_default());
    Ok(fields.u64().map(Salt).zip(fields.u64()))
}

/// The [`mark`], which must be of the journal with this salt.
pub(crate) fn acknowledged(dir: &Path, salt: Salt) -> Result<Option<u64>, Error> {
    match mark(dir)? {
        Some((found, _)) if found != salt => Err(Error::Behind(format!(
            "{} is not the journal that {} held before",
            dir.join(JOURNAL).display(),
            dir.display()
        ))),
        mark => Ok(mark.map(|(_, end)| end)),
    }
}

/// What the file `acknowledged` holds once the journal is synced up to `end`.
pub(crate) fn acknowledgement(salt: Salt, end: u64) -> Vec<u8> {
    let mut bytes = words([salt.0, end]);
    UNSALTED.seal(0, &mut bytes, 0);
    bytes
}

fn parse_header(bytes: &[u8], path: &Path) -> Result<(Salt, Option<Bound>), Error> {
    let (path, mut fields) = (path.display(), Fields(bytes));
    if fields.array() != Some(MAGIC) {
        return Err(Error::Damaged(format!("{path} does not start as a journal does")));
    }
    let version = fields.u32().unwrap_or(1);
    if !(1..=NEWEST_VERSION).contains(&version) {
        return Err(Error::Refused(format!(
            "{path} has format version {version}, and this release reads only up to version \
             {NEWEST_VERSION}. Use the release that wrote it, or a later one; nothing was changed"
        )));
    }
    let mut parse = || {
        let salt = Salt(fields.u64()?);
        let start = match version {
            1 => None,
            _ => Some(Bound { position: fields.u64()?, size: fields.u64()? }),
        };
        let length = bytes.len() - fields.0.len() + CHECKSUM;
        UNSALTED.unseal(0, bytes.get(..length)?).map(|_| (salt, start))
    };
    parse().ok_or_else(|| Error::Damaged(format!("the header of {path} fails its checksum")))
}

fn clock_bytes(salt: Salt, position: u64, time: u64) -> Vec<u8> {
    let mut bytes = words([time]);
    salt.seal(position, &mut bytes, 0);
    bytes
}
