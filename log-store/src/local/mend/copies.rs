//! Every file and object that has some of a store's records, however damaged.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::archive::Archive;
use crate::local::codec::Salt;
use crate::local::disk::{File, exists};
use crate::local::journal::{self, Bound, JOURNAL, Journal, START};
use crate::local::object::Object;
use crate::local::packed::Packed;
use crate::local::scan::READ_AHEAD;
use crate::local::segment::{Body, Cursor, Segment};
use crate::local::segments::{list, path_of};
use crate::local::{Options, archiving};
use crate::{Error, Sources};

pub(super) struct Copies {
    pub salt: Salt,
    /// The latest clock and generation that any copy has.
    pub clock: u64,
    pub generation: u64,
    /// The store's own clock, if its journal's first pages are sound.
    pub own_clock: Option<u64>,
    /// How far the store's own journal was synced.
    pub acknowledged: u64,
    /// Some copy shows that the log has records up to this position.
    pub reach: u64,
    /// The store's own come first, then the archive's newest.
    parts: Vec<Part>,
    /// The parts that cover `valid`, in that order.
    open: Vec<Open>,
    valid: Range<u64>,
}

struct Part {
    start: Bound,
    end: Option<Bound>,
    /// The position up to which it may have records.
    limit: u64,
    place: Place,
    archive: Option<Arc<Archive>>,
    is_own: bool,
}

enum Place {
    Journal(Arc<Journal>),
    File(PathBuf),
    Object(Object),
}

pub(super) struct Open {
    pub cursor: Cursor,
    pub is_own: bool,
    part: usize,
}

impl Copies {
    pub fn open(dir: &Path, sources: &Sources, options: &Options) -> Result<Self, Error> {
        let own = header(dir)?;
        let others = sources.stores.iter().map(|other| Ok((other, header(other)?)));
        let others: Vec<_> = others.collect::<Result<_, Error>>()?;
        let mark = journal::mark(dir)?;
        let mut salts = own.iter().chain(others.iter().flat_map(|other| &other.1)).map(|one| one.0);
        let salt = salts.next().or(mark.map(|(salt, _)| salt)).ok_or_else(|| {
            Error::Refused(format!("nothing is left that names the store in {}", dir.display()))
        })?;
        if salts.any(|other| other != salt) {
            let dir = dir.display();
            return Err(Error::Refused(format!("the backup is not of the store in {dir}")));
        }
        let acknowledged = journal::acknowledged(dir, salt)?.unwrap_or(START);
        let (parts, open, own_clock) = Default::default();
        let mut copies = Self {
            salt,
            clock: 0,
            generation: 0,
            own_clock,
            acknowledged,
            reach: START,
            parts,
            open,
            valid: 0..0,
        };
        let named = archiving::named(dir, salt, options)?;
        let given = sources.archives.iter().map(|place| archiving::open(place, salt, options));
        let archives: Vec<_> = named.map(Ok).into_iter().chain(given).collect::<Result<_, _>>()?;
        copies.add_store(dir, own.map(|(_, start)| start), archives.first().cloned(), true)?;
        archives.iter().try_for_each(|archive| copies.add_archive(archive))?;
        for (other, header) in others {
            let archive = archiving::named(other, salt, options)?;
            copies.add_store(other, header.map(|(_, start)| start), archive, false)?;
        }
        Ok(copies)
    }

    /// Where each of the store's own files starts or should start, ascending.
    pub fn own_starts(&self) -> Vec<u64> {
        let own = self.parts.iter().filter(|part| part.is_own).map(|part| part.start.position);
        let mut starts = Vec::from_iter(own.chain([START]));
        starts.sort_unstable();
        starts.dedup();
        starts
    }

    /// Where the store's journal starts. Without one, its last file stands for it.
    pub fn journal_start(&self) -> u64 {
        let last = || self.own_starts().pop().unwrap_or(START);
        self.own_journal().map_or_else(last, |part| part.start.position)
    }

    /// Whether the store's file from `start` is sound, but for its records. One that is too late to
    /// be a segment shows that the journal is stale.
    pub fn is_sound(&self, start: u64) -> bool {
        let own = || self.parts.iter().filter(|part| part.is_own);
        if start >= self.journal_start() {
            return self.own_clock.is_some()
                && own().filter(|part| part.start.position >= self.journal_start()).count() == 1;
        }
        own().any(|part| {
            let opens = |path: &PathBuf| Body::open(path.clone(), self.salt, part.start).is_ok();
            part.start.position == start && matches!(&part.place, Place::File(path) if opens(path))
        })
    }

