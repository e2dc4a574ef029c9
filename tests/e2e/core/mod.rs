//! Registering, receipts, heads and verification.

mod registration;
