//! Exit codes.

use std::process::ExitCode;

use tallylog_client::Error;
use tallylog_evidence::Outcome;
use tallylog_evidence::audit::Completeness;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    /// Verified, or done.
    Done = 0,
    /// The evidence fails, or the log refused.
    Failed = 1,
    /// Usage, unreadable input, or a log that cannot be reached.
    CouldNotRun = 2,
    /// Nothing is wrong so far, but there is no verdict.
    NoVerdict = 3,
}

impl Exit {
    /// An error means that the command could not run, unless a log said no or lied.
    pub fn after(error: &anyhow::Error) -> Self {
        match error.chain().find_map(|cause| cause.downcast_ref::<Error>()) {
            Some(error @ (Error::Refused(_) | Error::Unverified(_))) if !error.is_transient() => {
                Self::Failed
            }
            _ => Self::CouldNotRun,
        }
    }
}

impl From<Outcome> for Exit {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Valid => Self::Done,
            Outcome::Invalid => Self::Failed,
            Outcome::Inconclusive => Self::NoVerdict,
        }
    }
}

impl From<Completeness> for Exit {
    fn from(verdict: Completeness) -> Self {
        match verdict {
            Completeness::Complete => Self::Done,
            Completeness::Violated | Completeness::Unverifiable => Self::Failed,
            Completeness::Pending | Completeness::Empty => Self::NoVerdict,
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}
