//! Moving sealed segments to the archive, and deleting the objects that others have replaced.
//!
//! A segment's file stays, with its heads, its notes and the few entries that a server needs to
//! start. So registration and receipts need nothing from the archive.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::codec::Salt;
use super::disk::{self, File};
use super::item::Kind;
use super::object::Object;
use super::packed::{Packer, Summary};
use super::scan::{READ_AHEAD, each_record};
use super::segment::{Body, Segment};
use super::segments::Segments;
use super::{Options, Shared, run};
use crate::archive::{Archive, normal_form};
use crate::tree::digest;
use crate::{ArchiveCondition, Error, Stays};

/// The file that names a store's archive.
const ARCHIVE: &str = "archive";
const BETWEEN_PROBES: Duration = Duration::from_secs(30);
const BETWEEN_LISTINGS: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(super) struct Tidying {
    pub is_due: bool,
    listed: Option<Instant>,
    probed: Option<Instant>,
    undeleted: u64,
}

/// The archive at `location`, as the store with this salt sees it.
pub(crate) fn open(location: &str, salt: Salt, options: &Options) -> Result<Arc<Archive>, Error> {
    let cache_bytes = options.settings.cache_bytes;
    Archive::new(&normal_form(location)?, salt.0, cache_bytes, options.variables).map(Arc::new)
}

/// The archive that the store in `dir` names.
pub(crate) fn named(
    dir: &Path,
    salt: Salt,
    options: &Options,
) -> Result<Option<Arc<Archive>>, Error> {
    let path = dir.join(ARCHIVE);
    if !disk::exists(&path)? {
        return Ok(None);
    }
    let text = File::read_only(path)?.read(0, 8192)?;
    open(String::from_utf8_lossy(&text).trim_end_matches('\n'), salt, options).map(Some)
}

/// Makes the archive in the settings the store's, if it has all that was moved so far.
pub(super) fn adopt(segments: &Segments, options: &Options) -> Result<(), Error> {
    let Some(location) = &options.settings.archive else { return Ok(()) };
    let archive = open(location, segments.salt, options)?;
    let location = archive.location();
    archive.check_settings()?;
    if segments.archive.as_ref().is_some_and(|known| known.location() == location) {
        return Ok(());
    }
    if let Some(folder) = archive.folder() {
        disk::make_folder(&folder)?;
        folder
            .ancestors()
            .skip(1)
            .take(2)
            .try_for_each(|at| disk::sync_folder(&*options.disk, at))?;
    }
    let moved = segments.sealed().into_iter();
    let moved = moved.filter_map(|start| segments.at(start.position).ok()?.archived());
    let moved: Vec<Object> = moved.collect();
    let listed = if moved.is_empty() { Vec::new() } else { Object::list(&archive)? };
    if let Some(lacking) = moved.iter().find(|object| !listed.contains(object)) {
        return Err(Error::Refused(format!(
            "{location} lacks {}, which this store has moved to its archive. Copy all of that \
             archive there first",
            lacking.name()
        )));
    }
    let text = format!("{location}\n");
    disk::replace(&options.disk, &segments.dir().join(ARCHIVE), text.as_bytes())
}

impl Shared {
    /// Moves the oldest segment that is due, and gives false if there was none.
    pub(super) fn archive_next(&self, stays: Stays) -> Result<bool, Error> {
        let segments = &self.log.segments;
        let Some(&position) = self.due_for_archive().first() else { return Ok(false) };
        let moved = segments.at(position).and_then(|segment| match segment.archived() {
            Some(_) => Ok(true),
            None => self.archive(&segment, stays),
        });
        // Damage keeps one segment here, and not all that follow it.
        if let Ok(true) | Err(Error::Damaged(_)) = &moved {
            self.archived_before.store(position + 1, Ordering::Relaxed);
        }
        moved.inspect_err(|error| segments.note_damage(position, error)).map(|_| true)
    }

    /// Gives false if the segment was replaced meanwhile.
    fn archive(&self, segment: &Arc<Segment>, stays: Stays) -> Result<bool, Error> {
        let generation = |segment: &Segment| segment.summary().map_or(0, |own| own.generation);
        let packer = || Packer::new(segment.salt, segment.start, generation(segment));
        let (mut whole, mut local) = (packer(), packer());
        each_record(segment, |_, items| {
            whole.add(&items, |_| true);
            local.add(&items, |item| {
                item.kind != Kind::Entry
                    || item.entry().is_some_and(|entry| !entry.is_forgotten() && stays(&entry))
            });
            Ok(())
        })?;

        // A crash here leaves an object to which nothing refers. The next try finds it there.
        // No lock is held, so a slow archive keeps no erasure waiting.
        let local = self.upload(whole, local)?;

        // Only now does the local copy go, by one rename.
        let _upkeep = self.upkeep()?;
        let now = self.log.segments.at(segment.start.position)?;
        if (generation(&now), now.end) != (generation(segment), segment.end) {
            return Ok(false);
        }
        self.log.segments.put(&self.options.disk, segment.start, &local).map(|()| true)
    }

    /// Stores `whole` in the archive and verifies it there. Gives `local`, which then refers to it.
    pub(super) fn upload(&self, whole: Packer, mut local: Packer) -> Result<Bytes, Error> {
        let archive = self.log.segments.archive.as_ref();
        let archive = archive.ok_or_else(|| Error::Refused("the store has no archive".into()))?;
        let bytes = whole.finish();
        let object = local.summary.object(run::key(&digest(&bytes)), bytes.len() as u64);
        let stored = archive.put(&object.name(), &bytes);
        self.tidying.lock().is_due = true;
        local.summary.archived = Some(object);
        stored.map(|()| local.finish())
    }

