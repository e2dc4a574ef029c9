//! What an audit, a pack or a monitor is asked.

use std::sync::Arc;

use tallylog_evidence::audit::Scope;
use tallylog_scrapi::c2sp::Quorum;
use tallylog_scrapi::{PublicKey, SignedHead, Signer};

/// What to audit, and under which head. Start from `default()`.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// Which events to judge.
    pub scope: Scope,
    /// Audit the log as it was at this Unix time, and not as it is now.
    pub as_of: Option<u64>,
    /// Heads or receipts that the log gave out before. The audited head must extend each, so that
    /// the log cannot show the auditor a shorter or another history.
    pub known: Vec<SignedHead>,
    /// Audit only a head that these witnesses have cosigned. It cannot be combined with `as_of`.
    pub quorum: Option<Quorum>,
    /// Read only the entries of `scope.issuer`, from that issuer's own tree.
    pub scoped: bool,
    /// With `scoped`: demand that each of these monitors computed the issuers' trees from every entry.
    pub vouched_by: Vec<PublicKey>,
    /// Start near the window, as a pack does, and not at the log's first entry.
    pub skip_earlier: bool,
    /// For a monitor of the whole log: countersign the issuers' trees with this key.
    pub vouch: Option<Arc<dyn Signer>>,
    /// For a pack: the version of its format.
    pub pack_format: PackFormat,
    /// For a pack of version 2: the offline verifier to put in it, `tallylog_server::VERIFIER_PAGE`.
    pub pack_verifier: Option<&'static str>,
    /// Is told how many entries have been checked, and of how many.
    pub progress: Option<Progress>,
}

/// The version of an evidence pack.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum PackFormat {
    /// What release 1.0 can verify. It cannot be scoped.
    V1 = 1,
    /// The same files, and a README, a report and tables for people to read.
    #[default]
    V2 = 2,
}

/// See [`Options::progress`].
pub type Progress = Arc<dyn Fn(u64, u64) + Send + Sync>;
