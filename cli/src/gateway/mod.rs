//! `tallylog gateway` and `tallylog probe`.

pub mod probe;
mod probe_report;
mod recording;
pub mod serve;
mod settings;
