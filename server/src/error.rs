//! Why a server cannot start, or cannot do what was asked.

use std::path::{Path, PathBuf};

/// Each message says what is wrong and, where it can, what to do.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting cannot be used.
    #[error("{0}")]
    Config(String),
    /// A file of the data folder cannot be read or written.
    #[error("{}: {cause}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// The system's reason.
        cause: std::io::Error,
    },
    /// One of the log's keys cannot be used.
    #[error(transparent)]
    Key(tallylog_scrapi::Error),
    /// The store failed.
    #[error(transparent)]
    Store(#[from] tallylog_store::Error),
    /// The store does not hold the history that the log signed. Signing on it could be a fork.
    #[error("{0}")]
    History(String),
    /// Something in the store is damaged, or was written by a later release.
    #[error("cannot read the store: {0}; run `tallylog check`, or use the release that wrote it")]
    Unreadable(String),
}

impl Error {
    pub(crate) fn file(path: &Path) -> impl FnOnce(std::io::Error) -> Self {
        move |cause| Self::File { path: path.to_owned(), cause }
    }

    pub(crate) fn damaged(what: impl std::fmt::Display) -> Self {
        Self::Unreadable(what.to_string())
    }
}
