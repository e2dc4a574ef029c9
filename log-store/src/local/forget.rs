//! Forgetting entries: each segment that has one is written again without it.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;

use super::packed::Packer;
use super::scan::each_record;
use super::segment::Segment;
use super::{Shared, disk, subjects};
use crate::ranges::Ranges;
use crate::{Choose, Error};

/// How a file that `restore` or `repair` has replaced is named, before its number.
pub(crate) const REPLACED: &str = "journal.replaced-";
const ENTRIES_AT_ONCE: u64 = 4096;
const BYTES_AT_ONCE: usize = 4 << 20;

impl Shared {
    pub(super) fn forget(&self, ranges: &[Range<u64>], choose: Choose) -> Result<u64, Error> {
        let size = self.log.size();
        let ranges = Ranges::given(ranges, size)?;
        let mut upkeep = self.upkeep()?;
        let segments = &self.log.segments;

        // Afterwards no entry is in two files, and no file is much longer than a segment should be.
        while ranges.count() > 0 && self.split_next(&mut upkeep)? {}

        let (mut next, mut forgotten, mut has_met_archive) = (0, 0, false);
        while let Some(first) = ranges.within(next..size).next() {
            let segment = segments.holding(first.start)?;
            next = segment.end.map_or(size, |end| end.size.min(size));
            has_met_archive |= segment.archived().is_some();
            let stubs = self.choose_in(&segment, ranges.within(first.start..next), choose)?;
            let (Some(low), Some(high)) = (stubs.keys().next(), stubs.keys().last()) else {
                continue;
            };

            // Nothing is forgotten yet. From here on the next call finds this note, and so finishes
            // the work for entries that it sees as forgotten already.
            subjects::note_due(&self.options.disk, segments.dir(), *low..high + 1)?;
            self.remove_replaced_files()?;

            // Only a sealed file can be replaced. Appends go on, into a new journal.
            self.seal_if(|journal| journal.start == segment.start)?;

            // A crash leaves the segment as it was, or without all the chosen entries.
            self.rewrite(&segments.at(segment.start.position)?, &stubs)?;
            forgotten += stubs.len() as u64;
        }

        // The entries are gone from the log. A crash here leaves their subjects' hashes in the index,
        self.remove_subjects()?;

        // and here it leaves the old objects in the archive, to which nothing refers any more.
        drop(upkeep);
        self.tidying.lock().is_due |= forgotten > 0;
        if has_met_archive {
            self.tidy_archive()?;
        }
        Ok(forgotten)
    }

    /// The stub of each entry that is to go.
    fn choose_in(
        &self,
        segment: &Segment,
        ranges: impl Iterator<Item = Range<u64>>,
        choose: Choose,
    ) -> Result<BTreeMap<u64, Bytes>, Error> {
        let gone = segment.summary().map(|summary| summary.forgotten.clone()).unwrap_or_default();
        let mut stubs = BTreeMap::new();
        for mut range in ranges.flat_map(|range| Vec::from_iter(gone.gaps(range).iter())) {
            while !range.is_empty() {
                let count = (range.end - range.start).min(ENTRIES_AT_ONCE) as usize;
                for entry in self.log.entries(range.start, count, BYTES_AT_ONCE)? {
                    if !entry.is_forgotten() {
                        stubs.extend(choose(range.start, &entry).map(|stub| (range.start, stub)));
                    }
                    range.start += 1;
                }
            }
        }
        Ok(stubs)
    }

    fn rewrite(&self, segment: &Arc<Segment>, stubs: &BTreeMap<u64, Bytes>) -> Result<(), Error> {
        let generation = generation_after(segment.summary().map_or(0, |old| old.generation));
        let packer = || Packer::new(segment.salt, segment.start, generation);
        let kept = self.kept_beside_archive(segment)?;
        let (mut whole, mut local) = (packer(), packer());
        each_record(segment, |at, mut items| {
            for (index, stub) in stubs.range(at.size..at.size + items.count()) {
                items.entries()[(index - at.size) as usize].forget(stub);
            }
            whole.add(&items, |_| true);
            local.add(&items, |item| kept.contains(&item.position) && !item.is_forgotten());
            Ok(())
        })
        .inspect_err(|error| self.log.segments.note_damage(segment.start.position, error))?;
        let bytes = match segment.archived() {
            Some(_) => self.upload(whole, local)?,
            None => whole.finish(),
        };
        self.log.segments.put(&self.options.disk, segment.start, &bytes)
    }

    /// They were kept for want of a reason to delete them, and may have any entry.
    fn remove_replaced_files(&self) -> Result<(), Error> {
        let dir = self.log.segments.dir();
        for file in fs::read_dir(dir).map_err(Error::io("list", dir))? {
            let file = file.map_err(Error::io("list", dir))?;
            if file.file_name().to_string_lossy().starts_with(REPLACED) {
                tracing::warn!(
                    "deleting {}, which may hold what is forgotten",
                    file.path().display()
                );
                disk::remove(&*self.options.disk, &file.path())?;
            }
        }
        disk::sync_folder(&*self.options.disk, dir)
    }
}

/// It is a time where it can be, so that it also passes those of files that were lost.
pub(crate) fn generation_after(generation: u64) -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs()).max(generation + 1)
}
