//! Gold Seals, CertNode receipts and time stamps.
