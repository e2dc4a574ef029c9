//! Reading COSE receipts (RFC 9942), ours and other logs'.

use ciborium::Value;

use crate::error::malformed;
use crate::head::{
    CONSISTENCY, Envelope, INCLUSION, ISSUERS_ROOT, KEY_CHANGES, POLICY_ENTRY, RFC9162_SHA256,
    ROOT, TREE_SIZE,
};
use crate::sign1::{self, Labels, Sign1};
use crate::{Error, Hash, HeadClaims, SignedHead, cbor};

/// A receipt or a head as it was read. Nothing in it has been checked: see [`Trust`](crate::Trust).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Receipt {
    pub(crate) envelope: Envelope,
    pub(crate) origin: Option<String>,
    pub(crate) time: Option<u64>,
    pub(crate) size: Option<u64>,
    pub(crate) root: Option<Hash>,
    policy_entry: Option<u64>,
    issuers_root: Option<Hash>,
    proof: Option<Proof>,
}

/// The proof in a receipt.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Proof {
    /// An entry is in a tree.
    Inclusion {
        /// The size of the tree.
        size: u64,
        /// The index of the entry.
        index: u64,
        /// The hashes from the leaf upwards.
        path: Vec<Hash>,
    },
    /// One tree extends another.
    Consistency {
        /// The older size.
        first: u64,
        /// The newer size.
        second: u64,
        /// The hashes of the proof.
        path: Vec<Hash>,
    },
}

impl SignedHead {
    /// Reads a head, or takes the head out of a Tallylog receipt.
    ///
    /// # Errors
    /// If the bytes are neither.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        Receipt::parse(bytes)?.head()
    }
}

impl Receipt {
    /// Reads a receipt or a head.
    ///
    /// # Errors
    /// If it is malformed, or [`Error::Unsupported`] if its tree is not RFC 9162's.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let mut sign1 = Sign1::parse(bytes, "the receipt")?;
        match sign1.protected.uint(sign1::VDS, "the tree type (395)")? {
            Some(RFC9162_SHA256) => {}
            Some(other) => {
                let name = if other == 2 { " (CCF)" } else { "" };
                return Err(Error::Unsupported(format!(
                    "the receipt's tree type {other}{name} is unsupported; only 1 (RFC 9162) is checked"
                )));
            }
            None => return Err(malformed!("not a receipt: it has no protected tree type (395)")),
        }
        let mut claims = sign1.claims()?;
        let time = claims.take(sign1::IAT).map(|time| match time {
            Value::Tag(1, time) => *time,
            time => time,
        });
        let hint = sign1.unprotected.bytes(ROOT, "the receipt's root")?;
        let root = match (sign1.payload.take(), hint) {
            (Some(payload), Some(hint)) if payload != hint => {
                return Err(malformed!("the receipt names two different roots"));
            }
            (payload, hint) => payload.or(hint),
        };
        let receipt = Self {
            origin: claims.text(sign1::ISS, "the receipt's iss")?,
            time: time.map(|time| sign1::uint(&time, "the receipt's iat")).transpose()?,
            size: sign1.protected.uint(TREE_SIZE, TREE_SIZE)?,
            policy_entry: sign1.protected.uint(POLICY_ENTRY, POLICY_ENTRY)?,
            issuers_root: (sign1.protected.bytes(ISSUERS_ROOT, ISSUERS_ROOT)?)
                .map(|root| hash(&root))
                .transpose()?,
            root: root.map(|root| hash(&root)).transpose()?,
            proof: sign1.unprotected.take(sign1::PROOFS).map(Proof::read).transpose()?,
            envelope: Envelope {
                algorithm: sign1.algorithm()?,
                kid: sign1.protected.bytes(sign1::KID, "the receipt's kid (4)")?,
                key_changes: sign1.unprotected.byte_strings(KEY_CHANGES, KEY_CHANGES)?.into(),
                protected: sign1.protected_bytes,
                signature: sign1.signature,
            },
        };
        // Ours have no other text labels, and a damaged "key-changes" could hide a revocation.
        match sign1.unprotected.unread_name().filter(|_| receipt.policy_entry.is_some()) {
            Some(label) => Err(malformed!("the receipt has an unknown header {label}")),
            None => Ok(receipt),
        }
    }

    /// The proof; `None` for a head.
    pub fn proof(&self) -> Option<&Proof> {
        self.proof.as_ref()
    }

    /// The log that it says it is from.
    pub fn origin(&self) -> Option<&str> {
        self.origin.as_deref()
    }

    /// The head that a Tallylog receipt carries, without its proof.
    ///
    /// # Errors
    /// If the receipt lacks something that a head has, as other logs' receipts do.
    pub fn head(&self) -> Result<SignedHead, Error> {
        self.head_with(self.root.ok_or_else(|| not_a_head(ROOT))?)
    }

    pub(crate) fn head_with(&self, root: Hash) -> Result<SignedHead, Error> {
        let claims = HeadClaims {
            origin: self.origin.clone().ok_or_else(|| not_a_head("iss"))?,
            size: self.size.ok_or_else(|| not_a_head(TREE_SIZE))?,
            root,
            time: self.time.ok_or_else(|| not_a_head("iat"))?,
            policy_entry: self.policy_entry.ok_or_else(|| not_a_head(POLICY_ENTRY))?,
            issuers_root: self.issuers_root,
        };
        Ok(SignedHead { claims, envelope: self.envelope.clone() })
    }
}

impl Proof {
    fn read(proofs: Value) -> Result<Self, Error> {
        let what = "the receipt's proof header (396)";
        let mut proofs = Labels::new(proofs, what)?;
        let inclusion = proofs.byte_strings(INCLUSION, what)?;
        let consistency = proofs.byte_strings(CONSISTENCY, what)?;
        let (([encoded], []) | ([], [encoded])) = (inclusion.as_slice(), consistency.as_slice())
        else {
            return Err(malformed!("{what} must hold exactly one proof"));
        };
        let proof = cbor::decode(encoded, "the receipt's proof")?;
        let Some([one, two, Value::Array(path)]) = proof.as_array().map(Vec::as_slice) else {
            return Err(malformed!("the receipt's proof must be [number, number, [hashes]]"));
        };
        let number = |value| sign1::uint(value, "a size or index in the receipt's proof");
        let (one, two) = (number(one)?, number(two)?);
        let path = path.iter().map(|item| hash(item.as_bytes().map_or(&[], Vec::as_slice)));
        let path = path.collect::<Result<_, _>>()?;
        Ok(if consistency.is_empty() {
            Self::Inclusion { size: one, index: two, path }
        } else {
            Self::Consistency { first: one, second: two, path }
        })
    }
}

fn hash(bytes: &[u8]) -> Result<Hash, Error> {
    bytes.try_into().map_err(|_| malformed!("a hash in the receipt is not 32 bytes"))
}

fn not_a_head(member: &str) -> Error {
    malformed!("not a Tallylog head or receipt: it has no {member}")
}
