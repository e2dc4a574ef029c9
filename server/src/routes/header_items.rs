//! Parsing a statement only if its headers have few items.
//!
//! An item is one byte in a request and thirty or more in memory, so bytes alone are no bound.

use ciborium_ll::{Decoder, Header};
use tallylog_scrapi::{Statement, cbor};

use crate::problem::Failure;

/// The tag, the array, the protected header's byte string, the payload and the signature.
const ENVELOPE_ITEMS: usize = 5;

/// `limit` is for the protected and the unprotected header together.
pub(super) fn parse_within(bytes: &[u8], limit: usize) -> Result<Statement, Failure> {
    let most = limit + ENVELOPE_ITEMS;
    if bytes.len() > most {
        let outer = items(bytes).take(most + 1).count();
        // Anything that is no COSE_Sign1 is for the parser to explain.
        let is_string = |item: &&[u8]| matches!(item[0], 0x40..=0x5f);
        let protected = items(bytes).take(3).find(is_string).filter(|_| outer <= most);
        let protected = protected.and_then(|mut item| cbor::take(&mut item, "").ok());
        let protected = protected.and_then(|item| item.into_bytes().ok()).unwrap_or_default();
        if outer + items(&protected).take(most + 1).count() > most {
            cbor::split_off(&mut &*bytes, "the statement")?;
            return Err(Failure::too_large(format!(
                "the statement's headers have more than the limit of {limit} CBOR items"
            )));
        }
    }
    Ok(Statement::parse(bytes)?)
}

/// The bytes from the start of each item on, at any depth. It builds nothing.
fn items(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let start = bytes;
        let header = Decoder::from(&mut bytes).pull().ok()?;
        if let Header::Bytes(Some(length)) | Header::Text(Some(length)) = header {
            bytes = bytes.get(length..).unwrap_or_default();
        }
        Some(start)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A map of `first` and a label 99 whose value is an array of `count` empty byte strings.
    fn header(first: &[u8], count: u8) -> Vec<u8> {
        let pairs = 0xa1 + u8::from(!first.is_empty());
        let label = if first.is_empty() { 98 } else { 99 };
        [&[pairs], first, &[0x18, label, 0x98, count], &vec![0x40; count.into()]].concat()
    }

    #[test]
    fn both_headers_count_however_the_protected_one_is_written() {
        // Besides the byte strings, the protected header has five items and the other three.
        for (protected, unprotected, fits) in
            [(46, 46, true), (47, 46, false), (46, 47, false), (93, 0, false), (0, 93, false)]
        {
            let protected = header(&[0x01, 0x26], protected);
            let whole = cbor::byte_strings([&protected]);
            let chunked =
                [&[0x5f], &cbor::byte_strings(protected.chunks(60))[..], &[0xff]].concat();
            let statement = |protected: &[u8]| {
                [&[0xd2, 0x84], protected, &header(&[], unprotected), &[0x41, 0, 0x41, 0]].concat()
            };
            let status =
                |bytes: &[u8]| parse_within(bytes, 100).err().map(|failure| failure.0.status);
            assert_eq!(status(&statement(&whole)), (!fits).then_some(413));
            assert_eq!(status(&statement(&chunked)), Some(413));
        }
    }
}
