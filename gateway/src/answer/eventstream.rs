//! Amazon's `application/vnd.amazon.eventstream`.
//!
//! ```text
//! total length | headers' length | CRC-32 of those two | headers | JSON | CRC-32 of all before
//! ```

use super::document::{Document, Fault, Take};

const PRELUDE: usize = 12;
/// Amazon's own limit on a payload and on its headers.
const MAX_FRAME: usize = (24 << 20) + (128 << 10) + PRELUDE + 4;

#[derive(Default)]
pub struct Frames(Vec<u8>);

impl Frames {
    pub fn is_between_frames(&self) -> bool {
        self.0.is_empty()
    }

    pub fn push(&mut self, mut bytes: &[u8], take: Take<'_>) -> Result<(), Fault> {
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at((self.length()? - self.0.len()).min(bytes.len()));
            self.0.extend_from_slice(now);
            bytes = later;
            if self.0.len() == self.length()? {
                read(&std::mem::take(&mut self.0), take).ok_or(Fault::Unreadable)??;
            }
        }
        Ok(())
    }

    /// The frame's, or the prelude's until that is whole.
    fn length(&self) -> Result<usize, Fault> {
        let Some(prelude) = self.0.get(..PRELUDE) else { return Ok(PRELUDE) };
        match checked(prelude).and_then(number) {
            Some(length) if length > MAX_FRAME => Err(Fault::TooLarge),
            Some(length) if length >= PRELUDE + 4 => Ok(length),
            _ => Err(Fault::Unreadable),
        }
    }
}

fn read(frame: &[u8], take: Take<'_>) -> Option<Result<(), Fault>> {
    let (headers, payload) = checked(frame)?[PRELUDE..].split_at_checked(number(&frame[4..])?)?;
    let text = match header(headers, b":message-type")? {
        b"event" => str::from_utf8(payload).ok()?,
        _ => r#"{"error": "exception"}"#,
    };
    Some(take(Document::whole(text)))
}

fn header<'a>(mut headers: &'a [u8], wanted: &[u8]) -> Option<&'a [u8]> {
    loop {
        let (name, rest) = headers.get(1..)?.split_at_checked(headers[0].into())?;
        let (length, rest) = match rest.split_first()? {
            (0 | 1, rest) => (0, rest),
            (kind @ 2..=5, rest) => (1 << (kind - 2), rest),
            (6 | 7, [high, low, rest @ ..]) => (u16::from_be_bytes([*high, *low]).into(), rest),
            (8, rest) => (8, rest),
            (9, rest) => (16, rest),
            _ => return None,
        };
        let value;
        (value, headers) = rest.split_at_checked(length)?;
        if name == wanted {
            return Some(value);
        }
    }
}

/// What comes before a checksum, if that is right.
fn checked(bytes: &[u8]) -> Option<&[u8]> {
    let (content, checksum) = bytes.split_last_chunk()?;
    (crc32fast::hash(content) == u32::from_be_bytes(*checksum)).then_some(content)
}

fn number(bytes: &[u8]) -> Option<usize> {
    u32::from_be_bytes(*bytes.first_chunk()?).try_into().ok()
}
