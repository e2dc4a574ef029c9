//! The pairing engine against a naive model, and reading users' files.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod figures;
mod import;
mod model;