    /// The positions of the items that an archived segment has in its file.
    pub(super) fn kept_beside_archive(&self, segment: &Segment) -> Result<HashSet<u64>, Error> {
        let mut kept = HashSet::new();
        if let (Body::Packed(packed), Some(_)) = (&segment.body, segment.archived()) {
            let mut seeker = packed.seeker(READ_AHEAD);
            while let Some(item) = seeker.next()? {
                kept.insert(item.position);
            }
            if seeker.damage.is_some() {
                return Err(Error::Damaged(format!("{} fails a checksum", segment.name())));
            }
        }
        Ok(kept)
    }

    /// Tidies the archive if that is due, or else sees now and then whether it answers.
    pub(super) fn watch_archive(&self) -> Result<(), Error> {
        let Some(archive) = &self.log.segments.archive else { return Ok(()) };
        let is_past = |last: Option<Instant>, pause| last.is_none_or(|last| last.elapsed() > pause);
        let mut tidying = self.tidying.lock();
        tidying.is_due |= is_past(tidying.listed, BETWEEN_LISTINGS);
        if tidying.is_due {
            drop(tidying);
            return self.tidy_archive();
        }
        if is_past(tidying.probed, BETWEEN_PROBES) || archive.trouble().is_some() {
            tidying.probed = Some(Instant::now());
            drop(tidying);
            archive.probe()?;
        }
        Ok(())
    }

    /// Deletes the objects that others have replaced, unless nothing changed since it last did.
    pub(super) fn tidy_archive(&self) -> Result<(), Error> {
        let Some(archive) = &self.log.segments.archive else { return Ok(()) };
        let _alone = self.tidier.lock();
        let mut tidying = self.tidying.lock();
        if !std::mem::take(&mut tidying.is_due) && tidying.listed.is_some() {
            return Ok(());
        }
        drop(tidying);
        let undeleted = self.delete_replaced(archive);
        let mut tidying = self.tidying.lock();
        tidying.is_due |= undeleted.is_err();
        (tidying.undeleted, tidying.listed) = (undeleted?, Some(Instant::now()));
        Ok(())
    }

    /// Gives the number that the archive would not delete.
    fn delete_replaced(&self, archive: &Archive) -> Result<u64, Error> {
        let segments = &self.log.segments;
        // Read before the listing, so that each object to which these refer is in it.
        let mut starts = segments.sealed();
        let summary = |position: u64| segments.at(position).ok()?.summary().cloned();
        let own: Vec<Option<Summary>> =
            starts.iter().map(|start| summary(start.position)).collect();
        starts.extend(starts.last().and_then(|last| segments.after(last.position)));
        // Or a power cut could bring back a file that refers to a deleted object.
        segments.sync(&*self.options.disk)?;
        let objects = Object::list(archive)?;
        let listed: HashSet<&Object> = objects.iter().collect();
        for lost in own.iter().filter_map(|own| own.as_ref()?.archived) {
            let position = lost.start.position;
            if !listed.contains(&lost)
                && summary(position).is_some_and(|now| now.archived == Some(lost))
            {
                let what = format!("{} is missing from {}", lost.name(), archive.location());
                segments.note_damage(position, &Error::Damaged(what));
            }
        }
        let mut undeleted = 0;
        for object in &objects {
            let first = starts.partition_point(|start| start.position <= object.start.position);
            let end = starts.partition_point(|start| start.position < object.end);
            let same_place = own.get(first.saturating_sub(1)..end).unwrap_or_default();
            if is_replaced(object, same_place, &listed) && !archive.remove(&object.name())? {
                tracing::warn!(
                    "{} in {} is replaced and may hold forgotten entries, but a lock or a policy \
                     forbids deleting it",
                    object.name(),
                    archive.location()
                );
                undeleted += 1;
            }
        }
        archive.remove_unfinished().map(|()| undeleted)
    }

    pub(super) fn archive_condition(&self) -> Option<ArchiveCondition> {
        let trouble = self.log.segments.archive.as_ref()?.trouble();
        let waiting = self.due_for_archive().len() as u64;
        Some(ArchiveCondition { trouble, waiting, undeleted: self.tidying.lock().undeleted })
    }

    /// A copy that may not grow moves nothing, since the archive is the live log's.
    fn due_for_archive(&self) -> Vec<u64> {
        if self.log.segments.archive.is_none() || self.writer.lock().hold.is_some() {
            return Vec::new();
        }
        let mut sealed = self.log.segments.sealed();
        sealed.truncate(sealed.len().saturating_sub(self.options.settings.local_segments));
        let done = self.archived_before.load(Ordering::Relaxed);
        sealed.iter().map(|start| start.position).filter(|position| *position >= done).collect()
    }
}

/// Whether `object` is outdated, given this store's segments at the same place. A stale copy of
/// the store must not delete what the live one wrote, so one of a later generation never is.
fn is_replaced(object: &Object, own: &[Option<Summary>], listed: &HashSet<&Object>) -> bool {
    if let [Some(own)] = own
        && (own.archived, own.start, own.end.position) == (None, object.start, object.end)
    {
        return own.whole() < object.whole;
    }
    let successors =
        own.iter().map(|own| own.as_ref()?.archived.filter(|own| listed.contains(own)));
    successors.collect::<Option<Vec<Object>>>().is_some_and(|successors| {
        !successors.contains(object)
            && successors.iter().any(|successor| successor.generation >= object.generation)
    })
}
