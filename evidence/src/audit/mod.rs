//! The completeness invariant: every attempt has exactly one outcome.
