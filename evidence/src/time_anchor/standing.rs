//! The answer on a time-stamp token.

use jiff::Timestamp;

use super::Error;
use crate::Status;

/// How far a token can be believed.
#[derive(Debug, Clone)]
pub(crate) enum Standing {
    Trusted {
        signer: String,
        /// The same for any two roots that one party is known to run.
        root: String,
    },
    /// Nothing is wrong with it, but no trusted root vouches for it.
    Unconfirmed(String),
    /// It is bad whichever roots are trusted.
    Invalid(String),
}

impl Standing {
    pub fn status(&self) -> Status {
        match self {
            Self::Trusted { .. } => Status::Passed,
            Self::Unconfirmed(_) => Status::Undetermined,
            Self::Invalid(_) => Status::Failed,
        }
    }

    /// `time` is the one that the token claims.
    pub fn describe(&self, time: Timestamp) -> String {
        match self {
            Self::Trusted { signer, root } => {
                format!("stamped at {time} by {signer}, under the root of {root}")
            }
            Self::Unconfirmed(why) => format!("unconfirmed: {why}; it claims {time}"),
            Self::Invalid(why) => format!("invalid token: {why}"),
        }
    }
}

impl From<Error> for Standing {
    fn from(cause: Error) -> Self {
        Self::Invalid(cause.0)
    }
}
