//! What a store does besides appending: sealing, splitting, archiving and checking, step by step.

use parking_lot::MutexGuard;

use super::Shared;
use super::codec::{from_words, words};
use super::disk::{self, File};
use super::item::Record;
use super::journal::{Bound, Journal};
use super::scan::Scan;
use crate::{Condition, Error, Stays};

/// Says where the slow check goes on after a restart. Nothing rests on it.
const CHECKED: &str = "checked";
const CHECKED_AT_ONCE: u64 = 1 << 20;

/// Whoever holds it may change sealed segments.
#[derive(Default)]
pub(super) struct Upkeep {
    /// Where long segments are still to be cut; `None` until that was looked into.
    pub cuts: Option<Vec<Bound>>,
}

impl Shared {
    pub(super) fn upkeep(&self) -> Result<MutexGuard<'_, Upkeep>, Error> {
        if self.options.settings.read_only {
            return Err(Error::Refused("the store was opened read-only".into()));
        }
        Ok(self.upkeep.lock())
    }

    pub(super) fn seal_if(&self, is_due: impl FnOnce(&Journal) -> bool) -> Result<(), Error> {
        let mut writer = self.writer.lock();
        if is_due(&self.log.segments.journal()) {
            writer.running()?;
            writer.seal(&self.log)?;
        }
        Ok(())
    }

    pub(super) fn tend(&self, stays: Stays) -> Result<bool, Error> {
        let Ok(mut upkeep) = self.upkeep() else { return Ok(false) };
        // A backup is left as it is, unless it has to forget something.
        let is_live = self.writer.lock().hold.is_none();
        if is_live && self.split_next(&mut upkeep)? {
            return Ok(true);
        }
        self.remove_subjects()?;
        drop(upkeep);
        Ok(self.archive_next(stays)? || self.watch_archive().map(|()| false)?)
    }

    pub(super) fn condition(&self) -> Condition {
        let damage = self.log.segments.damage.lock().values().cloned().collect();
        Condition { damage, archive: self.archive_condition() }
    }

    /// Checks the next stretch, and gives false at the end of the log.
    pub(super) fn check_some(&self) -> Result<bool, Error> {
        let segments = &self.log.segments;
        let mut checked = self.checked.lock();
        let at = checked.map_or_else(|| self.checked_before(), Ok)?;
        let end = self.log.state.read().recent.end;
        let next_segment = segments.after(at.position);
        let reached = match self.check_from(at, next_segment.map_or(end, |next| next.position)) {
            Ok(reached) => reached.or(next_segment),
            Err(error @ (Error::Damaged(_) | Error::Behind(_))) => {
                tracing::error!(%error, "the background check met damage");
                segments.note_damage(at.position, &error);
                next_segment
            }
            Err(error) => return Err(error),
        };
        *checked = Some(reached.unwrap_or(Bound::FIRST));
        if reached == next_segment && !self.options.settings.read_only {
            // After a restart, known damage is the first thing to be found again.
            let damaged = segments.damage.lock().keys().next().copied();
            let resume = damaged.or(reached.map(|next| next.position)).unwrap_or(0);
            File::open(&self.options.disk, segments.dir().join(CHECKED))?
                .write(0, &words([resume]))?;
        }
        Ok(reached.is_some())
    }

    fn checked_before(&self) -> Result<Bound, Error> {
        let (segments, path) = (&self.log.segments, self.log.segments.dir().join(CHECKED));
        let bytes =
            if disk::exists(&path)? { File::read_only(path)?.read(0, 8)? } else { Vec::new() };
        let position = from_words(&bytes).first().and_then(|position| position.checked_sub(1));
        Ok(position.and_then(|position| segments.after(position)).unwrap_or(Bound::FIRST))
    }

    /// Gives where it stopped, unless that is `end`. What is in the archive is not fetched.
    fn check_from(&self, at: Bound, end: u64) -> Result<Option<Bound>, Error> {
        let segment = self.log.segments.at(at.position)?;
        if segment.archived().is_some() {
            return self.kept_beside_archive(&segment).map(|_| None);
        }
        let mut scan = Scan::new(&self.log.segments, at, end);
        while scan.at.position < end.min(at.position + CHECKED_AT_ONCE) {
            let start = scan.at;
            let Some(items) = scan.next()? else { break };
            if let Record::Batch { entries, .. } = items.record() {
                let digests = self.log.digests(start.size, entries.len())?;
                if !entries.iter().map(|new| &new.digest).eq(&digests) {
                    let what = format!("the batch from entry {}", start.size);
                    return Err(segment.damaged(&what, start.position));
                }
            }
        }
        Ok(Some(scan.at).filter(|at| at.position < end))
    }
}
