//! Reading a folder without opening it as a store: nothing is changed, and a server may be running.

use std::fs;
use std::path::{Path, PathBuf};

use tallylog_merkle::{Hash, Node};
use tempfile::TempDir;

use super::Options;
use super::codec::Salt;
use super::disk::{File, exists, make_folder};
use super::index::{INDEX, Index, SUSPECT};
use super::item::{Items, Record};
use super::journal::{self, Bound, JOURNAL, Journal, START};
use super::read::Log;
use super::recover::{load, open_segments, unless_sled_panics};
use super::run::Run;
use super::scan::Scan;
use super::segments::{self, Segments};
use crate::backend::{Derived, Item, Source};
use crate::{Error, Head};

type Visit<'a> = &'a mut dyn FnMut(Items) -> Result<(), Error>;

/// A store's records, read from the first.
pub(crate) struct Walk {
    dir: PathBuf,
    segments: Segments,
    at: Bound,
    /// What the journal is known to have held, besides what its mark says.
    reached: u64,
    /// Whether this process has locked the folder itself.
    locked: bool,
    damaged_entry: Option<u64>,
}

impl Walk {
    pub fn open(dir: &Path) -> Result<Self, Error> {
        if !super::has_store(dir)? {
            return Err(Error::Refused(format!(
                "{} holds no log. Name its data folder with --data, or its database with --store",
                dir.display()
            )));
        }
        let (segments, dir) = (watch(dir)?, dir.to_owned());
        Ok(Self {
            dir,
            segments,
            at: Bound::FIRST,
            reached: START,
            locked: false,
            damaged_entry: None,
        })
    }

    /// For a folder whose lock the caller holds.
    pub fn locked(self) -> Self {
        Self { locked: true, ..self }
    }

    pub fn salt(&self) -> Salt {
        self.segments.salt
    }

    pub(super) fn segments(&self) -> &Segments {
        &self.segments
    }

    pub(super) fn skip_to(&mut self, at: Bound) {
        self.at = at;
    }

    /// The index as it is now, or why there is none to check.
    pub fn index(&mut self) -> Result<Result<Snapshot, &'static str>, Error> {
        let folder = self.dir.join(INDEX);
        let Some(_lock) = self.idle()? else {
            return Ok(Err("a server is using it; stop the server to check the index too"));
        };
        if !exists(&folder)? {
            return Ok(Err("there is none; the next start makes it"));
        }
        if exists(&folder.join(SUSPECT))? {
            return Err(Error::IndexDamaged("a server has marked it so".into()));
        }
        // sled writes to whatever it opens, so it gets a copy.
        let scratch = TempDir::new().map_err(Error::io("write in", &std::env::temp_dir()))?;
        copy_folder(&folder.join("sled"), scratch.path())?;
        let log = unless_sled_panics(|| {
            let index = Index::read_only(&folder, scratch.path(), self.salt())?;
            load(watch(&self.dir)?, index, &mut self.reached)
        })?;
        let runs = log.state.read().runs.clone();
        for run in runs.iter().flat_map(|pair| [&*pair.digests, &pair.subjects]) {
            Run::merged(&[run]).try_for_each(|row| row.map(drop))?;
        }
        Ok(Ok(Snapshot { log, _scratch: scratch }))
    }

    /// A lock that keeps servers out for now; `None` if one is running.
    fn idle(&self) -> Result<Option<fs::File>, Error> {
        let folder = fs::File::open(&self.dir).map_err(Error::io("open", &self.dir))?;
        Ok((self.locked || folder.try_lock_shared().is_ok()).then_some(folder))
    }

    /// Gives the clock, and whether the folder says how much is synced.
    pub(super) fn begin(&mut self) -> Result<(u64, bool), Error> {
        // Read first, so that no batch past the end of this walk is from before that time.
        self.segments.look_again()?;
        let clock = self.segments.journal().clock()?;
        // Listed before the mark is read, so that a server has acknowledged all that they hold.
        let files = segments::list(&self.dir)?;
        self.reached = self.reached.max(files.last().map_or(START, |(start, _)| start.position));
        // A read that meets the server's write of the mark can get half of each version.
        let mark = (0..3).find_map(|_| journal::acknowledged(&self.dir, self.salt()).transpose());
        let mark = mark.transpose()?;
        self.reached = self.reached.max(mark.unwrap_or(START));
        // A file that is open already may have entries that were forgotten before the mark.
        self.segments.look_again().map(|()| (clock, mark.is_some()))
    }

    /// Visits the records up to the position `until`.
    pub(super) fn scan(&mut self, until: u64, visit: Visit) -> Result<(), Error> {
        let mut scan = Scan::new(&self.segments, self.at, self.reached);
        while scan.at.position < until {
            let next = scan.next().inspect_err(|_| self.damaged_entry = scan.damaged_entry)?;
            let Some(items) = next else { break };
            visit(items)?;
        }
        self.at = scan.at;
        Ok(())
    }

    /// Visits the rest of the records.
    pub(super) fn finish(&mut self, has_mark: bool, visit: Visit) -> Result<(), Error> {
        self.scan(self.reached, visit)?;
        // Past the mark, a running server may be in the middle of a write.
        match self.idle()? {
            Some(_lock) => self.segments.look_again().and_then(|()| self.scan(u64::MAX, visit)),
            None if has_mark => Ok(()),
            None => Err(Error::Refused(format!(
                "a server is using {}, but has not said how much is synced; restart it",
                self.dir.display()
            ))),
        }
    }
}

fn watch(dir: &Path) -> Result<Segments, Error> {
    let journal = Journal::new(File::read_only(dir.join(JOURNAL))?)?;
    open_segments(dir, journal, &Options::default()).map(Segments::watching)
}

impl Source for Walk {
    fn walk(&mut self, visit: &mut dyn FnMut(Item) -> Result<(), Error>) -> Result<u64, Error> {
        let (clock, has_mark) = self.begin()?;
        self.finish(has_mark, &mut |items| match items.record() {
            Record::Batch { entries, head, .. } => visit(Item::Batch(entries, head)),
            Record::Note(note) => visit(Item::Note(note)),
        })?;
        Ok(clock)
    }

    fn damaged_entry(&self) -> Option<u64> {
        self.damaged_entry
    }
}

/// An index that can only be read.
pub(crate) struct Snapshot {
    log: Log,
    _scratch: TempDir,
}

impl Derived for Snapshot {
    fn size(&self) -> u64 {
        self.log.size()
    }

    fn digests(&self, start: u64, count: usize) -> Result<Vec<Hash>, Error> {
        self.log.digests(start, count)
    }

    fn find(&self, digests: &[Hash]) -> Result<Vec<Option<u64>>, Error> {
        self.log.find(digests)
    }

    fn nodes(&self, nodes: &[Node]) -> Result<Vec<Hash>, Error> {
        self.log.nodes(nodes)
    }

    fn has_head(&self, head: &Head) -> Result<bool, Error> {
        Ok(self.log.head_covering(head.size)?.as_ref() == Some(head))
    }
}

fn copy_folder(from: &Path, to: &Path) -> Result<(), Error> {
    make_folder(to)?;
    for file in fs::read_dir(from).map_err(Error::io("list", from))? {
        let file = file.map_err(Error::io("list", from))?;
        let (from, to) = (file.path(), to.join(file.file_name()));
        if from.is_dir() {
            copy_folder(&from, &to)?;
        } else {
            fs::copy(&from, &to).map_err(Error::io("copy", &from))?;
        }
    }
    Ok(())
}
