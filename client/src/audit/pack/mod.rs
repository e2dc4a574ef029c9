//! The Evidence Pack (Appendix D): a range of the log, its proof and its audit, in a ZIP archive.
//!
//! `docs/evidence-files.md` has the format, and the reasons for its rules.

mod archive;
mod folder;
mod format;
mod layout;
mod outsiders;
mod presentation;
mod question;
mod range;
mod scoped;
mod tables;
mod verify;
mod write;
mod zipped;

pub use format::is_pack;
pub use question::{PackKeys, Question};
pub use verify::{VerifiedPack, verify_pack, verify_pack_folder};
