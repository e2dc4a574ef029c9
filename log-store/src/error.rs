//! What can go wrong in a store, sorted by what the caller should do about it.

/// A store's failure.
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
}
