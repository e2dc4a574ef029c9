//! Independent evidence of time: RFC 3161 tokens and OpenTimestamps proofs.
