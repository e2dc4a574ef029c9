//! Walking BER in place.
//!
//! Real tokens hold sets that are out of DER order, and their signatures cover the bytes as sent.
//! So nothing here sorts or encodes again, as a typed decoder would. CMS also allows lengths that
//! are indefinite or longer than needed, and octet strings in pieces (RFC 5652 section 2).

use der::asn1::ObjectIdentifier;

use super::Error;

pub const BOOLEAN: u8 = 0x01;
pub const INTEGER: u8 = 0x02;
pub const OCTET_STRING: u8 = 0x04;
pub const OID: u8 = 0x06;
pub const GENERALIZED_TIME: u8 = 0x18;
pub const SEQUENCE: u8 = 0x30;
pub const SET: u8 = 0x31;
/// A constructed `[0]`; add to it for `[1]` and on.
pub const TAGGED: u8 = 0xa0;

const CONSTRUCTED: u8 = 0x20;
const END_OF_CONTENTS: [u8; 2] = [0, 0];
/// How deep indefinite lengths, or the pieces of a string, may nest.
const MAX_DEPTH: u8 = 24;

/// The elements that remain of a sequence or a set.
#[derive(Clone, Copy)]
pub struct Fields<'a>(pub &'a [u8]);

/// One element.
#[derive(Clone, Copy)]
pub struct Element<'a> {
    /// With its tag and length.
    pub whole: &'a [u8],
    pub contents: &'a [u8],
}

impl<'a> Fields<'a> {
    /// The fields of the sequence that is all of `encoded`.
    pub fn of(encoded: &'a [u8]) -> Result<Self, Error> {
        let mut outer = Self(encoded);
        let fields = outer.enter(SEQUENCE)?;
        outer.end().map(|()| fields)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn end(self) -> Result<(), Error> {
        match self.0.len() {
            0 => Ok(()),
            extra => Err(bad(format_args!("{extra} byte(s) follow the last field"))),
        }
    }

    pub fn any(&mut self) -> Result<Element<'a>, Error> {
        self.next(MAX_DEPTH)
    }

    pub fn optional(&mut self, tag: u8) -> Result<Option<Element<'a>>, Error> {
        (self.0.first() == Some(&tag)).then(|| self.any()).transpose()
    }

    pub fn take(&mut self, tag: u8) -> Result<Element<'a>, Error> {
        let name = match tag {
            INTEGER => "an integer",
            OCTET_STRING => "an octet string",
            OID => "an object identifier",
            GENERALIZED_TIME => "a time",
            SEQUENCE => "a sequence",
            SET => "a set",
            _ => "a tagged field",
        };
        self.optional(tag)?.ok_or_else(|| bad(format_args!("{name} is missing")))
    }

    pub fn enter(&mut self, tag: u8) -> Result<Self, Error> {
        Ok(Self(self.take(tag)?.contents))
    }

    /// The value of an octet string, with its pieces joined.
    pub fn octets(&mut self) -> Result<Vec<u8>, Error> {
        let mut joined = Vec::new();
        self.join_octets(&mut joined, MAX_DEPTH).map(|()| joined)
    }

    pub fn oid(&mut self) -> Result<ObjectIdentifier, Error> {
        ObjectIdentifier::from_bytes(self.take(OID)?.contents)
            .map_err(|_| bad("an object identifier cannot be read"))
    }

    /// The identifier of an AlgorithmIdentifier.
    pub fn algorithm(&mut self) -> Result<ObjectIdentifier, Error> {
        self.enter(SEQUENCE)?.oid()
    }

    /// X.690 section 8.1.
    fn next(&mut self, depth: u8) -> Result<Element<'a>, Error> {
        let cut_short = || bad("it ends in the middle of a field");
        let (&[tag, first], rest) = self.0.split_first_chunk().ok_or_else(cut_short)?;
        let (contents, after) = match first {
            _ if tag == 0 || tag & 0x1f == 0x1f => return Err(bad("a field has an unknown tag")),
            0x80 if tag & CONSTRUCTED == 0 => return Err(bad("a plain value has no length")),
            0x80 => {
                let (mut inner, depth) = (Self(rest), deeper(depth)?);
                while !inner.0.starts_with(&END_OF_CONTENTS) {
                    inner.next(depth)?;
                }
                (&rest[..rest.len() - inner.0.len()], &inner.0[END_OF_CONTENTS.len()..])
            }
            0..0x80 => rest.split_at_checked(first.into()).ok_or_else(cut_short)?,
            _ => {
                let split = rest.split_at_checked((first & 0x7f).into());
                let (digits, rest) = split.ok_or_else(cut_short)?;
                let add =
                    |sum: usize, digit: &u8| Some(sum.checked_mul(256)? | usize::from(*digit));
                let length = digits.iter().try_fold(0, add);
                length.and_then(|length| rest.split_at_checked(length)).ok_or_else(cut_short)?
            }
        };
        let whole = &self.0[..self.0.len() - after.len()];
        self.0 = after;
        Ok(Element { whole, contents })
    }

    fn join_octets(&mut self, joined: &mut Vec<u8>, depth: u8) -> Result<(), Error> {
        let Some(pieces) = self.optional(OCTET_STRING | CONSTRUCTED)? else {
            joined.extend(self.take(OCTET_STRING)?.contents);
            return Ok(());
        };
        let mut pieces = Self(pieces.contents);
        while !pieces.is_empty() {
            pieces.join_octets(joined, deeper(depth)?)?;
        }
        Ok(())
    }
}

fn deeper(depth: u8) -> Result<u8, Error> {
    depth.checked_sub(1).ok_or_else(|| bad(format_args!("it nests deeper than {MAX_DEPTH}")))
}

fn bad(cause: impl std::fmt::Display) -> Error {
    Error(format!("bad DER or BER: {cause}"))
}

impl From<der::Error> for Error {
    fn from(cause: der::Error) -> Self {
        bad(cause.kind())
    }
}
