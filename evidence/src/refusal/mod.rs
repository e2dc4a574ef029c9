//! Refusal events. Implements draft-kamimura-scitt-refusal-events-02.
//!
//! ```
//! use tallylog_evidence::refusal::{ContentHash, Event, InputType};
//!
//! let prompt = ContentHash::sha256(b"a prompt");
//! let attempt = Event::attempt("urn:acme:chat", &prompt, InputType::Text).build()?;
//! let refusal = attempt.deny().claim("risk-category", "OTHER").build()?;
//! assert_eq!(refusal.attempt_id(), Some(attempt.id()));
//! # Ok::<(), tallylog_evidence::refusal::InvalidEvent>(())
//! ```

mod builder;
mod claims;
mod event;
mod hash;
mod id;
mod render;
mod timestamp;
mod traces;

pub use builder::EventBuilder;
pub use claims::{InputType, Kind};
pub use event::Event;
pub use hash::ContentHash;
pub use id::EventId;
pub use timestamp::Timestamp;
pub(crate) use traces::{Traces, fold};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encoding {
    Json,
    Cbor,
}

/// Why an event is not valid. It never repeats a value that could be a prompt.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("claim {} {problem}", tallylog_scrapi::text::quoted(claim))]
#[non_exhaustive]
pub struct InvalidEvent {
    /// The claim at fault.
    pub claim: String,
    /// What is wrong with it, as the rest of a sentence.
    pub problem: String,
}

impl InvalidEvent {
    pub(crate) fn new(claim: &str, problem: impl Into<String>) -> Self {
        Self { claim: claim.to_owned(), problem: problem.into() }
    }
}