    /// The copies that may have the record at `position`.
    pub fn at(&mut self, position: u64) -> Result<&mut [Open], Error> {
        if !self.valid.contains(&position) {
            let bounds = self.parts.iter().flat_map(|part| [part.start.position, part.limit]);
            self.valid =
                position..bounds.filter(|bound| *bound > position).min().unwrap_or(u64::MAX);
            let mut before = std::mem::take(&mut self.open);
            for (number, part) in self.parts.iter().enumerate() {
                if !(part.start.position..part.limit).contains(&position) {
                    continue;
                }
                let kept = before.iter().position(|open| open.part == number);
                let cursor = match kept.map(|place| before.swap_remove(place)) {
                    Some(open) => open.cursor,
                    None => match part.open(self.salt) {
                        Err(Error::Damaged(_)) => continue,
                        segment => segment?.cursor(READ_AHEAD),
                    },
                };
                self.open.push(Open { cursor, is_own: part.is_own, part: number });
            }
        }
        Ok(&mut self.open)
    }

    fn own_journal(&self) -> Option<&Part> {
        self.parts.iter().find(|part| part.is_own && matches!(part.place, Place::Journal(_)))
    }

    fn add_store(
        &mut self,
        dir: &Path,
        journal_start: Option<Bound>,
        archive: Option<Arc<Archive>>,
        is_own: bool,
    ) -> Result<(), Error> {
        let sealed = Vec::from_iter(list(dir)?.into_iter().map(|(start, _)| start));
        let part = |start: Bound, end: Option<Bound>, place: Place| {
            let limit = end.map_or(u64::MAX, |end| end.position);
            Part { start, end, limit, place, archive: archive.clone(), is_own }
        };
        let mut files = Vec::new();
        for (place, start) in sealed.iter().enumerate() {
            let next = sealed.get(place + 1).into_iter().chain(&journal_start);
            let end = next.filter(|next| *next > start).min().copied();
            files.push(part(*start, end, Place::File(path_of(dir, *start))));
        }
        // Where a journal's header is lost, it starts at the end of the last segment.
        let last = files.last().and_then(|last| last.open(self.salt).ok());
        let after_last = last.map(|last| last.reach()).transpose()?;
        let after_last = after_last.filter(|end| *end != u64::MAX).unwrap_or(START);
        self.reach = self.reach.max(after_last).max(sealed.last().map_or(0, |last| last.position));
        if exists(&dir.join(JOURNAL))? {
            let start = journal_start.unwrap_or(Bound { position: after_last, size: 0 });
            let journal = Journal::assumed(File::read_only(dir.join(JOURNAL))?, self.salt, start);
            let clock = journal.clock().ok();
            self.clock = self.clock.max(clock.unwrap_or(0));
            self.reach = self.reach.max(start.position);
            if is_own {
                let is_sound = Journal::new(File::read_only(dir.join(JOURNAL))?).is_ok();
                self.own_clock = clock.filter(|_| is_sound);
            } else {
                self.reach = self.reach.max(journal::mark(dir)?.map_or(0, |(_, end)| end));
            }
            self.parts.push(part(start, None, Place::Journal(journal.into())));
        }
        self.parts.extend(files);
        Ok(())
    }

    fn add_archive(&mut self, archive: &Arc<Archive>) -> Result<(), Error> {
        let mut objects = Object::list(archive)?;
        objects.sort_by_key(|object| std::cmp::Reverse(object.generation));
        for object in objects {
            self.generation = self.generation.max(object.generation);
            self.reach = self.reach.max(object.end);
            let (start, limit, place) = (object.start, object.end, Place::Object(object));
            let archive = Some(archive.clone());
            self.parts.push(Part { start, end: None, limit, place, archive, is_own: false });
        }
        Ok(())
    }
}

impl Part {
    fn open(&self, salt: Salt) -> Result<Arc<Segment>, Error> {
        let assumed = |source| Packed::assumed(source, salt, self.start);
        let body = match (&self.place, &self.archive) {
            (Place::Journal(journal), _) => Body::Plain(journal.clone()),
            (Place::File(path), _) => match Body::open(path.clone(), salt, self.start) {
                Err(Error::Damaged(_)) => {
                    Body::Packed(assumed(Arc::new(File::read_only(path.clone())?))?.into())
                }
                body => body?,
            },
            (Place::Object(object), Some(archive)) => Body::Packed(Arc::new(
                Packed::open(object.source(archive), salt, self.start)
                    .or_else(|_| assumed(object.source(archive)))?,
            )),
            (Place::Object(_), None) => unreachable!("an object comes from an archive"),
        };
        Ok(Segment::new((self.start, self.end), salt, body, self.archive.clone()))
    }
}

/// What the header of the journal in `dir` says, if that can be made out.
fn header(dir: &Path) -> Result<Option<(Salt, Bound)>, Error> {
    if !exists(&dir.join(JOURNAL))? {
        return Ok(None);
    }
    let open = || File::read_only(dir.join(JOURNAL));
    match Journal::new(open()?) {
        Ok(journal) => Ok(Some((journal.salt, journal.start))),
        Err(error) => match (Journal::mended_header(&open()?)?, error) {
            (None, error @ (Error::Refused(_) | Error::Io { .. })) => Err(error),
            (mended, _) => Ok(mended),
        },
    }
}
