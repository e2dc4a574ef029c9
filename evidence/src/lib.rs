//! What payloads mean: refusal events, Gold Seals, CertNode receipts and time anchors.
//!
//! Nothing here touches the network or a disk.

pub mod admission;
pub mod audit;
pub mod certnode;
pub mod goldseal;
pub mod import;
mod json;
mod payload;
pub mod refusal;
pub mod time_anchor;
mod verdict;

pub use payload::{InvalidPayload, Payload};
pub use verdict::{Check, Outcome, Status, Verdict};
