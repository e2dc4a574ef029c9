//! Audits whose memory does not grow with the log.

use std::io;
use std::sync::Arc;

use tallylog_evidence::audit::{Audit, Excerpt, Scope, Summary};
use tallylog_scrapi::Notices;

/// About 45 MiB.
const EVENTS_IN_MEMORY: usize = 1_000_000;

/// It keeps older events in temporary files, which go when it does.
pub fn new_audit(scope: Scope, excerpt: Excerpt, notices: &Arc<Notices>) -> Audit {
    Audit::of(scope, excerpt)
        .heeding(notices.clone())
        .spilling(|| Ok(Box::new(tempfile::tempfile()?)), EVENTS_IN_MEMORY)
}

/// As [`Audit::summary`], where a failure of those files is this machine's and not the log's.
pub fn summarize(audit: &Audit, overdue: u64) -> io::Result<Summary> {
    let summary = audit.summary(overdue);
    audit.storage_failure().map_or(Ok(summary), |cause| {
        let folder = std::env::temp_dir();
        Err(io::Error::other(format!(
            "the audit cannot keep its events in {}: {cause}; set TMPDIR to a folder with room",
            folder.display()
        )))
    })
}
