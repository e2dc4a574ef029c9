//! Signed tree heads, and the receipts that are made from them.

use std::sync::Arc;

use crate::cbor::Writer;
use crate::sign1::{self, to_be_signed};
use crate::{Error, Hash, Signer};

pub(crate) const RFC9162_SHA256: u64 = 1;
pub(crate) const INCLUSION: i64 = -1;
pub(crate) const CONSISTENCY: i64 = -2;
pub(crate) const TREE_SIZE: &str = "tree-size";
pub(crate) const POLICY_ENTRY: &str = "policy-entry";
pub(crate) const ISSUERS_ROOT: &str = "issuers-root";
pub(crate) const ROOT: &str = "root";
pub(crate) const KEY_CHANGES: &str = "key-changes";

/// What a head says.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeadClaims {
    /// The name of the log.
    pub origin: String,
    /// The number of entries.
    pub size: u64,
    /// The root of their tree.
    pub root: Hash,
    /// Unix seconds on the log's clock.
    pub time: u64,
    /// The index of the newest policy statement among the entries.
    pub policy_entry: u64,
    /// The root of the [issuers' trees](crate::issuers), if the log has them.
    pub issuers_root: Option<Hash>,
}

impl HeadClaims {
    /// Claims with these fields.
    pub fn new(origin: &str, size: u64, root: Hash, time: u64, policy_entry: u64) -> Self {
        Self { origin: origin.to_owned(), size, root, time, policy_entry, issuers_root: None }
    }
}

/// A head as it travels. Its signature has not been checked: see [`Trust`](crate::Trust).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SignedHead {
    pub(crate) claims: HeadClaims,
    pub(crate) envelope: Envelope,
}

/// The signature that a head shares with its receipts.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Envelope {
    pub algorithm: crate::Algorithm,
    pub kid: Option<Vec<u8>>,
    pub protected: Vec<u8>,
    pub signature: Vec<u8>,
    pub key_changes: Arc<[Vec<u8>]>,
}

impl SignedHead {
    /// Signs a head.
    ///
    /// # Errors
    /// If the signer fails.
    pub fn sign(claims: HeadClaims, signer: &dyn Signer) -> Result<Self, Error> {
        let key = signer.public_key();
        let mut out = Writer::with_capacity(256);
        out.map(6 + claims.issuers_root.iter().len());
        out.int(sign1::ALG).int(key.algorithm().id());
        out.int(sign1::KID).bytes(key.kid().as_bytes());
        out.int(sign1::CWT_CLAIMS).map(3);
        out.int(sign1::ISS).text(&claims.origin).int(sign1::SUB).text(&claims.origin);
        out.int(sign1::IAT).uint(claims.time);
        out.int(sign1::VDS).uint(RFC9162_SHA256);
        out.text(TREE_SIZE).uint(claims.size).text(POLICY_ENTRY).uint(claims.policy_entry);
        if let Some(root) = &claims.issuers_root {
            out.text(ISSUERS_ROOT).bytes(root);
        }
        let protected = out.finish();
        let envelope = Envelope {
            algorithm: key.algorithm(),
            kid: Some(key.kid().into()),
            signature: signer.sign(&to_be_signed(&protected, &claims.root))?,
            protected,
            key_changes: Arc::default(),
        };
        Ok(Self { claims, envelope })
    }

    /// What the head says.
    pub fn claims(&self) -> &HeadClaims {
        &self.claims
    }

    /// The kid of the key that it says signed it.
    pub fn kid(&self) -> Option<&[u8]> {
        self.envelope.kid.as_deref()
    }

    /// Attaches [`Policy::key_changes`](crate::Policy::key_changes), for older trust files.
    #[must_use]
    pub fn with_key_changes(mut self, key_changes: Arc<[Vec<u8>]>) -> Self {
        self.envelope.key_changes = key_changes;
        self
    }

    /// The head as a COSE_Sign1 whose payload is the root.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.encode(None, true)
    }

    /// The receipt for entry `index`, whose inclusion proof under this head is `path`.
    pub fn inclusion_receipt(&self, index: u64, path: &[Hash]) -> Vec<u8> {
        self.encode(Some((INCLUSION, proof(self.claims.size, index, path))), false)
    }

    /// The receipt that this head extends the tree of `first` entries, by the proof `path`.
    pub fn consistency_receipt(&self, first: u64, path: &[Hash]) -> Vec<u8> {
        // No root can be computed from the empty tree, so that receipt keeps its payload.
        self.encode(Some((CONSISTENCY, proof(first, self.claims.size, path))), first == 0)
    }

    fn encode(&self, proof: Option<(i64, Vec<u8>)>, attached: bool) -> Vec<u8> {
        let Envelope { protected, signature, key_changes, .. } = &self.envelope;
        let members = [proof.is_some(), !attached, !key_changes.is_empty()];
        let proof_length = proof.as_ref().map_or(0, |(_, proof)| proof.len());
        let mut out = Writer::with_capacity(protected.len() + proof_length + 144);
        out.tag(sign1::TAG).array(4).bytes(protected);
        out.map(members.into_iter().filter(|present| *present).count());
        if let Some((kind, proof)) = proof {
            out.int(sign1::PROOFS).map(1).int(kind).byte_strings(&[proof]);
        }
        if !attached {
            out.text(ROOT).bytes(&self.claims.root);
        }
        if !key_changes.is_empty() {
            out.text(KEY_CHANGES).byte_strings(key_changes);
        }
        if attached { out.bytes(&self.claims.root) } else { out.null() }.bytes(signature).finish()
    }
}

fn proof(first: u64, second: u64, path: &[Hash]) -> Vec<u8> {
    let mut out = Writer::with_capacity(24 + 34 * path.len());
    out.array(3).uint(first).uint(second).byte_strings(path).finish()
}
