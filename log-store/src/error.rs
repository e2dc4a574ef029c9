//! What can go wrong in a store, sorted by what the caller should do about it.

use std::io;
use std::path::{Path, PathBuf};

/// A store's failure. Each message is meant for the operator, and says what to do.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Another writer got there first. Read the tip and try again.
    #[error("the log has moved on since its head was read")]
    Conflict,
    /// The store cannot be reached now. Try again later.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    /// The caller asked for something past the end of the log.
    #[error("the log does not reach that far")]
    OutOfRange,
    /// The caller broke the contract. Nothing was written.
    #[error("the store was given {0}; nothing was written")]
    Invalid(String),
    /// The store cannot be used as it is set up. It was left as it was.
    #[error("{0}")]
    Refused(String),
    /// The only copy of something fails its checks.
    #[error(
        "the store is damaged: {0}. Keep its files as they are, run `tallylog check`, and follow \
         \"Restoring\" in docs/storage.md. `tallylog serve --read-only` serves what is sound"
    )]
    Damaged(String),
    /// Data that can be made again from the journal fails its checks.
    #[error("the store's index is damaged: {0}. Restart the server, which rebuilds it")]
    IndexDamaged(String),
    /// The store has lost something that it once held.
    #[error(
        "the store has gone back: {0}. Signing on from here would fork the log; follow \
         \"Restoring\" in docs/storage.md"
    )]
    Behind(String),
    /// A backup lacks part of its log.
    #[error(
        "this backup cannot bring back the whole log: {0}. Signing on from it would be a fork. Try \
         a newer backup, or serve this one read-only and start a new log"
    )]
    Stale(String),
    /// A file could not be read or written.
    #[error(
        "cannot {action} {}: {cause}. Check the disk's free space, health and permissions",
        path.display()
    )]
    Io {
        /// What was tried.
        action: &'static str,
        /// The file.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// An earlier failure, given here, has ended all writing.
    #[error("the store takes no more writes: {0}")]
    Stopped(String),
}

impl Error {
    /// Whether the same request may succeed later without an operator's help.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Conflict | Self::Unavailable(_))
    }

    /// Whether a file was refused room or access, which says nothing against what it holds.
    pub(crate) fn is_lack_of_room_or_rights(&self) -> bool {
        let kinds = [io::ErrorKind::PermissionDenied, io::ErrorKind::ReadOnlyFilesystem];
        self.is_lack_of_room()
            || matches!(self, Self::Io { cause, .. } if kinds.contains(&cause.kind()))
    }

    pub(crate) fn is_lack_of_room(&self) -> bool {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        let kinds = [StorageFull, QuotaExceeded, FileTooLarge];
        matches!(self, Self::Io { cause, .. } if kinds.contains(&cause.kind()))
    }

    pub(crate) fn bad_url(cause: impl std::fmt::Display) -> Self {
        Self::Refused(format!("the PostgreSQL URL cannot be used: {cause}"))
    }

    pub(crate) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { action, path: path.to_owned(), cause }
    }
}
