//! Checkpoints, tiles and witnesses: comparing two heads, and finding one that witnesses have seen.

mod compare;
mod witnessed;

pub use compare::compare;
pub use witnessed::{Witnessed, WitnessedHead};
