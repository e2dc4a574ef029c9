//! The COSE_Sign1 envelope (RFC 9052 section 4.2) that statements, heads and receipts share.

use std::collections::BTreeMap;
use std::fmt;

use ciborium::Value;
use ciborium_ll::{Decoder, Header};

use crate::cbor::{self, Writer};
use crate::error::malformed;
use crate::text::quoted;
use crate::{Algorithm, Error};

pub const TAG: u64 = 18;

pub const ALG: i64 = 1;
pub const CRIT: i64 = 2;
pub const CONTENT_TYPE: i64 = 3;
pub const KID: i64 = 4;
pub const CWT_CLAIMS: i64 = 15;
pub const X5CHAIN: i64 = 33;
pub const X5T: i64 = 34;
pub const PAYLOAD_HASH_ALG: i64 = 258;
pub const RECEIPTS: i64 = 394;
pub const VDS: i64 = 395;
pub const PROOFS: i64 = 396;

pub const ISS: i64 = 1;
pub const SUB: i64 = 2;
pub const IAT: i64 = 6;

/// What `crit` may name. 258 to 260 describe a hash envelope, which is logged as it is.
const UNDERSTOOD: [i64; 10] =
    [ALG, CONTENT_TYPE, KID, CWT_CLAIMS, X5CHAIN, X5T, PAYLOAD_HASH_ALG, 259, 260, VDS];

pub struct Sign1 {
    pub protected_bytes: Vec<u8>,
    pub protected: Labels,
    pub unprotected: Labels,
    pub payload: Option<Vec<u8>>,
    pub signature: Vec<u8>,
}

impl Sign1 {
    pub fn parse(bytes: &[u8], what: &str) -> Result<Self, Error> {
        let expected = "a COSE_Sign1, which is a CBOR array of four items under tag 18";
        match bytes.first() {
            None => return Err(malformed!("{what} is empty; expected {expected}")),
            Some(b'{' | b'[') => return Err(malformed!("{what} looks like JSON, not {expected}")),
            Some(_) => {}
        }
        let value = match cbor::decode(bytes, what)? {
            Value::Tag(TAG, inner) => *inner,
            Value::Tag(tag, _) => return Err(malformed!("{what} has tag {tag}, not {expected}")),
            untagged => untagged,
        };
        let items = value.into_array().ok().and_then(|items| <[Value; 4]>::try_from(items).ok());
        let [protected, unprotected, payload, signature] =
            items.ok_or_else(|| malformed!("{what} is not {expected}"))?;
        let part = |value: Value, name: &str| {
            value.into_bytes().map_err(|_| malformed!("the {name} of {what} is no byte string"))
        };
        let protected_bytes = part(protected, "protected header")?;
        let protected = match protected_bytes.as_slice() {
            [] => Value::Map(Vec::new()),
            bytes => cbor::decode(bytes, "the protected header")?,
        };
        let sign1 = Self {
            protected: Labels::new(protected, "the protected header")?,
            unprotected: Labels::new(unprotected, "the unprotected header")?,
            protected_bytes,
            payload: if payload.is_null() && is_detached(bytes) {
                None
            } else {
                Some(part(payload, "payload")?)
            },
            signature: part(signature, "signature")?,
        };
        sign1.check_labels()?;
        Ok(sign1)
    }

    pub fn algorithm(&mut self) -> Result<Algorithm, Error> {
        let found = match self.protected.take(ALG) {
            None => "no alg (1)".to_owned(),
            Some(Value::Text(name)) => format!("alg {}, where a number is needed", quoted(&name)),
            Some(Value::Integer(id)) => match Algorithm::from_id(id.into()) {
                Some(algorithm) => return Ok(algorithm),
                None => format!("alg {}", i128::from(id)),
            },
            Some(_) => "an alg (1) that is no number".to_owned(),
        };
        Err(Error::Algorithm(format!(
            "the protected header has {found}; use ES256 (-7), ES384 (-35), ES512 (-36), \
             EdDSA (-8), PS256 (-37), PS384 (-38) or PS512 (-39)"
        )))
    }

    pub fn claims(&mut self) -> Result<Labels, Error> {
        let claims = self.protected.take(CWT_CLAIMS).unwrap_or(Value::Map(Vec::new()));
        Labels::new(claims, "the CWT claims header (15)")
    }

