//! Bearer tokens. The policy holds only their hashes.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use crate::{Error, Hash, sha256};

const SCOPED: &str = "_scoped_";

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

/// A new token for an auditor of only these issuers. It says so itself, so that its holder need
/// not take the log's word for what to audit.
///
/// # Errors
/// As [`generate`].
pub fn generate_scoped(issuers: &[String]) -> Result<String, Error> {
    let sole = if let [issuer] = issuers { issuer } else { "" };
    Ok(format!("{}{SCOPED}{}", generate()?, BASE64_URL_SAFE_NO_PAD.encode(sole)))
}

/// `None` unless `token` is from [`generate_scoped`]; then its issuer, if it has only one.
pub fn scope_of(token: &str) -> Option<Option<String>> {
    let sole = BASE64_URL_SAFE_NO_PAD.decode(token.trim().split_once(SCOPED)?.1).ok()?;
    Some(String::from_utf8(sole).ok().filter(|issuer| !issuer.is_empty()))
}
