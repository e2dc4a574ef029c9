mod damage;
mod failures;
mod faulty_disk;

use super::{Local, Options};
use crate::tests::wait_until;

impl Options {
    /// Has the index catch up after so many entries.
    pub fn with_tail(tail_entries: usize) -> Self {
        Self { tail_entries, reserve: 8192, ..Self::default() }
    }
}

impl Local {
    /// Waits for the index, so that calls reach the disk in the same order in every run.
    fn settle(&self) {
        let shared = &self.shared;
        wait_until(|| {
            let due = shared.options.is_due(&shared.log.state.read().recent);
            !due || shared.writer.lock().running().is_err()
        });
        // The thread has room for one call, so it has finished its round once it has taken two.
        let (wake, _) = self.indexer.as_ref().unwrap();
        wake.send(()).and_then(|()| wake.send(())).ok();
    }

    /// Ends as a killed process does.
    fn kill(self) {
        self.shared.writer.lock().stop(&crate::Error::Conflict);
    }
}
