//! A signed size and root, in either of the forms that a log signs.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};

use super::Checkpoint;
use crate::error::malformed;
use crate::{Error, Hash, SignedHead, Statement};

/// A COSE head or a checkpoint. Its signature has not been checked: see
/// [`PinnedLog`](super::PinnedLog).
///
/// In JSON it is `{"cose": base64}` or `{"checkpoint": note}`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TreeHead {
    /// A head, which may have come from a receipt.
    Cose(#[serde(with = "cose")] SignedHead),
    /// A checkpoint.
    Checkpoint(Checkpoint),
}

impl TreeHead {
    /// Reads a head, a receipt, a checkpoint, or a transparent statement. Of a statement's
    /// receipts it takes the last one from `origin`, or else the last that carries a head.
    ///
    /// # Errors
    /// If the bytes are none of these.
    pub fn parse(bytes: &[u8], origin: Option<&str>) -> Result<Self, Error> {
        // Neither tag 18 nor an array of four is followed like this in any text.
        if !matches!(bytes, [0xd2, 0x84, 0x40..=0x5b, ..] | [0x84, ..]) {
            let neither = |cause| malformed!("not a head, a receipt or a checkpoint: {cause}");
            return Checkpoint::parse_saved(bytes).map(Self::Checkpoint).map_err(neither);
        }
        let in_statement = |cause| {
            let Ok(statement) = Statement::parse(bytes) else { return Err(cause) };
            let heads = statement.receipts().iter().filter_map(|r| SignedHead::parse(r).ok());
            let best = heads.max_by_key(|head| Some(head.claims().origin.as_str()) == origin);
            best.ok_or_else(|| malformed!("the statement carries no Tallylog receipt"))
        };
        SignedHead::parse(bytes).or_else(in_statement).map(Self::Cose)
    }

    /// The log that it says it is from.
    pub fn origin(&self) -> &str {
        match self {
            Self::Cose(head) => &head.claims().origin,
            Self::Checkpoint(checkpoint) => checkpoint.origin(),
        }
    }

    /// The number of entries.
    pub fn size(&self) -> u64 {
        match self {
            Self::Cose(head) => head.claims().size,
            Self::Checkpoint(checkpoint) => checkpoint.size(),
        }
    }

    /// The root of their tree.
    pub fn root(&self) -> &Hash {
        match self {
            Self::Cose(head) => &head.claims().root,
            Self::Checkpoint(checkpoint) => checkpoint.root(),
        }
    }

    /// Whether both have one size and one root.
    pub fn is_same_tree(&self, other: &Self) -> bool {
        self.size() == other.size() && self.root() == other.root()
    }

    /// The head as it travels: a COSE_Sign1 or a note.
    pub fn to_bytes(&self) -> Vec<u8> {
        match self {
            Self::Cose(head) => head.to_bytes(),
            Self::Checkpoint(checkpoint) => checkpoint.to_string().into_bytes(),
        }
    }
}

mod cose {
    use serde::de::Error;
    use serde::{Deserializer, Serializer};

    use super::{BASE64_STANDARD, Deserialize, Engine, SignedHead};

    pub fn serialize<S: Serializer>(head: &SignedHead, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&BASE64_STANDARD.encode(head.to_bytes()))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<SignedHead, D::Error> {
        let bytes = BASE64_STANDARD.decode(String::deserialize(input)?).map_err(Error::custom)?;
        SignedHead::parse(&bytes).map_err(Error::custom)
    }
}
