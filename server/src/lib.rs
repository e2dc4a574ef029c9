//! The Tallylog server: SCRAPI routes, admission by policy and the sequencer.
