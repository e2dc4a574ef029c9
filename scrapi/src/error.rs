//! Why a statement, receipt, key or policy was not accepted.

/// The text of each variant is a whole message, with untrusted parts quoted and cut short.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The bytes are not what they should be.
    #[error("{0}")]
    Malformed(String),
    /// A statement's payload is detached.
    #[error("the statement's payload is detached; attach it, or register a hash envelope")]
    PayloadMissing,
    /// The signature algorithm is not one that is accepted.
    #[error("{0}")]
    Algorithm(String),
    /// Well formed, but of a kind or version that this release cannot check.
    #[error("{0}")]
    Unsupported(String),
    /// A key cannot be read or used.
    #[error("{0}")]
    Key(String),
    /// A signature does not verify.
    #[error("{0}")]
    Signature(String),
    /// The signer is not one that the trust or the policy allows.
    #[error("{0}")]
    Untrusted(String),
    /// A policy statement does not follow the newest one.
    #[error("{0}")]
    StalePolicy(String),
    /// A Merkle proof does not hold.
    #[error(transparent)]
    Proof(#[from] tallylog_merkle::Error),
}

macro_rules! malformed {
    ($($message:tt)+) => { $crate::Error::Malformed(format!($($message)+)) };
}
pub(crate) use malformed;
