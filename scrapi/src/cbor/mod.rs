//! Reading untrusted CBOR within bounds, and writing it in the shortest form.

mod plain;

use ciborium::Value;
use ciborium_ll::{Decoder, Encoder, Header};
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::Error;
use crate::error::malformed;

/// How deep arrays, maps and tags may nest.
pub const MAX_DEPTH: usize = 64;
/// How many items one item may be made of, and a sequence may have. An item takes far more room
/// in memory than in a file, so bytes alone are no bound.
pub const MAX_ITEMS: usize = 1 << 20;

/// Decodes `bytes`, which hold exactly one item. `what` names them in errors.
///
/// # Errors
/// As [`take`], or if they go on after the item.
pub fn decode(mut bytes: &[u8], what: &str) -> Result<Value, Error> {
    let value = take(&mut bytes, what)?;
    match bytes.len() {
        0 => Ok(value),
        extra => Err(malformed!("{what} has {extra} trailing byte(s) after its CBOR item")),
    }
}

/// Decodes the first item of a CBOR sequence, and moves `bytes` past it.
///
/// # Errors
/// If it is not CBOR, nests deeper than [`MAX_DEPTH`] or has more than [`MAX_ITEMS`].
pub fn take(bytes: &mut &[u8], what: &str) -> Result<Value, Error> {
    let is_string = matches!(bytes.first(), Some(0x40..=0x7f));
    if bytes.len() > MAX_ITEMS && !is_string && has_too_many(split_off(&mut &**bytes, what)?) {
        return Err(too_many(what));
    }
    let Some((value, rest)) = plain::read(bytes) else { return read(bytes, what) };
    *bytes = rest;
    Ok(value)
}

/// As [`take`], but gives the item's own bytes and builds nothing in memory.
///
/// # Errors
/// If it is not CBOR, or nests deeper than [`MAX_DEPTH`].
pub fn split_off<'a>(bytes: &mut &'a [u8], what: &str) -> Result<&'a [u8], Error> {
    let whole = *bytes;
    read::<IgnoredAny>(bytes, what)?;
    Ok(&whole[..whole.len() - bytes.len()])
}

fn has_too_many(mut item: &[u8]) -> bool {
    let mut count = 0;
    while item.len() + count > MAX_ITEMS && count <= MAX_ITEMS {
        let Ok(header) = Decoder::from(&mut item).pull() else { break };
        if let Header::Bytes(Some(length)) | Header::Text(Some(length)) = header {
            item = item.get(length..).unwrap_or_default();
        }
        count += usize::from(header != Header::Break);
    }
    count > MAX_ITEMS
}

pub(crate) fn too_many(what: &str) -> Error {
    malformed!("{what} has more than the limit of {MAX_ITEMS} CBOR items")
}

fn read<T: DeserializeOwned>(bytes: &mut &[u8], what: &str) -> Result<T, Error> {
    use ciborium::de::Error as Cause;
    ciborium::de::from_reader_with_recursion_limit(bytes, MAX_DEPTH).map_err(|cause| match cause {
        Cause::Io(_) => malformed!("{what} is not whole CBOR: it ends in the middle of an item"),
        Cause::Syntax(offset) => malformed!("{what} is not valid CBOR at byte {offset}"),
        Cause::Semantic(_, cause) => malformed!("{what} is not valid CBOR: {cause}"),
        Cause::RecursionLimitExceeded => malformed!("{what} nests deeper than {MAX_DEPTH} levels"),
    })
}

/// Encodes a value.
pub fn encode(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).expect("writing to a vector cannot fail");
    bytes
}

/// A CBOR sequence of byte strings.
pub fn byte_strings(items: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let mut out = Writer::default();
    for item in items {
        out.bytes(item.as_ref());
    }
    out.finish()
}

/// Reads what [`byte_strings`] wrote.
///
/// # Errors
/// If `bytes` are anything else.
pub fn parse_byte_strings(mut bytes: &[u8], what: &str) -> Result<Vec<Vec<u8>>, Error> {
    let mut items = Vec::new();
    while !bytes.is_empty() {
        if items.len() == MAX_ITEMS {
            return Err(too_many(what));
        }
        let item = take(&mut bytes, what)?.into_bytes();
        items.push(item.map_err(|_| malformed!("{what} holds an item that is no byte string"))?);
    }
    Ok(items)
}

/// Writes items one by one, without building a [`Value`]: every registration passes through here.
#[derive(Default)]
pub(crate) struct Writer(Vec<u8>);

impl Writer {
    pub fn with_capacity(capacity: usize) -> Self {
        Self(Vec::with_capacity(capacity))
    }

    pub fn int(&mut self, value: i64) -> &mut Self {
        match u64::try_from(value) {
            Ok(value) => self.uint(value),
            Err(_) => self.header(Header::Negative(!value as u64)),
        }
    }

    pub fn uint(&mut self, value: u64) -> &mut Self {
        self.header(Header::Positive(value))
    }

    pub fn bytes(&mut self, value: &[u8]) -> &mut Self {
        self.header(Header::Bytes(Some(value.len()))).raw(value)
    }

    pub fn text(&mut self, value: &str) -> &mut Self {
        self.header(Header::Text(Some(value.len()))).raw(value.as_bytes())
    }

    pub fn array(&mut self, length: usize) -> &mut Self {
        self.header(Header::Array(Some(length)))
    }

    pub fn byte_strings(&mut self, items: &[impl AsRef<[u8]>]) -> &mut Self {
        items.iter().fold(self.array(items.len()), |out, item| out.bytes(item.as_ref()))
    }

    pub fn map(&mut self, length: usize) -> &mut Self {
        self.header(Header::Map(Some(length)))
    }

    pub fn tag(&mut self, tag: u64) -> &mut Self {
        self.header(Header::Tag(tag))
    }

    pub fn null(&mut self) -> &mut Self {
        self.header(Header::Simple(ciborium_ll::simple::NULL))
    }

    pub fn raw(&mut self, encoded: &[u8]) -> &mut Self {
        self.0.extend_from_slice(encoded);
        self
    }

    pub fn position(&self) -> usize {
        self.0.len()
    }

    pub fn finish(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.0)
    }

    fn header(&mut self, header: Header) -> &mut Self {
        Encoder::from(&mut self.0).push(header).expect("writing to a vector cannot fail");
        self
    }
}
