//! Mending a store from other copies of its records: for `restore` and for `repair`.
//!
//! A first pass reads the whole log, taking each item from wherever it is sound, and verifies every
//! root. A second writes the segments again in which the first needed another copy.

mod copies;
mod merge;
mod statements;

use std::fs;
use std::path::{Path, PathBuf};

use self::copies::Copies;
use self::merge::Merge;
use super::disk::{self, exists, make_folder};
use super::forget::{REPLACED, generation_after};
use super::index::INDEX;
use super::journal::{self, ACKNOWLEDGED, JOURNAL, Journal, acknowledgement};
use super::pieces::{DRAFTS, Pieces, Verified, remove_drafts};
use super::segments::{SEGMENTS, path_of};
use super::{Options, recover, subjects};
use crate::{Error, Sources};

/// A locked store, and what is known so far about mending it.
pub(crate) struct Mending<'a, 'b> {
    dir: PathBuf,
    options: Options,
    merge: Merge<'a, 'b>,
    /// The log as far as it can be put together.
    pub verified: Verified,
    /// The log before each stretch that must be written again, and the position that ends it.
    stretches: Vec<(Verified, u64)>,
    _lock: fs::File,
}

impl<'a, 'b> Mending<'a, 'b> {
    /// With `mends_bits`, a checksum may also say which one bit was flipped.
    pub fn begin(
        dir: &Path,
        sources: &'a mut Sources<'b>,
        mends_bits: bool,
        options: Options,
    ) -> Result<Self, Error> {
        let _lock = recover::lock(dir)?;
        let merge = Merge::new(Copies::open(dir, sources, &options)?, dir, sources, mends_bits);
        let (dir, verified) = (dir.to_owned(), Verified::new());
        Ok(Self { dir, options, merge, verified, stretches: Vec::new(), _lock })
    }

    /// The first pass. After an error, [`Mending::install`] mends the files before the damage.
    pub fn read(&mut self, visit: &mut dyn FnMut(&Verified)) -> Result<(), Error> {
        let (starts, mut has_ended) = (self.merge.copies.own_starts(), false);
        for (place, start) in starts.iter().enumerate() {
            let end = starts.get(place + 1).copied().unwrap_or(u64::MAX);
            let (before, mut is_sound) =
                (self.verified.clone(), self.merge.copies.is_sound(*start));
            while self.verified.end.position < end && !has_ended {
                let Some((items, is_own)) = &self.merge.record(self.verified.end)? else {
                    has_ended = true;
                    break;
                };
                self.verified.add(items)?;
                is_sound &= is_own;
                visit(&self.verified);
            }
            if !is_sound {
                self.stretches.push((before, end));
            }
        }
        Ok(())
    }

    /// Whether what is left of the store shows that it ended where the first pass did.
    ///
    /// # Errors
    /// If it shows that it went further.
    pub fn is_whole(&self) -> Result<bool, Error> {
        let reached = self.verified.end.position;
        match journal::acknowledged(&self.dir, self.merge.copies.salt)? {
            Some(end) if end > reached => Err(Error::Behind(format!(
                "what is left ends at byte {reached} of the log, which reached byte {end}"
            ))),
            mark => Ok(mark.is_some()),
        }
    }

    /// Whether the last record came from another copy, so that the store's own end is not known.
    pub fn lacks_own_end(&self) -> bool {
        self.merge.is_past_own_end
    }

    /// Keeps the second pass away from the journal, whose end is not the log's.
    pub fn leave_journal(&mut self) {
        let start = self.merge.copies.journal_start().min(self.verified.end.position);
        self.stretches.retain(|(_, end)| *end <= start);
    }

    /// The latest time that any copy knows of.
    pub fn clock(&self) -> u64 {
        self.merge.copies.clock.max(self.head_time())
    }

    fn head_time(&self) -> u64 {
        self.verified.head.as_ref().map_or(0, |head| head.time)
    }

    /// The second pass. Gives the number of files that were replaced or made.
    pub fn install(&mut self, clock: u64) -> Result<usize, Error> {
        let (disk, salt) = (&self.options.disk, self.merge.copies.salt);
        let (dir, drafts) = (&self.dir, self.dir.join(DRAFTS));
        remove_drafts(dir)?;
        let generation = generation_after(self.merge.copies.generation);
        let mut pieces = Pieces::new(&drafts, &self.options, salt, generation);
        let mut is_journal_due = false;

        // A crash here leaves only drafts, which the next try or the next start removes.
        for (mut verified, end) in std::mem::take(&mut self.stretches) {
            make_folder(&drafts.join(SEGMENTS))?;
            let first = verified.end.size;
            while verified.end.position < end.min(self.verified.end.position) {
                let changed = || Error::Damaged("a copy has changed while it was read".into());
                let (items, _) = self.merge.record(verified.end)?.ok_or_else(changed)?;
                pieces.add(verified.end, &items)?;
                verified.add(&items)?;
            }
            pieces.cut()?;
            if exists(&dir.join(INDEX))? {
                subjects::note_due(disk, dir, first..verified.end.size)?;
            }
            is_journal_due |= end > self.merge.copies.journal_start();
        }

        // Last first, so that a file is replaced only once its later records are in their new files.
        // A crash leaves each record in an old file or a new one, and the same command goes on.
        for start in pieces.written.iter().rev() {
            make_folder(&dir.join(SEGMENTS))?;
            disk::sync_folder(&**disk, dir)?;
            keep(dir, &path_of(dir, *start))?;
            disk::rename(&**disk, &path_of(&drafts, *start), &path_of(dir, *start))?;
        }
        let journal = dir.join(JOURNAL);
        if is_journal_due {
            keep(dir, &journal)?;
            let end = self.verified.end;
            disk::replace(disk, &journal, &Journal::header(salt, Some(end), clock))?;
            disk::replace(disk, &dir.join(ACKNOWLEDGED), &acknowledgement(salt, end.position))?;
        } else if self.merge.copies.own_clock.is_some_and(|own| own.max(self.head_time()) < clock) {
            Journal::new(disk::File::open(disk, journal)?)?.set_clock(clock)?;
        }
        Ok(pieces.written.len())
    }
}

impl Drop for Mending<'_, '_> {
    fn drop(&mut self) {
        remove_drafts(&self.dir).ok();
    }
}

/// Gives a file that is about to be replaced a second name.
fn keep(dir: &Path, file: &Path) -> Result<(), Error> {
    if !exists(file)? {
        return Ok(());
    }
    let mut names = (1..u32::MAX).map(|number| dir.join(format!("{REPLACED}{number}")));
    let kept = names.find(|name| !name.exists()).unwrap_or_default();
    fs::hard_link(file, &kept).map_err(Error::io("keep", file))
}
