//! What payloads mean: refusal events, Gold Seals, CertNode receipts and time anchors.
//!
//! Nothing here touches the network or a disk.

pub mod certnode;
pub mod goldseal;
pub mod time_anchor;
mod verdict;

pub use verdict::{Check, Outcome, Status, Verdict};
