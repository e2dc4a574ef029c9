//! All the files that hold records: the sealed ones in the folder `segments`, then the journal.
//!
//! A segment is named for its start, and ends where the next one starts. So the folder is its own
//! catalogue, and one rename adds or replaces a segment.

use std::collections::{BTreeMap, VecDeque};
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::DirEntryExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::codec::Salt;
use super::disk::{self, Disk, File};
use super::item::Item;
use super::journal::{Bound, JOURNAL, Journal};
use super::segment::{Body, Cursor, Segment};
use crate::Error;
use crate::archive::Archive;

pub(crate) const SEGMENTS: &str = "segments";
/// The one file that is being written. It may be left over, with entries that are forgotten later.
pub(crate) const DRAFT: &str = "draft";
const OPEN_AT_ONCE: usize = 64;

pub(crate) struct Segments {
    dir: PathBuf,
    pub salt: Salt,
    pub archive: Option<Arc<Archive>>,
    /// Whether another process may be changing the files.
    is_watching: bool,
    list: Mutex<List>,
    /// By the segment's position, the first damage that was met in it.
    pub damage: Mutex<BTreeMap<u64, String>>,
}

struct List {
    /// Each sealed segment's start and inode.
    sealed: Vec<(Bound, u64)>,
    journal: Arc<Journal>,
    /// The last one used comes first.
    open: VecDeque<Arc<Segment>>,
    /// Counts the changes.
    version: u64,
}

/// Reads across segments, while they are sealed, split and replaced.
pub(crate) struct Reader<'a> {
    segments: &'a Segments,
    ahead: usize,
    /// With the version of the list from which it came.
    cursor: Option<(Cursor, u64)>,
}

pub(crate) fn path_of(dir: &Path, start: Bound) -> PathBuf {
    dir.join(SEGMENTS).join(format!("{:012}-{}.segment", start.size, start.position))
}

/// The start and inode of each file in the folder `segments` of the store in `dir`, ascending.
pub(crate) fn list(dir: &Path) -> Result<Vec<(Bound, u64)>, Error> {
    let (folder, mut found) = (dir.join(SEGMENTS), Vec::new());
    let files = match fs::read_dir(&folder) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(found),
        files => files.map_err(Error::io("list", &folder))?,
    };
    let parse = |name: &str| {
        let (size, position) = name.strip_suffix(".segment")?.split_once('-')?;
        Some(Bound { position: position.parse().ok()?, size: size.parse().ok()? })
    };
    for file in files {
        let file = file.map_err(Error::io("list", &folder))?;
        found.extend(file.file_name().to_str().and_then(parse).map(|start| (start, file.ino())));
    }
    found.sort_unstable();
    Ok(found)
}

impl Segments {
    pub fn open(
        dir: &Path,
        journal: Journal,
        archive: Option<Arc<Archive>>,
    ) -> Result<Self, Error> {
        let (salt, sealed) = (journal.salt, before(dir, &journal)?);
        let list =
            List { sealed, journal: journal.into(), open: VecDeque::new(), version: 0 }.into();
        Ok(Self {
            dir: dir.to_owned(),
            salt,
            archive,
            is_watching: false,
            list,
            damage: Mutex::default(),
        })
    }

    /// For a folder that a server may be using.
    pub fn watching(self) -> Self {
        Self { is_watching: true, ..self }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn journal(&self) -> Arc<Journal> {
        self.list.lock().journal.clone()
    }

    /// Where each sealed segment starts.
    pub fn sealed(&self) -> Vec<Bound> {
        self.list.lock().sealed.iter().map(|(start, _)| *start).collect()
    }

    /// The segment that has this position.
    pub fn at(&self, position: u64) -> Result<Arc<Segment>, Error> {
        self.last_that(|start| start.position <= position)
    }

    /// The segment that has the entry with this index.
    pub fn holding(&self, index: u64) -> Result<Arc<Segment>, Error> {
        self.last_that(|start| start.size <= index)
    }

    /// Where the segment after the one that has this position starts.
    pub fn after(&self, position: u64) -> Option<Bound> {
        self.starts().into_iter().find(|start| start.position > position)
    }

    pub fn reader(&self, ahead: usize) -> Reader<'_> {
        Reader { segments: self, ahead, cursor: None }
    }

    /// Goes on with a new journal. The old one is in the folder, unless it was empty.
    pub fn follow(&self, journal: Journal) {
        self.change(|list| {
            if journal.start != list.journal.start {
                list.sealed.push((list.journal.start, 0));
            }
            list.journal = journal.into();
        });
    }

    /// Makes `bytes` the segment that starts there. A crash leaves the old file or the new one.
    pub fn put(&self, disk: &Arc<dyn Disk>, start: Bound, bytes: &[u8]) -> Result<(), Error> {
        let (folder, path) = (self.dir.join(SEGMENTS), path_of(&self.dir, start));
        let draft = folder.join(DRAFT);
        disk::write_new(disk, &draft, bytes).inspect_err(|_| drop(fs::remove_file(&draft)))?;
        let renamed = disk.rename(&draft, &path).map_err(Error::io("rename", &draft));
        // A call that reports a failure may have done its work.
        self.change(|list| {
            if let Err(place) = list.sealed.binary_search_by_key(&start, |(start, _)| *start)
                && path.exists()
            {
                list.sealed.insert(place, (start, 0));
            }
        });
        renamed.and_then(|()| self.sync(&**disk))
    }

