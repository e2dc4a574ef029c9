//! Register with a SCITT log, verify its receipts and audit it.
