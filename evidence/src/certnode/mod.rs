//! CertNode receipts.

use tallylog_scrapi::Issuer;

use crate::{Status, Verdict};

/// Checks a registered payload, against its issuer's keys if they are at hand. Only a valid verdict
/// with an issuer admits it to the log.
pub fn verify_registered(_payload: &[u8], _issuer: Option<&Issuer>) -> Verdict {
    let mut verdict = Verdict::new("certnode_receipt");
    verdict.record("format", Status::Failed, "CertNode receipts are not supported");
    verdict
}
