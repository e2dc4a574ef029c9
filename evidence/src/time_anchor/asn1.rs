//! Walking DER in place.
//!
//! Real tokens hold sets that are out of DER order, and their signatures cover the bytes as sent.
//! So nothing here sorts or encodes again, as a typed decoder would.

use der::asn1::{AnyRef, ObjectIdentifier};
use der::{Decode, Reader, SliceReader};

use super::Error;

pub const INTEGER: u8 = 0x02;
pub const OCTET_STRING: u8 = 0x04;
pub const OID: u8 = 0x06;
pub const GENERALIZED_TIME: u8 = 0x18;
pub const SEQUENCE: u8 = 0x30;
pub const SET: u8 = 0x31;
/// A constructed `[0]`; add to it for `[1]` and on.
pub const TAGGED: u8 = 0xa0;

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
    /// The fields of the sequence that is all of `der`.
    pub fn of(der: &'a [u8]) -> Result<Self, Error> {
        let mut outer = Self(der);
        let fields = outer.enter(SEQUENCE)?;
        outer.end().map(|()| fields)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn end(self) -> Result<(), Error> {
        match self.0.len() {
            0 => Ok(()),
            extra => Err(Error(format!("bad DER: {extra} byte(s) follow the last field"))),
        }
    }

    pub fn any(&mut self) -> Result<Element<'a>, Error> {
        let whole = SliceReader::new(self.0)?.tlv_bytes()?;
        self.0 = &self.0[whole.len()..];
        Ok(Element { whole, contents: AnyRef::from_der(whole)?.value() })
    }

    pub fn optional(&mut self, tag: u8) -> Result<Option<Element<'a>>, Error> {
        (self.0.first() == Some(&tag)).then(|| self.any()).transpose()
    }

    pub fn take(&mut self, tag: u8) -> Result<Element<'a>, Error> {
        self.optional(tag)?.ok_or_else(|| Error(format!("bad DER: expected tag {tag:#04x}")))
    }

    pub fn enter(&mut self, tag: u8) -> Result<Self, Error> {
        Ok(Self(self.take(tag)?.contents))
    }

    pub fn oid(&mut self) -> Result<ObjectIdentifier, Error> {
        Ok(ObjectIdentifier::from_der(self.take(OID)?.whole)?)
    }

    /// The identifier of an AlgorithmIdentifier.
    pub fn algorithm(&mut self) -> Result<ObjectIdentifier, Error> {
        self.enter(SEQUENCE)?.oid()
    }
}

impl From<der::Error> for Error {
    fn from(cause: der::Error) -> Self {
        Self(format!("bad DER: {}", cause.kind()))
    }
}
