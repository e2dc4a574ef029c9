//! Reading a folder without opening it as a store: nothing is changed, and a server may be running.

use std::fs;
use std::path::{Path, PathBuf};

use tallylog_merkle::{Hash, Node};
use tempfile::TempDir;

use super::codec::Salt;
use super::disk::{File, exists, make_folder};
use super::index::{INDEX, Index, SUSPECT};
use super::journal::{JOURNAL, Journal, START};
use super::read::Log;
use super::record::Record;
use super::recover::{load, unless_sled_panics};
use super::run::Run;
use super::scan::Scan;
use crate::backend::{Derived, Item, Source};
use crate::{Error, Head};

/// A journal, read from its first record.
pub(crate) struct Walk {
    dir: PathBuf,
    journal: Journal,
    position: u64,
    size: u64,
    /// What the journal is known to have held, besides what its mark says.
    reached: u64,
    /// Whether this process has locked the folder itself.
    locked: bool,
    /// Whether a backup stands in for the journal's start, the clock included.
    is_rest: bool,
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
        let journal = Journal::new(File::read_only(dir.join(JOURNAL))?)?;
        let (dir, reached) = (dir.to_owned(), START);
        Ok(Self {
            dir,
            journal,
            position: START,
            size: 0,
            reached,
            locked: false,
            is_rest: false,
            damaged_entry: None,
        })
    }

    /// For a folder whose lock the caller holds.
    pub fn locked(self) -> Self {
        Self { locked: true, ..self }
    }

    /// Goes on where `earlier` ended, which walked a copy of this journal's start. The header is
    /// not read, since it may be what is damaged.
    pub fn after(earlier: &Self, dir: &Path) -> Result<Self, Error> {
        let journal = Journal { file: File::read_only(dir.join(JOURNAL))?, salt: earlier.salt() };
        let dir = dir.to_owned();
        Ok(Self { dir, journal, locked: true, is_rest: true, damaged_entry: None, ..*earlier })
    }

    pub fn salt(&self) -> Salt {
        self.journal.salt
    }

    pub fn position(&self) -> u64 {
        self.position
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
            let journal = Journal::new(File::read_only(self.dir.join(JOURNAL))?)?;
            let index = Index::read_only(&folder, scratch.path(), journal.salt)?;
            load(journal, index, &mut self.reached)
        })?;
        let segments = log.state.read().segments.clone();
        for run in segments.iter().flat_map(|segment| [&segment.digests, &segment.subjects]) {
            Run::merged(&[run]).try_for_each(|row| row.map(drop))?;
        }
        Ok(Ok(Snapshot { log, _scratch: scratch }))
    }

    /// A lock that keeps servers out for now; `None` if one is running.
    fn idle(&self) -> Result<Option<fs::File>, Error> {
        let folder = fs::File::open(&self.dir).map_err(Error::io("open", &self.dir))?;
        Ok((self.locked || folder.try_lock_shared().is_ok()).then_some(folder))
    }

    fn scan(
        &mut self,
        until: u64,
        visit: &mut dyn FnMut(Item) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut scan = Scan::new(&self.journal, self.position, self.size, self.reached);
        while scan.position < until {
            match scan.next().inspect_err(|_| self.damaged_entry = scan.damaged_entry)? {
                Some(Record::Batch { entries, head, .. }) => visit(Item::Batch(entries, head))?,
                Some(Record::Note(note)) => visit(Item::Note(note))?,
                None => break,
            }
        }
        (self.position, self.size) = (scan.position, scan.size);
        Ok(())
    }
}

impl Source for Walk {
    fn walk(&mut self, visit: &mut dyn FnMut(Item) -> Result<(), Error>) -> Result<u64, Error> {
        // Read first, so that no batch past the end of this walk is from before that time.
        let clock = self.journal.clock();
        // A read that meets the server's write of the mark can get half of each version.
        let mark = (0..3).find_map(|_| self.journal.acknowledged(&self.dir).transpose());
        let mark = mark.transpose()?;
        self.reached = self.reached.max(mark.unwrap_or(START));
        self.scan(self.reached, visit)?;
        // Past the mark, a running server may be in the middle of a write.
        match self.idle()? {
            Some(_lock) => self.scan(u64::MAX, visit)?,
            None if mark.is_some() => {}
            None => {
                return Err(Error::Refused(format!(
                    "a server is using {}, but has not said how much is synced; restart it",
                    self.dir.display()
                )));
            }
        }
        match clock {
            Err(Error::Damaged(_)) if self.is_rest => Ok(0),
            clock => clock,
        }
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
