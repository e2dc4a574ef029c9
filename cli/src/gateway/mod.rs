//! `tallylog gateway` and `tallylog probe`.

mod recording;
pub mod serve;
mod settings;
