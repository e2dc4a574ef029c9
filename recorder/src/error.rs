//! Why a request could not be recorded.

use std::fmt::Display;
use std::path::Path;

/// A failure of the recorder. A request whose attempt fails must not be served.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting cannot be used.
    #[error("{0}")]
    Config(String),
    /// The outbox cannot be read or written.
    #[error("{0}")]
    Outbox(String),
    /// The event cannot be made or signed.
    #[error("cannot sign the event: {0}")]
    Signing(String),
    /// Strict mode got no verified receipt.
    #[error("the attempt got no receipt: {0}")]
    NotRegistered(String),
    /// The recorder was closed.
    #[error("the recorder is closed")]
    Closed,
}

impl Error {
    pub(crate) fn outbox(folder: &Path, cause: impl Display) -> Self {
        Self::Outbox(format!("cannot use the outbox {}: {cause}", folder.display()))
    }
}
