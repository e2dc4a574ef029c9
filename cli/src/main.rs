//! A SCITT transparency log for AI refusal events, with its verifier, auditor and witness.
fn main() {}
