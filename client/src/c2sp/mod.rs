//! Checkpoints, tiles and witnesses: comparing two heads, and finding one that witnesses have seen.

mod compare;
mod fork;
mod witnessed;

pub use compare::compare;
pub use fork::{describe_fork, fork_verdict, verify_pair};
pub use witnessed::{Witnessed, WitnessedHead};