    /// Makes the names of the segments durable.
    pub fn sync(&self, disk: &dyn Disk) -> Result<(), Error> {
        let folder = self.dir.join(SEGMENTS);
        if disk::exists(&folder)? { disk::sync_folder(disk, &folder) } else { Ok(()) }
    }

    /// Remembers `error`, if it is damage, for the segment that has this position.
    pub fn note_damage(&self, position: u64, error: &Error) {
        if let Error::Damaged(what) | Error::Behind(what) = error {
            let start = self.starts().into_iter().rfind(|start| start.position <= position);
            let start = start.unwrap_or(Bound::FIRST).position;
            self.damage.lock().entry(start).or_insert_with(|| what.clone());
        }
    }

    fn starts(&self) -> Vec<Bound> {
        let list = self.list.lock();
        list.sealed.iter().map(|(start, _)| *start).chain([list.journal.start]).collect()
    }

    fn change(&self, change: impl FnOnce(&mut List)) {
        let mut list = self.list.lock();
        change(&mut list);
        list.open.clear();
        list.version += 1;
    }

    /// The file is opened outside the lock, which the writer takes for each batch.
    fn last_that(&self, is_early: impl Fn(&Bound) -> bool) -> Result<Arc<Segment>, Error> {
        let mut list = self.list.lock();
        if is_early(&list.journal.start) {
            let (bounds, body) = ((list.journal.start, None), Body::Plain(list.journal.clone()));
            return Ok(Segment::new(bounds, self.salt, body, None));
        }
        let next = list.sealed.partition_point(|(start, _)| is_early(start));
        let start = next.checked_sub(1).map_or(Bound::FIRST, |place| list.sealed[place].0);
        let end = list.sealed.get(next).map_or(list.journal.start, |(start, _)| *start);
        let place = list.open.iter().position(|segment| segment.start == start);
        if let Some(segment) = place.and_then(|place| list.open.remove(place)) {
            list.open.push_front(segment.clone());
            return Ok(segment);
        }
        let (version, path) = (list.version, path_of(&self.dir, start));
        drop(list);
        if !disk::exists(&path)? {
            return Err(Error::Damaged(format!("{} is missing", path.display())));
        }
        let body = Body::open(path, self.salt, start)?;
        let segment = Segment::new((start, Some(end)), self.salt, body, self.archive.clone());
        let mut list = self.list.lock();
        if list.version == version {
            list.open.push_front(segment.clone());
            list.open.truncate(OPEN_AT_ONCE);
        }
        Ok(segment)
    }

    /// Looks at the folder again, if another process may have changed it.
    pub fn look_again(&self) -> Result<(), Error> {
        if self.is_watching {
            let journal = Journal::new(File::read_only(self.dir.join(JOURNAL))?)?;
            let sealed = before(&self.dir, &journal)?;
            if self.list.lock().sealed != sealed {
                self.change(|list| (list.sealed, list.journal) = (sealed, journal.into()));
            }
        }
        Ok(())
    }
}

/// A file that starts with the journal or after it is not a segment yet.
fn before(dir: &Path, journal: &Journal) -> Result<Vec<(Bound, u64)>, Error> {
    Ok(list(dir)?
        .into_iter()
        .filter(|(start, _)| start.position < journal.start.position)
        .collect())
}

impl Reader<'_> {
    /// Reads the entry with this index.
    pub fn entry<T>(
        &mut self,
        position: u64,
        index: u64,
        parse: fn(&Item) -> Option<T>,
    ) -> Result<T, Error> {
        self.with(position, |cursor| {
            let item = cursor.item(position, true)?.as_ref().and_then(parse);
            item.ok_or_else(|| cursor.segment.damaged(&format!("entry {index}"), position))
        })
    }

    /// Reads a head or a note.
    pub fn first<T>(
        &mut self,
        position: u64,
        what: &str,
        parse: fn(&Item) -> Option<T>,
    ) -> Result<T, Error> {
        self.with(position, |cursor| {
            let parsed = cursor.item(position, false)?.as_ref().and_then(parse);
            parsed.ok_or_else(|| cursor.segment.damaged(what, position))
        })
    }

    /// Runs `read` on the segment that has this position, and again if it fails on an outdated file.
    pub fn with<T>(
        &mut self,
        position: u64,
        mut read: impl FnMut(&mut Cursor) -> Result<T, Error>,
    ) -> Result<T, Error> {
        loop {
            self.cursor.take_if(|(cursor, _)| !cursor.segment.positions().contains(&position));
            let (result, version) = match &mut self.cursor {
                Some((cursor, version)) => (read(cursor), *version),
                None => {
                    let version = self.segments.list.lock().version;
                    let result = self.segments.at(position).and_then(|segment| {
                        read(&mut self.cursor.insert((segment.cursor(self.ahead), version)).0)
                    });
                    (result, version)
                }
            };
            let Err(error) = &result else { return result };
            self.cursor = None;
            self.segments.look_again()?;
            if self.segments.list.lock().version == version {
                self.segments.note_damage(position, error);
                return result;
            }
        }
    }
}
