mod archive;
mod damage;
mod failures;
mod faulty_disk;
mod interruptions;
mod mending;
mod segments;

use std::path::Path;

use super::{Local, Options, run};
use crate::tests::model::{Model, entry, hash};
use crate::tests::{files, wait_until};
use crate::{Error, NewEntry, Store};

/// Appends batches in which each entry has a statement, an annex and a subject of its own.
fn fill(store: &dyn Store, model: &mut Model, batches: u64) {
    for _ in 0..batches {
        let entries = (model.size()..model.size() + 4).map(|index| {
            let text = format!("statement {index};").repeat(4);
            let mut new = entry(text.into(), hash(format!("subject of {index}")));
            new.entry.annex = format!("annex {index};").into();
            new
        });
        let (entries, head) = model.add(entries.collect());
        store.append(&entries, &head).unwrap();
        model.note(store, "stamps", head.size % 3).unwrap();
    }
}

/// Does all the upkeep that is due. Entry 0 stays out of the archive.
fn tend(store: &dyn Store) -> Result<(), Error> {
    while store.tend(&|entry| entry.statement.starts_with(b"statement 0;"))? {}
    Ok(())
}

/// How many of an entry's four traces are in some file under `dir`.
fn traces(dir: &Path, new: &NewEntry) -> usize {
    let (files, key) = (files(dir), run::key(&new.subject).to_le_bytes());
    let is_in =
        |trace: &&[u8]| files.values().any(|file| memchr::memmem::find(file, trace).is_some());
    [&new.entry.statement[..], &new.entry.annex, &new.subject[..8], &key]
        .into_iter()
        .filter(is_in)
        .count()
}

impl Options {
    /// Has the index catch up after so many entries.
    pub fn with_tail(tail_entries: usize) -> Self {
        Self { tail_entries, reserve: 8192, ..Self::default() }
    }

    pub fn with_segments(mut self, bytes: u64) -> Self {
        self.settings.segment_bytes = bytes;
        self
    }

    /// Moves every sealed segment there.
    fn with_archive(mut self, archive: &Path) -> Self {
        self.settings.archive = Some(archive.display().to_string());
        self.settings.local_segments = 0;
        self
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
