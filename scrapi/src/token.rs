//! Bearer tokens. The policy holds only their hashes.

use crate::{Error, Hash, sha256};

/// A new token. Its 256 random bits make its hash safe to publish.
///
/// # Errors
/// If the system has no randomness to give.
pub fn generate() -> Result<String, Error> {
    let mut secret = [0; 32];
    aws_lc_rs::rand::fill(&mut secret)
        .map_err(|_| Error::Key("no randomness is available".into()))?;
    Ok(format!("tly_{}", hex::encode(secret)))
}

/// The hash by which the policy knows `token`.
pub fn hash(token: &str) -> Hash {
    sha256(token.as_bytes())
}
