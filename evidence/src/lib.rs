//! What payloads mean: refusal events, Gold Seals, CertNode receipts and time anchors.
//!
//! Nothing here touches the network or a disk.
//!
//! | To | Use |
//! |---|---|
//! | make and sign a refusal event | [`refusal::Event`] |
//! | tell what a statement's payload is | [`Payload`] |
//! | pair attempts with outcomes | [`audit::Audit`] |
//! | check a Gold Seal or a CertNode receipt, and get a [`Verdict`] | [`goldseal`], [`certnode`] |
//! | check a time stamp | [`time_anchor::Token`] |
//!
//! ```
//! use tallylog_evidence::Payload;
//! use tallylog_evidence::refusal::{ContentHash, Event, InputType};
//! use tallylog_scrapi::{Algorithm, SigningKey};
//!
//! let prompt = ContentHash::sha256(b"a prompt");
//! let attempt = Event::attempt("urn:acme:chat", &prompt, InputType::Text).build()?;
//! let refusal = attempt.deny().claim("risk-category", "OTHER").build()?;
//! let statement = refusal.sign(&SigningKey::generate(Algorithm::Es256)?)?;
//!
//! let Payload::Event(read) = Payload::parse(statement.payload())? else { panic!("no event") };
//! assert_eq!(read.attempt_id(), Some(attempt.id()));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod admission;
pub mod audit;
pub mod certnode;
mod erasure;
pub mod goldseal;
pub mod import;
mod json;
mod payload;
pub mod refusal;
pub mod time_anchor;
mod verdict;

pub use erasure::erased_entry;
pub use payload::{InvalidPayload, Payload};
pub use verdict::{Check, Outcome, Status, Verdict};
