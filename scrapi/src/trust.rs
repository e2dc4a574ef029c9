//! The keys that a verifier pinned, and all verification of heads and receipts.

use std::borrow::Cow;
use std::ops::Deref;

use serde::Deserialize;
use serde_json::{Value, json};
use tallylog_merkle as merkle;

use crate::error::malformed;
use crate::head::Envelope;
use crate::jwk::revoke_listed;
use crate::log_keys::Unchecked;
use crate::policy_change::{Link, check_operator};
use crate::sign1::to_be_signed;
use crate::text::{self, quoted};
use crate::{
    Error, Hash, LogKey, LogKeys, PolicyChange, Proof, PublicKey, Receipt, Role, SignedHead,
    Statement, cose_key,
};

const VERSION: u64 = 1;

/// What a verifier trusts about one log: the contents of a trust file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Trust(Pinned);

#[derive(Debug, Clone, PartialEq, Eq)]
enum Pinned {
    Tallylog { origin: String, keys: LogKeys, sequence: u64 },
    Other { origin: Option<String>, keys: Vec<LogKey>, leaf: Leaf },
}

/// What another log's leaves hold.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Leaf {
    #[default]
    Digest,
    Statement,
}

/// A head whose signature verified under a pinned key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct VerifiedHead(SignedHead);

/// What a verified inclusion receipt shows.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inclusion {
    /// The index of the entry.
    pub index: u64,
    /// The size of the tree.
    pub size: u64,
    /// The signed root.
    pub root: Hash,
    /// The inclusion proof.
    pub path: Vec<Hash>,
    /// The head. It is `None` for a log that signs only the root, and `index` and `size` are then
    /// the log's unsigned word.
    pub head: Option<VerifiedHead>,
}

