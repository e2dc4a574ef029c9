//! The witness over real sockets, against a log that does whatever a test needs.
#![allow(clippy::unwrap_used)]

mod cosigning;
mod following;
mod state;
mod support;
