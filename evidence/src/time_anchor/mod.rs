//! Evidence of time from outside: RFC 3161 tokens, OpenTimestamps proofs, and stamped heads.

mod asn1;
mod bitcoin;
mod certificate;
mod ots;
mod path;
mod roots;
mod signer_info;
mod stamped_head;
mod standing;
mod token;
mod token_verdict;

pub(crate) use bitcoin::BlockCheck;
pub use bitcoin::{BlockHeader, BlockHeaders};
pub use ots::OtsProof;
pub use roots::TsaRoots;
pub use stamped_head::StampedHead;
pub(crate) use standing::Standing;
pub use token::{Token, TokenRequest};

/// A time stamp, or what it is checked with, cannot be read or made. The text is a whole message.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// Bytes that nobody can predict.
pub(crate) fn nonce() -> Result<[u8; 16], Error> {
    let mut bytes = [0; 16];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| Error("the system has no randomness".into()))?;
    Ok(bytes)
}

/// Reads base64, which may be broken into lines.
pub(crate) fn from_base64(text: &str) -> Option<Vec<u8>> {
    use base64::Engine;
    let joined: String = text.split_ascii_whitespace().collect();
    base64::prelude::BASE64_STANDARD_NO_PAD.decode(joined.trim_end_matches('=')).ok()
}
