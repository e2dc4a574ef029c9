//! CertNode receipts (`cn.receipt.v1`), and the heads and proofs of that format's section 5.
//!
//! This follows the published text. Its conformance vectors could not be had.

mod jcs;
mod jws;
mod mint;
mod report;
mod time_layers;
pub mod tree;
mod verify;

pub use jcs::canonicalize;
pub use mint::{Draft, Receipt};
use sha2::{Digest, Sha256};
use tallylog_scrapi::{Hash, Issuer, Jwk};
pub use verify::{verify, verify_logged};

use crate::Verdict;
use crate::time_anchor::{BlockHeaders, TsaRoots};

const SCHEMA_VERSION: &str = "cn.receipt.v1";
/// How a version 1 receipt describes itself (section 1.1).
const STAMPS: [(&str, &str); 3] =
    [("canon", "RFC8785"), ("hash_alg", "SHA-256"), ("sig_alg", "ES256")];
/// The claims of the JWS that are not members of `data`.
const JWS_CLAIMS: [&str; 3] = ["iss", "sub", "iat"];

/// What a verifier brings. Start from `default()`.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// The issuer's key set. With `None` the signature is not checked.
    pub keys: Option<Vec<Jwk>>,
    /// The accepted values of the JWS `iss`. With none, any is accepted.
    pub issuers: Vec<String>,
    /// The id that the receipt is expected to have.
    pub id: Option<String>,
    /// The SHA-256 of the original content.
    pub content_hash: Option<Hash>,
    /// The time-stamp authorities to trust.
    pub tsa_roots: TsaRoots,
    /// Bitcoin headers. If they are given and do not settle the anchor, the verdict is withheld.
    pub headers: Option<BlockHeaders>,
}

/// A receipt cannot be read or made. The text is a whole message.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// The SHA-256 of original content of any size.
///
/// # Errors
/// If it cannot be read.
pub fn content_hash(mut content: impl std::io::Read) -> std::io::Result<Hash> {
    let mut hasher = Sha256::new();
    std::io::copy(&mut content, &mut hasher).map(|_| hasher.finalize().into())
}

/// Checks a registered payload, against its issuer's keys if they are at hand. Only a valid verdict
/// with an issuer admits it to the log.
///
/// The answer depends on nothing else: not on the time, the network or the system's certificates.
pub fn verify_registered(payload: &[u8], issuer: Option<&Issuer>) -> Verdict {
    let keys = issuer.map(|issuer| issuer.keys.clone());
    verify_logged(payload, &Options { keys, ..Options::default() })
}
