//! Cutting JSON documents out of bytes that come in pieces, in bounded memory.
//!
//! A very long string, such as an image, is hashed as it passes, and only its start is kept.

use tallylog_evidence::refusal::ContentHash;
use tallylog_recorder::{Hasher, Hashing};

use crate::encoding::from_base64;
use crate::json::{Json, unescape};

/// The longest string that is kept whole. No model writes that much text in one answer.
pub const LONG_STRING: usize = 1 << 20;
/// What is kept of a longer one, for rules to read.
const KEPT_START: usize = 4 << 10;
/// The most that is kept of one document.
pub const MAX_DOCUMENT: usize = 64 << 20;
/// A stream does not hold on to more than this between its events.
const IDLE_CAPACITY: usize = 4 << 10;

/// Why the rest of an answer cannot be read.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    Unreadable,
    TooLarge,
}

/// One whole object or array, which may yet be invalid.
pub struct Document<'a> {
    pub text: &'a str,
    shortened: &'a [Shortened],
}

/// The hashes of a string of which only the start was kept.
pub struct Shortened {
    /// Where its first quotation mark is.
    at: usize,
    pub as_text: ContentHash,
    pub as_base64: Option<ContentHash>,
}

pub type Take<'a> = &'a mut dyn FnMut(Document<'_>) -> Result<(), Fault>;

pub struct Splitter {
    hasher: Hasher,
    kept: Vec<u8>,
    depth: usize,
    /// Where the content of the string that is being read starts.
    string: Option<usize>,
    is_escaped: bool,
    long: Option<Box<LongString>>,
    shortened: Vec<Shortened>,
}

struct LongString {
    /// Where the part that is not yet hashed starts.
    unhashed: usize,
    as_text: Hashing,
    /// With the digits that do not yet make a group of four.
    as_base64: Option<(Hashing, Vec<u8>)>,
}

impl<'a> Document<'a> {
    pub fn whole(text: &'a str) -> Self {
        Self { text, shortened: &[] }
    }

    /// The hashes of a string in this document, if it was shortened.
    pub fn shortened(&self, string: Json<'_>) -> Option<&'a Shortened> {
        let at = string.source().as_ptr().addr().checked_sub(self.text.as_ptr().addr())?;
        self.shortened.iter().find(|shortened| shortened.at == at)
    }
}

impl Splitter {
    pub fn new(hasher: Hasher) -> Self {
        let (kept, shortened) = Default::default();
        Self { hasher, kept, depth: 0, string: None, is_escaped: false, long: None, shortened }
    }

    pub fn is_between_documents(&self) -> bool {
        self.depth == 0
    }

    /// Reads documents with only white space between them.
    pub fn push(&mut self, mut bytes: &[u8], take: Take<'_>) -> Result<(), Fault> {
        while !bytes.is_empty() {
            bytes = self.push_one(bytes, take)?;
        }
        Ok(())
    }

    /// Reads up to the end of one document, and returns the rest.
    pub fn push_one<'b>(&mut self, mut bytes: &'b [u8], take: Take<'_>) -> Result<&'b [u8], Fault> {
        if self.depth == 0 {
            bytes = bytes.trim_ascii_start();
            match bytes.first() {
                None => return Ok(bytes),
                Some(b'{' | b'[') => {}
                Some(_) => return Err(Fault::Unreadable),
            }
        }
        while !bytes.is_empty() {
            let used = match self.string {
                Some(start) => self.read_string(start, bytes)?,
                None => self.read_structure(bytes),
            };
            bytes = &bytes[used..];
            if self.kept.len() > MAX_DOCUMENT {
                return Err(Fault::TooLarge);
            }
            if self.depth == 0 {
                self.hand_over(take)?;
                break;
            }
        }
        Ok(bytes)
    }

    fn read_structure(&mut self, bytes: &[u8]) -> usize {
        let mark = bytes.iter().position(|byte| matches!(byte, b'"' | b'{' | b'[' | b'}' | b']'));
        let used = mark.map_or(bytes.len(), |at| at + 1);
        self.kept.extend_from_slice(&bytes[..used]);
        match mark.map(|at| bytes[at]) {
            Some(b'"') => self.string = Some(self.kept.len()),
            Some(b'{' | b'[') => self.depth += 1,
            Some(_) => self.depth -= 1,
            None => {}
        }
        used
    }

    fn read_string(&mut self, start: usize, bytes: &[u8]) -> Result<usize, Fault> {
        let skipped = usize::from(std::mem::take(&mut self.is_escaped));
        let mark = memchr::memchr2(b'"', b'\\', &bytes[skipped..]).map(|at| at + skipped);
        let used = mark.map_or(bytes.len(), |at| at + 1);
        let has_ended = mark.is_some_and(|at| bytes[at] == b'"');
        self.is_escaped = mark.is_some() && !has_ended;
        self.kept.extend_from_slice(&bytes[..used - usize::from(has_ended)]);
        if self.kept.len() - start > LONG_STRING || has_ended && self.long.is_some() {
            self.shorten(start, has_ended)?;
        }
        if has_ended {
            self.kept.push(b'"');
            self.string = None;
        }
        Ok(used)
    }

    /// Hashes what has come of a long string, and drops it.
    fn shorten(&mut self, start: usize, has_ended: bool) -> Result<(), Fault> {
        let is_first = self.long.is_none();
        let mut long = self.long.take().unwrap_or_else(|| {
            let as_base64 = Some((self.hasher.start(), Vec::new()));
            LongString { unhashed: start, as_text: self.hasher.start(), as_base64 }.into()
        });
        let raw = &self.kept[long.unhashed..];
        let whole = if has_ended { raw.len() } else { whole_escapes(raw) };
        let text = unescape(&[b"\"", &raw[..whole], b"\""].concat()).ok_or(Fault::Unreadable)?;
        long.update(&text, has_ended);
        let end = long.unhashed + whole;
        if is_first {
            long.unhashed += whole_escapes(&raw[..KEPT_START]);
        }
        self.kept.drain(long.unhashed..end);
        if has_ended {
            let as_base64 = long.as_base64.map(|(hashing, _)| hashing.finish());
            let as_text = long.as_text.finish();
            self.shortened.push(Shortened { at: start - 1, as_text, as_base64 });
        } else {
            self.long = Some(long);
        }
        Ok(())
    }

    fn hand_over(&mut self, take: Take<'_>) -> Result<(), Fault> {
        // Clients read on past bytes that are no UTF-8, and shortening may have split a character.
        let mut checked = 0;
        while let Err(error) = str::from_utf8(&self.kept[checked..]) {
            checked += error.valid_up_to();
            self.kept[checked] = b'?';
        }
        let text = str::from_utf8(&self.kept).map_err(|_| Fault::Unreadable)?;
        take(Document { text, shortened: &self.shortened })?;
        self.shortened.clear();
        self.kept.clear();
        self.kept.shrink_to(IDLE_CAPACITY);
        Ok(())
    }
}

impl LongString {
    fn update(&mut self, text: &[u8], is_last: bool) {
        self.as_text.update(text);
        self.as_base64 = self.as_base64.take().and_then(|(mut hashing, mut digits)| {
            digits.extend_from_slice(text);
            let groups = if is_last { digits.len() } else { digits.len() / 4 * 4 };
            hashing.update(&from_base64(&digits[..groups])?);
            Some((hashing, digits[groups..].to_vec()))
        });
    }
}

/// How much of a string's content splits no escape and no surrogate pair.
fn whole_escapes(raw: &[u8]) -> usize {
    let mut from = 0;
    while let Some(at) = memchr::memchr(b'\\', &raw[from..]).map(|at| from + at) {
        let (length, needed) = match raw[at + 1..] {
            [b'u', b'd' | b'D', b'8' | b'9' | b'a' | b'b' | b'A' | b'B', ..] => (6, 12),
            [b'u', ..] => (6, 6),
            _ => (2, 2),
        };
        if at + needed > raw.len() {
            return at;
        }
        from = at + length;
    }
    raw.len()
}
