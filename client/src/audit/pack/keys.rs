//! What a pack is checked against.

use tallylog_scrapi::Trust;
use tallylog_scrapi::c2sp::Quorum;

use super::Question;
use crate::time_anchor::TsaRoots;

/// What the verifier of a pack trusts, and asks.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PackKeys {
    /// The log.
    pub trust: Trust,
    /// The witnesses that must have cosigned the pack's head.
    pub quorum: Option<Quorum>,
    /// The authorities whose time stamps count. With a root of the user's own, a stamp is demanded.
    pub tsa_roots: TsaRoots,
    /// What the verifier wants to know. By default it is what the pack's maker chose.
    pub question: Question,
}

impl PackKeys {
    /// Trusts this log, and demands no witnesses.
    pub fn new(trust: Trust) -> Self {
        Self { trust, quorum: None, tsa_roots: TsaRoots::default(), question: Question::default() }
    }
}
