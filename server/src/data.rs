//! Where things are in a data folder.

use std::path::{Path, PathBuf};

/// The folder that `serve` makes and the other commands read.
#[derive(Debug, Clone)]
pub struct DataDir(PathBuf);

impl DataDir {
    /// The issuer that a new log lists, for local trials.
    pub const TRIAL_ISSUER: &str = "urn:tallylog:trial";

    /// The data folder at `path`, which need not exist.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    /// The folder itself.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The public keys that a verifier pins.
    pub fn trust_file(&self) -> PathBuf {
        self.0.join("trust.json")
    }

    /// The embedded store.
    pub fn store(&self) -> PathBuf {
        self.0.join("store")
    }

    /// The folders that the server draws from the store, and makes again if they are missing.
    pub fn derived(&self) -> Vec<PathBuf> {
        vec![self.attempt_index(), self.dashboard_index(), self.issuer_trees()]
    }

    pub(crate) fn issuer_trees(&self) -> PathBuf {
        self.0.join("issuers")
    }

    pub(crate) fn attempt_index(&self) -> PathBuf {
        self.0.join("attempts")
    }

    /// Another layout takes another name, so no release touches what it cannot read.
    pub(crate) fn dashboard_index(&self) -> PathBuf {
        self.0.join("dashboard-v1")
    }

    /// The trial issuer's private key.
    pub fn trial_key(&self) -> PathBuf {
        self.0.join("trial-issuer.pem")
    }

    /// The trial issuer's bearer token.
    pub fn trial_token(&self) -> PathBuf {
        self.0.join("trial-issuer.token")
    }

    /// The token with which the operator reads a private log.
    pub fn auditor_token(&self) -> PathBuf {
        self.0.join("auditor.token")
    }
}