    fn check_labels(&self) -> Result<(), Error> {
        if let Some(label) = self.unprotected.0.keys().find(|l| self.protected.0.contains_key(l)) {
            return Err(malformed!("duplicate label {label}: it is protected and unprotected"));
        }
        if self.unprotected.0.contains_key(&CRIT.into()) {
            return Err(malformed!("crit (2) must be in the protected header"));
        }
        let Some(crit) = self.protected.0.get(&CRIT.into()) else { return Ok(()) };
        let labels = crit.as_array().filter(|labels| !labels.is_empty());
        for label in labels.ok_or_else(|| malformed!("crit (2) must be an array of labels"))? {
            let label = Label::new(label.clone(), "crit (2)")?;
            if !UNDERSTOOD.iter().any(|known| label == (*known).into()) {
                return Err(malformed!("crit (2) names header {label}, which is not understood"));
            }
            if !self.protected.0.contains_key(&label) {
                return Err(malformed!("crit (2) names header {label}, which is not protected"));
            }
        }
        Ok(())
    }
}

/// Whether a whole message's payload is nil. The decoder reads `undefined` as nil too.
fn is_detached(message: &[u8]) -> bool {
    let mut outer = Decoder::from(message);
    while let Ok(Header::Tag(_)) = outer.pull() {}
    let mut items = &message[outer.offset()..];
    (0..3).map(|_| cbor::split_off(&mut items, "")).last() == Some(Ok(&[0xf6]))
}

/// The bytes that a signature covers.
pub fn to_be_signed(protected: &[u8], payload: &[u8]) -> Vec<u8> {
    let mut out = Writer::with_capacity(protected.len() + payload.len() + 32);
    out.array(4).text("Signature1").bytes(protected).bytes(&[]).bytes(payload).finish()
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Label {
    Int(i128),
    Text(String),
}

impl Label {
    fn new(value: Value, what: &str) -> Result<Self, Error> {
        match value {
            Value::Integer(label) => Ok(Self::Int(label.into())),
            Value::Text(label) => Ok(Self::Text(label)),
            _ => Err(malformed!("{what} has a label that is neither an integer nor text")),
        }
    }
}

impl From<i64> for Label {
    fn from(label: i64) -> Self {
        Self::Int(label.into())
    }
}

impl From<&str> for Label {
    fn from(label: &str) -> Self {
        Self::Text(label.to_owned())
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Int(label) => write!(f, "{label}"),
            Self::Text(label) => f.write_str(&quoted(label)),
        }
    }
}

/// A map in which no label repeats. Reading a value takes it out; `name` is for errors.
pub struct Labels(BTreeMap<Label, Value>);

impl Labels {
    pub fn new(map: Value, what: &str) -> Result<Self, Error> {
        let mut labels = BTreeMap::new();
        for (label, value) in map.into_map().map_err(|_| malformed!("{what} is not a map"))? {
            let label = Label::new(label, what)?;
            if labels.contains_key(&label) {
                return Err(malformed!("{what} has a duplicate label {label}"));
            }
            labels.insert(label, value);
        }
        Ok(Self(labels))
    }

    pub fn take(&mut self, label: impl Into<Label>) -> Option<Value> {
        self.0.remove(&label.into())
    }

    /// A text label that has not been read.
    pub fn unread_name(&self) -> Option<&Label> {
        self.0.keys().find(|label| matches!(label, Label::Text(_)))
    }

    pub fn text(&mut self, label: impl Into<Label>, name: &str) -> Result<Option<String>, Error> {
        self.take(label)
            .map(Value::into_text)
            .transpose()
            .map_err(|_| malformed!("{name} must be text"))
    }

    pub fn bytes(&mut self, label: impl Into<Label>, name: &str) -> Result<Option<Vec<u8>>, Error> {
        let bytes = self.take(label).map(Value::into_bytes).transpose();
        bytes.map_err(|_| malformed!("{name} must be a byte string"))
    }

    pub fn uint(&mut self, label: impl Into<Label>, name: &str) -> Result<Option<u64>, Error> {
        self.take(label).map(|value| uint(&value, name)).transpose()
    }

    /// An array of byte strings, or a lone one. Absent is empty.
    pub fn byte_strings(
        &mut self,
        label: impl Into<Label>,
        name: &str,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let items = match self.take(label) {
            Some(Value::Array(items)) => items,
            other => other.into_iter().collect(),
        };
        let items: Result<_, _> = items.into_iter().map(Value::into_bytes).collect();
        items.map_err(|_| malformed!("{name} must hold only byte strings"))
    }
}

pub fn uint(value: &Value, name: &str) -> Result<u64, Error> {
    let number = value.as_integer().and_then(|number| number.try_into().ok());
    number.ok_or_else(|| malformed!("{name} must be an unsigned integer"))
}
