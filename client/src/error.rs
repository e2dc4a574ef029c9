//! Why a call to a log did not succeed.

use std::sync::Arc;

use tallylog_scrapi::Problem;

/// A failure, sorted by what it says about the log.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The call could not be made: a bad URL, token or certificate.
    #[error("{0}")]
    Setup(String),
    /// No answer came, even after retries. A registration may or may not have happened, and is safe
    /// to repeat.
    #[error("cannot reach {url}: {cause}")]
    Unreachable {
        /// The service, without credentials or query.
        url: String,
        /// The last failure.
        cause: String,
    },
    /// The service said no, or kept saying "later".
    #[error(transparent)]
    Refused(#[from] Problem),
    /// The answer does not verify, or is not what was asked for.
    #[error("the log's answer does not verify: {0}")]
    Unverified(tallylog_scrapi::Error),
    /// A local file could not be read or written.
    #[error(transparent)]
    Io(Arc<std::io::Error>),
}

impl Error {
    /// Whether the same call may work later.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Unreachable { .. } => true,
            Self::Refused(problem) => is_transient(problem.status),
            _ => false,
        }
    }

    /// The HTTP status with which the service refused.
    pub fn status(&self) -> Option<u16> {
        match self {
            Self::Refused(problem) => Some(problem.status),
            _ => None,
        }
    }

    pub(crate) fn setup(why: impl ToString) -> Self {
        Self::Setup(why.to_string())
    }

    pub(crate) fn unexpected(what: impl Into<String>) -> Self {
        Self::Unverified(tallylog_scrapi::Error::Malformed(what.into()))
    }
}

impl From<tallylog_scrapi::Error> for Error {
    fn from(cause: tallylog_scrapi::Error) -> Self {
        Self::Unverified(cause)
    }
}

impl From<std::io::Error> for Error {
    fn from(cause: std::io::Error) -> Self {
        Self::Io(Arc::new(cause))
    }
}

pub(crate) fn is_transient(status: u16) -> bool {
    matches!(status, 408 | 429 | 500 | 502 | 503 | 504)
}