impl Trust {
    /// Reads a Tallylog trust file, or any log's receipt keys: a JWKS, a COSE Key Set or a PEM
    /// public key.
    ///
    /// # Errors
    /// If the file is none of these.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct File {
            origin: Option<String>,
            checkpoint_key: Option<String>,
            policy_sequence: Option<u64>,
            keys: Vec<LogKey>,
            #[serde(default)]
            leaf: Leaf,
        }
        let bad = |cause: &dyn std::fmt::Display| {
            malformed!("not a trust file: {}", text::printable(&cause.to_string()))
        };
        // A CBOR array or map, with which no text starts.
        if let Some(0x80..=0xbf) = file.first() {
            let keys = cose_key::parse_set(file).map_err(|cause| bad(&cause))?;
            return Ok(Self::of_receipt_keys(keys));
        }
        let text = text::decode(file).map_err(|cause| bad(&cause))?;
        if !text.trim_start().starts_with('{') && text.contains("-----BEGIN") {
            return Ok(PublicKey::from_pem(file)?.into());
        }
        let json: Value = serde_json::from_str(&text).map_err(|cause| bad(&cause))?;
        if json.get("version").is_some_and(|version| *version != VERSION) {
            return Err(Error::Unsupported(format!(
                "the trust file's version is not {VERSION}; a later release may read it"
            )));
        }
        let File { origin, checkpoint_key, policy_sequence, mut keys, leaf } =
            File::deserialize(&json).map_err(|cause| bad(&cause))?;
        revoke_listed(&json, &mut keys.iter_mut().map(|key| &mut key.jwk).collect::<Vec<_>>())?;
        match (origin, checkpoint_key, policy_sequence) {
            (Some(origin), Some(checkpoint_key), Some(sequence)) if leaf == Leaf::Digest => {
                Ok(Self::new(&origin, Unchecked { checkpoint_key, keys }.try_into()?, sequence))
            }
            (origin, None, None) if !keys.is_empty() => {
                Ok(Self(Pinned::Other { origin, keys, leaf }))
            }
            _ => Err(bad(&"it needs origin, checkpoint_key, policy_sequence and keys")),
        }
    }

    /// The trust file.
    pub fn to_json(&self) -> String {
        let file = match &self.0 {
            Pinned::Tallylog { origin, keys, sequence } => json!({
                "version": VERSION,
                "origin": origin,
                "checkpoint_key": keys.checkpoint_key(),
                "policy_sequence": sequence,
                "keys": keys.all(),
            }),
            Pinned::Other { origin, keys, leaf } => {
                json!({ "version": VERSION, "origin": origin, "leaf": leaf, "keys": keys })
            }
        };
        format!("{file:#}\n")
    }

    /// The name of the log, if it is pinned.
    pub fn origin(&self) -> Option<&str> {
        match &self.0 {
            Pinned::Tallylog { origin, .. } => Some(origin),
            Pinned::Other { origin, .. } => origin.as_deref(),
        }
    }

    /// The keys of a Tallylog log; `None` for another log.
    pub fn log_keys(&self) -> Option<&LogKeys> {
        match &self.0 {
            Pinned::Tallylog { keys, .. } => Some(keys),
            Pinned::Other { .. } => None,
        }
    }

    /// Whether `kid` names one of those keys that is revoked.
    pub fn has_revoked(&self, kid: Option<&[u8]>) -> bool {
        self.log_keys().and_then(|keys| keys.find(kid?)).is_some_and(|key| !key.jwk.is_usable())
    }

    /// The sequence number of the policy statement that set those keys.
    pub fn policy_sequence(&self) -> Option<u64> {
        match &self.0 {
            Pinned::Tallylog { sequence, .. } => Some(*sequence),
            Pinned::Other { .. } => None,
        }
    }

    /// This trust after the key changes that `head` carries. Whoever verifies more than once should
    /// keep the result, so that a revocation once seen stays known.
    ///
    /// # Errors
    /// If a change is not signed by the pinned operator key, or breaks the rules for keys.
    pub fn following(&self, head: &SignedHead) -> Result<Self, Error> {
        self.follow(&head.envelope).map(Cow::into_owned)
    }

    /// Verifies a head.
    ///
    /// # Errors
    /// If it is another log's, or not signed by a trusted receipt key.
    pub fn verify_head(&self, head: SignedHead) -> Result<VerifiedHead, Error> {
        self.check_signature(&head.envelope, Some(&head.claims.origin), &head.claims.root)?;
        Ok(VerifiedHead(head))
    }

    /// Verifies that `receipt` shows `statement` in this log.
    ///
    /// # Errors
    /// If it does not.
    pub fn verify_inclusion(
        &self,
        statement: &Statement,
        receipt: &Receipt,
    ) -> Result<Inclusion, Error> {
        self.verify_inclusion_under(statement, receipt, None)
    }

    /// The same, but skips the signature if it is the very one that this trust verified in `known`.
    /// The receipts of one batch share their signature.
    ///
    /// # Errors
    /// If `receipt` does not show `statement` in this log.
    pub fn verify_inclusion_under(
        &self,
        statement: &Statement,
        receipt: &Receipt,
        known: Option<&VerifiedHead>,
    ) -> Result<Inclusion, Error> {
        let Some(Proof::Inclusion { size, index, path }) = receipt.proof() else {
            return Err(malformed!("the receipt holds no inclusion proof"));
        };
        let leaf = match self.0 {
            Pinned::Other { leaf: Leaf::Statement, .. } => merkle::leaf_hash(statement.logged()),
            _ => statement.leaf_hash(),
        };
        let root = merkle::root_from_inclusion(*index, *size, &leaf, path)?;
        let head = self.check_receipt(receipt, *size, root, known)?;
        Ok(Inclusion { index: *index, size: *size, root, path: path.clone(), head })
    }

    /// Verifies that the head in `receipt` extends the tree of `size` entries that has `root`.
    ///
    /// # Errors
    /// If it does not. That alone proves nothing to a third party.
    pub fn verify_consistency(
        &self,
        size: u64,
        root: &Hash,
        receipt: &Receipt,
    ) -> Result<VerifiedHead, Error> {
        let Some(Proof::Consistency { first, second, path }) = receipt.proof() else {
            return Err(malformed!("the receipt holds no consistency proof"));
        };
        if *first != size {
            return Err(malformed!("the consistency proof starts at size {first}, not {size}"));
        }
        let new_root = match receipt.root {
            Some(signed) if size == 0 && path.is_empty() && *root == merkle::root(&[]) => signed,
            _ => merkle::root_from_consistency(size, *second, root, path)?,
        };
        let head = self.check_receipt(receipt, *second, new_root, None)?;
        head.ok_or_else(|| malformed!("the consistency receipt does not sign its tree-size"))
    }

    pub(crate) fn new(origin: &str, keys: LogKeys, sequence: u64) -> Self {
        Self(Pinned::Tallylog { origin: origin.to_owned(), keys, sequence })
    }

    fn of_receipt_keys(keys: Vec<PublicKey>) -> Self {
        let keys = keys.into_iter().map(|key| LogKey { role: Role::Receipt, jwk: key.into() });
        Self(Pinned::Other { origin: None, keys: keys.collect(), leaf: Leaf::Digest })
    }

    /// Checks that the receipt signs the `size` and `root` that its proof led to.
    fn check_receipt(
        &self,
        receipt: &Receipt,
        size: u64,
        root: Hash,
        known: Option<&VerifiedHead>,
    ) -> Result<Option<VerifiedHead>, Error> {
        if let Some(signed) = receipt.size.filter(|signed| *signed != size) {
            return Err(malformed!("the proof is for a tree of {size}, but tree-size is {signed}"));
        }
        if receipt.root.is_some_and(|named| named != root) {
            return Err(merkle::Error::WrongRoot.into());
        }
        match receipt.head_with(root) {
            Ok(head) if known.is_some_and(|known| known.0 == head) => Ok(Some(VerifiedHead(head))),
            Ok(head) => self.verify_head(head).map(Some),
            Err(error) if self.log_keys().is_some() => Err(error),
            Err(_) => {
                self.check_signature(&receipt.envelope, receipt.origin(), &root).map(|()| None)
            }
        }
    }

    fn check_signature(
        &self,
        envelope: &Envelope,
        origin: Option<&str>,
        root: &Hash,
    ) -> Result<(), Error> {
        if let Some(pinned) = self.origin().filter(|pinned| Some(*pinned) != origin) {
            return Err(Error::Untrusted(format!(
                "it is from log {}, but the trust file is for {}",
                quoted(origin.unwrap_or_default()),
                quoted(pinned)
            )));
        }
        let trust = self.follow(envelope)?;
        let kid = envelope.kid.as_deref().unwrap_or_default();
        let keys = match &trust.0 {
            Pinned::Tallylog { keys, .. } => {
                std::slice::from_ref(keys.find(kid).ok_or_else(|| {
                    let kid = quoted(&String::from_utf8_lossy(kid));
                    Error::Untrusted(format!(
                        "it is signed by key {kid}, which is not in the trust file"
                    ))
                })?)
            }
            // Other logs name their keys as they like.
            Pinned::Other { keys, .. } => keys.as_slice(),
        };
        let message = to_be_signed(&envelope.protected, root);
        let mut signers = keys.iter().filter(|LogKey { role, jwk }| {
            *role == Role::Receipt
                && jwk.key.verifies(envelope.algorithm, &message, &envelope.signature)
        });
        match signers.try_fold(false, |_, key| key.jwk.is_usable().then_some(true).ok_or(key)) {
            Ok(true) => Ok(()),
            Ok(false) => Err(Error::Signature(
                "the log's signature does not verify under a trusted receipt key".into(),
            )),
            Err(revoked) => Err(Error::Untrusted(format!(
                "it is signed by key {}, which is revoked; fetch a fresh receipt from the log",
                quoted(&revoked.jwk.kid)
            ))),
        }
    }

    fn follow(&self, envelope: &Envelope) -> Result<Cow<'_, Self>, Error> {
        let mut trust = Cow::Borrowed(self);
        for change in envelope.key_changes.iter() {
            let Pinned::Tallylog { origin, keys, sequence } = &trust.0 else { break };
            let statement = Statement::parse(change)?;
            let link = Link::read(&statement)?;
            if link.sequence <= *sequence {
                continue;
            }
            check_operator(&statement, origin, keys)?;
            let next = PolicyChange::read(&statement)?.log;
            let next = next.ok_or_else(|| malformed!("a key change lists no keys"))?;
            keys.check_successor(&next)?;
            trust = Cow::Owned(Self::new(origin, next, link.sequence));
        }
        Ok(trust)
    }
}

/// Trusts another log by its one receipt key.
impl From<PublicKey> for Trust {
    fn from(key: PublicKey) -> Self {
        Self::of_receipt_keys(vec![key])
    }
}

impl VerifiedHead {
    /// Checks that `path` proves `statement` at `index` under this head.
    ///
    /// # Errors
    /// If it does not.
    pub fn includes(&self, statement: &Statement, index: u64, path: &[Hash]) -> Result<(), Error> {
        let claims = self.claims();
        Ok(merkle::verify_inclusion(
            index,
            claims.size,
            &statement.leaf_hash(),
            path,
            &claims.root,
        )?)
    }
}

impl Deref for VerifiedHead {
    type Target = SignedHead;

    fn deref(&self) -> &SignedHead {
        &self.0
    }
}
