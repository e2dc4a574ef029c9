//! End-to-end tests of the real binary over real sockets.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod audit;
mod core;
mod dashboard;
mod forgetting;
mod gateway;
mod gossip;
mod ops;
mod seals;
mod ship;
mod store;
mod support;
