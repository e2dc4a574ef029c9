//! Taking the subjects of forgotten entries out of the index.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Shared;
use super::codec::{from_words, words};
use super::disk::{self, Disk, File};
use super::index::INDEX;
use crate::Error;
use crate::ranges::Ranges;

/// Lists the entries among which some may be forgotten and still have their subjects in the index.
fn path(dir: &Path) -> PathBuf {
    dir.join(INDEX).join("forgetting")
}

fn due(dir: &Path) -> Result<Ranges, Error> {
    if !disk::exists(&path(dir))? {
        return Ok(Ranges::default());
    }
    let file = File::read_only(path(dir))?;
    let numbers = from_words(&file.read(0, file.length()? as usize)?);
    Ok(numbers.as_chunks().0.iter().map(|[start, end]| *start..*end).collect())
}

/// Durably adds to that list.
pub(crate) fn note_due(disk: &Arc<dyn Disk>, dir: &Path, entries: Range<u64>) -> Result<(), Error> {
    let all: Ranges = due(dir)?.iter().chain([entries]).collect();
    disk::replace(disk, &path(dir), &words(all.iter().flat_map(|range| [range.start, range.end])))
}

impl Shared {
    /// Works off the list. The caller holds the upkeep.
    pub(super) fn remove_subjects(&self) -> Result<(), Error> {
        let (log, disk) = (&self.log, &*self.options.disk);
        let (due, size) = (due(log.segments.dir())?, log.size());
        let Some(last) = due.iter().last() else { return Ok(()) };
        // Or a power cut could bring back an entry that its subject no longer finds.
        log.segments.sync(disk)?;
        let mut gone = Ranges::default();
        for mut range in due.within(0..size) {
            while !range.is_empty() {
                let segment = log.segments.holding(range.start)?;
                if let Some(summary) = segment.summary() {
                    summary.forgotten.within(range.clone()).for_each(|part| gone.push(part));
                }
                range.start = segment.end.map_or(size, |end| end.size);
            }
        }
        if last.end > log.state.read().recent.start {
            // What is still in memory would reach the index later.
            self.writer.lock().running()?;
            log.catch_up().inspect_err(|error| self.writer.lock().stop(error))?;
        }
        let indexing = log.indexing.lock();
        let runs = log.state.read().runs.clone();
        let runs = log.index.without_subjects(&runs, &gone)?;
        log.state.write().runs = runs;
        drop(indexing);
        disk::remove(disk, &path(log.segments.dir()))
    }
}
