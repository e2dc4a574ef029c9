//! A monitor's word that it computed the issuers' trees from every entry.

use serde::{Deserialize, Serialize};

use crate::error::malformed;
use crate::policy_change::Digest;
use crate::{Error, Hash, HeadClaims, Jwk, PublicKey, Signer, Statement, media_type};

/// A vouch that is signed by the key that it names. Whether that key counts is for the user to say.
#[derive(Debug, Clone)]
pub struct Vouch {
    statement: Statement,
    payload: Payload,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Payload {
    size: u64,
    root: Digest,
    issuers_root: Digest,
    key: Jwk,
}

impl Vouch {
    /// The most bytes in one.
    pub const MAX_BYTES: usize = 8 << 10;

    /// Signs that the log `origin`, with this `size` and `root`, has this `issuers_root`.
    ///
    /// # Errors
    /// If the signer fails.
    pub fn sign(
        signer: &dyn Signer,
        origin: &str,
        (size, root): (u64, Hash),
        issuers_root: Hash,
    ) -> Result<Self, Error> {
        let key = signer.public_key();
        let (root, issuers_root) = (Digest(root), Digest(issuers_root));
        let payload = Payload { size, root, issuers_root, key: key.clone().into() };
        let bytes = serde_json::to_vec(&payload).expect("its maps have text keys");
        let statement = Statement::sign(signer, key.kid(), origin, media_type::VOUCH, &bytes)?;
        Ok(Self { statement, payload })
    }

    /// Reads a vouch.
    ///
    /// # Errors
    /// If the bytes are none, or it is not signed by the key that it names.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let statement = Statement::parse(bytes)?;
        let is_one =
            bytes.len() <= Self::MAX_BYTES && statement.content_type() == Some(media_type::VOUCH);
        let payload =
            serde_json::from_slice::<Payload>(statement.payload()).ok().filter(|_| is_one);
        let payload = payload.ok_or_else(|| malformed!("the statement is no vouch"))?;
        if !statement.is_signed_by(&payload.key.key) {
            return Err(Error::Signature(
                "the vouch is not signed by the key that it names".into(),
            ));
        }
        Ok(Self { statement, payload })
    }

    /// The signed form.
    pub fn bytes(&self) -> &[u8] {
        self.statement.logged()
    }

    /// Who signed it.
    pub fn key(&self) -> &PublicKey {
        &self.payload.key.key
    }

    /// The log that it is about.
    pub fn origin(&self) -> &str {
        self.statement.subject().unwrap_or_default()
    }

    /// The size and the root of the main tree that it is about.
    pub fn tree(&self) -> (u64, Hash) {
        (self.payload.size, self.payload.root.0)
    }

    /// Whether it bears out all of `head`; `None` if it is about another log or size.
    pub fn agrees_with(&self, head: &HeadClaims) -> Option<bool> {
        let Payload { size, root, issuers_root, .. } = self.payload;
        (self.origin() == head.origin && size == head.size)
            .then(|| (root.0, Some(issuers_root.0)) == (head.root, head.issuers_root))
    }
}
