//! The issuers' trees, by which a log proves that it showed all of one issuer's entries.
//!
//! A log, and anyone who reads all of it, keeps [`IssuerTrees`]. Its root is in each head. An
//! [`IssuerProof`] ties one issuer's tree and policy to that root, and a [`Vouch`] is another
//! party's word that the root is right. `docs/issuer-trees.md` has the format.

mod proof;
mod trees;
mod vouch;

pub use proof::{Change, IssuerProof, ProvenIssuer};
pub use trees::{IssuerTrees, issuer_leaf};
pub use vouch::Vouch;
