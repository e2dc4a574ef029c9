//! ML-DSA-44 cosignatures (C2SP tlog-cosignature): the private key, and what it signs.

use std::fmt;

use aws_lc_rs::signature::{KeyPair, ML_DSA_44_SIGNING, PqdsaKeyPair};

use crate::key::{Material, pem_text};
use crate::signing::{failed, pem_blocks};
use crate::{Error, Hash, PublicKey, Signer};

/// A private ML-DSA-44 key, for [`Checkpoint::cosign`](super::Checkpoint::cosign).
pub struct MlDsa44Key {
    pair: PqdsaKeyPair,
    public: PublicKey,
}

impl MlDsa44Key {
    /// Makes a new key.
    ///
    /// # Errors
    /// If the system has no randomness to give.
    pub fn generate() -> Result<Self, Error> {
        Self::new(PqdsaKeyPair::generate(&ML_DSA_44_SIGNING).map_err(failed)?)
    }

    /// Reads an unencrypted PKCS#8 PEM key.
    ///
    /// # Errors
    /// If the file holds anything else.
    pub fn from_pem(file: &[u8]) -> Result<Self, Error> {
        let pair = match pem_blocks(file)?.as_slice() {
            [block] => PqdsaKeyPair::from_pkcs8(&ML_DSA_44_SIGNING, block.contents()).ok(),
            _ => None,
        };
        Self::new(pair.ok_or_else(|| Error::Key("expected one private ML-DSA-44 key".into()))?)
    }

    /// The secret key as PKCS#8 PEM.
    ///
    /// # Errors
    /// If the cryptographic library fails.
    pub fn to_pem(&self) -> Result<String, Error> {
        Ok(pem_text("PRIVATE KEY", self.pair.to_pkcs8v1().map_err(failed)?.as_ref().to_vec()))
    }

    fn new(pair: PqdsaKeyPair) -> Result<Self, Error> {
        let public = PublicKey::new(Material::MlDsa44(pair.public_key().as_ref().to_vec()))?;
        Ok(Self { pair, public })
    }
}

impl Signer for MlDsa44Key {
    fn public_key(&self) -> &PublicKey {
        &self.public
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        let mut signature = vec![0; ML_DSA_44_SIGNING.signature_len()];
        self.pair.sign(message, &mut signature).map_err(failed)?;
        Ok(signature)
    }
}

impl fmt::Debug for MlDsa44Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("MlDsa44Key").field(&self.public).finish()
    }
}

/// The `cosigned_message` for a whole tree; `None` if a name is longer than 255 bytes.
pub(super) fn message(
    cosigner: &str,
    time: u64,
    (origin, size, root): (&str, u64, &Hash),
) -> Option<Vec<u8>> {
    let counted = |name: &str| Some([&[u8::try_from(name.len()).ok()?], name.as_bytes()].concat());
    let [time, start, end] = [time, 0, size].map(u64::to_be_bytes);
    let label = &b"subtree/v1\n\0"[..];
    Some([label, &counted(cosigner)?, &time, &counted(origin)?, &start, &end, root].concat())
}
