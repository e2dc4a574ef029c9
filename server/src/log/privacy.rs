//! Whether reading statements needs an auditor's token.
//!
//! That is kept twice. A note in the store reaches every server and every backup. A mark in the
//! data folder also holds where the store cannot be written. Either makes the log private.

use std::sync::atomic::Ordering;

use super::Log;
use super::start_lock::StartLock;
use crate::Error;

const TOPIC: &str = "readers";
const PRIVATE: &[u8] = b"auditors";
const PUBLIC: &[u8] = b"anyone";

impl Log {
    /// As far as this process knows. It never goes back to public while it runs.
    pub fn is_private(&self) -> bool {
        self.is_private.load(Ordering::SeqCst)
    }

    /// Turns private if another server has made the log so. This blocks.
    pub fn heed_privacy_note(&self) -> Result<(), Error> {
        if !self.is_private()
            && self.noted_privacy()? == Some(true)
            && !self.is_private.swap(true, Ordering::SeqCst)
        {
            tracing::warn!("another server has made this log private");
        }
        Ok(())
    }

    /// Decides at a start, and records the decision. This blocks.
    pub(super) fn settle_privacy(&self, start: StartLock) -> Result<(), Error> {
        let (settings, noted) = (&self.settings, self.noted_privacy()?);
        let is_private =
            !settings.public && (settings.private || noted == Some(true) || start.marks_private());
        self.is_private.store(is_private, Ordering::SeqCst);
        // The mark in one server's folder does not undo another's `--public`.
        let may_note = settings.private || settings.public || noted.is_none();
        if may_note && is_private != noted.unwrap_or(false) {
            let note = if is_private { PRIVATE } else { PUBLIC };
            if let Err(error) = self.store.put_note(TOPIC, 0, note) {
                tracing::warn!(%error, "the store cannot record who may read; the next start is private");
                return start.mark_private(true);
            }
        }
        start.mark_private(is_private)
    }

    /// A note that this release does not know counts as private.
    fn noted_privacy(&self) -> Result<Option<bool>, Error> {
        Ok(self.store.last_note(TOPIC)?.map(|(_, note)| note != PUBLIC))
    }
}
