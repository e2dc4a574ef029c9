//! Why a gateway or a probe could not run.

/// A failure that stops a gateway from starting, or a probe from reaching a verdict.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting or a rule cannot be used.
    #[error("{0}")]
    Config(String),
    /// The probed service cannot be tested.
    #[error("{0}")]
    Target(String),
    /// The log cannot be read, or its answer does not verify.
    #[error("cannot read the log")]
    Log(#[from] tallylog_client::Error),
}

/// An error with its causes. Those of HTTP clients are what tells the reader something.
pub(crate) fn with_causes(error: &dyn std::error::Error) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    Vec::from_iter(chain.map(ToString::to_string)).join(": ")
}
