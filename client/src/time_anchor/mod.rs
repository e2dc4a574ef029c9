//! Getting evidence of time: from authorities, calendars, sources of Bitcoin headers, git
//! repositories, and the log's own stamped heads.
//!
//! Only services that the caller names are contacted. Checking what they give is offline, in
//! [`tallylog_evidence::time_anchor`].

mod git;
mod headers;
mod services;
mod stamped_heads;

pub use git::{public_git_address, resolve_git_anchors};
pub use headers::HeaderSource;
pub use services::{request_token, submit_to_calendars, upgrade_from_calendar};
pub use tallylog_evidence::time_anchor::{StampedHead, TsaRoots};

/// A service gave no usable answer. The text names it and says why.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ServiceError(String);

impl ServiceError {
    fn at(service: &crate::Endpoint, cause: impl std::fmt::Display) -> Self {
        Self(format!("{service}: {cause}"))
    }

    /// The client's own messages speak of a log.
    fn http(service: &crate::Endpoint, error: crate::Error) -> Self {
        match error {
            crate::Error::Unreachable { .. } => Self(error.to_string()),
            crate::Error::Unverified(cause) => Self::at(service, format!("bad answer: {cause}")),
            error => Self::at(service, error),
        }
    }
}
