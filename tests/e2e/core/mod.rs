//! Registering, receipts, heads and verification.

mod batch;
mod client;
mod cose;
mod interop;
mod reading;
mod registration;
mod starting;
mod tampering;
mod verifying;
mod wrapping;
