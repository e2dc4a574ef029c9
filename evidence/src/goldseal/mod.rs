//! Gold Seals (`goldseal@v1`, later named `korgcert@v1`) and the korg ledgers inside them.

mod canonical;
mod ledger;
mod mint;
mod summary;
mod verify;

pub use mint::{Draft, GitAnchor, add_git_anchor, git_anchors};
use tallylog_scrapi::{Issuer, Jwk};
pub use verify::{verify, verify_ledger, verify_legacy_receipt};

use crate::Verdict;

/// The format's two names.
pub const SCHEMAS: [&str; 2] = ["goldseal@v1", "korgcert@v1"];

/// What a verifier brings. Start from `default()`.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// The pinned keys, one of which must have signed. With `None` a seal can still be valid, as
    /// section 5 has it, and the verdict says that its key was not pinned.
    pub keys: Option<Vec<Jwk>>,
    /// The secret of an HMAC chain. Such a chain cannot be sealed.
    pub hmac_key: Option<Vec<u8>>,
    /// A file of anchor records that stands beside a bare ledger.
    pub anchors: Option<Vec<u8>>,
}

/// A seal cannot be made. The text is a whole message.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The ledger or the seal that was given does not verify.
    #[error("{0}")]
    Unverified(String),
    /// A key or another input cannot be used.
    #[error("{0}")]
    Input(String),
}

/// Checks a registered payload, against its issuer's keys if they are at hand. Only a valid verdict
/// with an issuer admits it to the log.
pub fn verify_registered(payload: &[u8], issuer: Option<&Issuer>) -> Verdict {
    verify(
        payload,
        &Options { keys: issuer.map(|issuer| issuer.keys.clone()), ..Options::default() },
    )
}
