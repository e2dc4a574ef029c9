//! The witness over real sockets, against a log that does whatever a test needs.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod cosigning;
mod following;
mod state;
mod support;
