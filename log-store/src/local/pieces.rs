//! Writing records that have been verified into new packed segments, for a copy or a mended store.

use std::fs;
use std::path::Path;

use tallylog_merkle::Frontier;

use super::Options;
use super::codec::Salt;
use super::disk;
use super::item::{Items, Record};
use super::journal::Bound;
use super::packed::Packer;
use super::segments::path_of;
use crate::tree::Growth;
use crate::{Error, Head};

/// The folder in a store for the segments that are to mend it.
pub(crate) const DRAFTS: &str = "restoring";

/// The start of a log, whose entries have been found to give their heads' roots.
#[derive(Clone)]
pub(crate) struct Verified {
    pub end: Bound,
    pub head: Option<Head>,
    frontier: Frontier,
}

pub(crate) struct Pieces<'a> {
    dir: &'a Path,
    options: &'a Options,
    salt: Salt,
    generation: u64,
    packer: Option<Packer>,
    /// The start of each segment that was written.
    pub written: Vec<Bound>,
}

impl Verified {
    pub fn new() -> Self {
        Self { end: Bound::FIRST, head: None, frontier: Frontier::default() }
    }

    pub fn add(&mut self, items: &Items) -> Result<(), Error> {
        if let Record::Batch { head, entries, .. } = items.record() {
            let growth = Growth::of(&self.frontier, &entries);
            if !growth.leads_to(&head) {
                let (first, last) = (self.end.size, head.size - 1);
                let what = format!("entries {first} to {last} do not give their head's root");
                return Err(Error::Damaged(what));
            }
            (self.frontier, self.head) = (growth.frontier, Some(head));
        }
        self.end = self.end.after(items);
        Ok(())
    }
}

impl<'a> Pieces<'a> {
    /// The segments go where a store in `dir` has them. Their names are not synced.
    pub fn new(dir: &'a Path, options: &'a Options, salt: Salt, generation: u64) -> Self {
        Self { dir, options, salt, generation, packer: None, written: Vec::new() }
    }

    /// Takes the record that starts `at`.
    pub fn add(&mut self, at: Bound, items: &Items) -> Result<(), Error> {
        let packer = self.packer.get_or_insert_with(|| Packer::new(self.salt, at, self.generation));
        packer.add(items, |_| true);
        let length = items.end() - packer.summary.start.position;
        if length >= self.options.settings.segment_bytes { self.cut() } else { Ok(()) }
    }

    /// Ends the segment that is being built.
    pub fn cut(&mut self) -> Result<(), Error> {
        let Some(packer) = self.packer.take() else { return Ok(()) };
        let start = packer.summary.start;
        self.written.push(start);
        disk::write_new(&self.options.disk, &path_of(self.dir, start), &packer.finish())
    }
}

/// Drafts that are left may have entries that are forgotten later.
pub(crate) fn remove_drafts(dir: &Path) -> Result<(), Error> {
    let path = dir.join(DRAFTS);
    if disk::exists(&path)? {
        fs::remove_dir_all(&path).map_err(Error::io("remove", &path))
    } else {
        Ok(())
    }
}
