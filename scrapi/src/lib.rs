//! SCITT wire types: statements, keys, heads, receipts, policy and checkpoints.
//!
//! Nothing here does I/O or looks inside a payload. Parsing never implies trust: a
//! [`VerifiedHead`] or an [`Inclusion`] comes only from a [`Trust`], which holds the keys that the
//! user pinned.
//!
//! | To | Use |
//! |---|---|
//! | sign a statement | [`SigningKey`], [`Statement::sign`] |
//! | check that a log registered one | [`Trust::verify_inclusion`] |
//! | check a log's head | [`Trust::verify_head`] |
//! | check who was allowed to sign it | [`Policy::authorize`] |
//! | read checkpoints and fork proofs | [`c2sp`] |
//!
//! ```
//! use tallylog_scrapi::{Receipt, Statement, Trust};
//!
//! # std::env::set_current_dir("../tests/fixtures/store-v1")?;
//! let trust = Trust::parse(&std::fs::read("first-trust.json")?)?;
//! let statement = Statement::parse(&std::fs::read("receipts/9.cose")?)?;
//! let receipt = Receipt::parse(&statement.receipts()[0])?;
//! assert_eq!(trust.verify_inclusion(&statement, &receipt)?.index, 9);
//!
//! let another = Statement::parse(&std::fs::read("receipts/1.cose")?)?;
//! assert!(trust.verify_inclusion(&another, &receipt).is_err());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod batch;
pub mod c2sp;
pub mod cbor;
mod cose_key;
mod error;
mod head;
pub mod issuers;
mod jwk;
mod key;
mod log_keys;
pub mod media_type;
mod notice;
mod notices;
mod policy;
mod policy_change;
mod problem;
mod receipt;
mod sign1;
mod signing;
mod statement;
pub mod text;
pub mod token;
mod trust;
pub mod x509;

pub use batch::{BatchResult, EntryId, Registration};
pub use error::Error;
pub use head::{HeadClaims, SignedHead};
pub use jwk::{Jwk, KeyStatus};
pub use key::{Algorithm, PublicKey};
pub use log_keys::{LogKey, LogKeys, Role};
pub use notice::{ErasedEntry, ErasedEvent, Erasure, Expiry, Hold, Notice, Release, Retention};
pub use notices::{Breach, Notices};
pub use policy::{Authority, Authorized, Policy};
pub use policy_change::{ClockReset, Issuer, PolicyChange, ScopedAuditor};
pub use problem::Problem;
pub use receipt::{Proof, Receipt};
pub use signing::{Signer, SigningKey};
pub use statement::Statement;
pub use tallylog_merkle::Hash;
pub use trust::{Inclusion, Trust, VerifiedHead};

/// The SHA-256 of `bytes`.
pub fn sha256(bytes: &[u8]) -> Hash {
    <sha2::Sha256 as sha2::Digest>::digest(bytes).into()
}
