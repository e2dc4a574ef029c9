//! The folder `index`: all that is derived from the journal, and can be deleted at any time.
//!
//! It holds sled, a table with each entry's digest and position, and the sorted runs.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::codec::{CHECKSUM, Fields, Salt};
use super::disk::{self, Disk, File, System, sync_folder};
use super::recent::{Leaf, Recent, UPPER};
use super::run::{self, Row, Run};
use super::tables::{Checkpoint, Tables};
use crate::Error;
use crate::ranges::Ranges;
use crate::tree::LOWEST_KEPT;

pub(crate) const INDEX: &str = "index";
/// While a file of this name is in the folder, the next start throws the index away.
pub(crate) const SUSPECT: &str = "suspect";

pub(crate) const LEAVES: &str = "leaves";

const LEAF: usize = 32 + 8 + CHECKSUM;
/// Runs are merged four at a time, so an entry is rewritten once each time the log quadruples.
const FAN_IN: usize = 4;
/// No merge is longer than this, so that none holds up new runs for long.
const LONGEST_RUN: u64 = 1 << 26;

/// The two runs over one range of entries.
pub(crate) struct RunPair {
    pub digests: Arc<Run>,
    pub subjects: Run,
}

pub(crate) type Runs = Arc<[Arc<RunPair>]>;

pub(crate) struct Index {
    pub tables: Tables,
    leaves: File,
    dir: PathBuf,
    disk: Arc<dyn Disk>,
    salt: Salt,
}

impl Index {
    pub fn open(disk: &Arc<dyn Disk>, dir: &Path, salt: Salt) -> Result<Self, Error> {
        let tables = Tables::open(&dir.join("sled"), salt)?;
        let leaves = File::open(disk, dir.join(LEAVES))?;
        Ok(Self { tables, leaves, dir: dir.to_owned(), disk: disk.clone(), salt })
    }

    /// The index in `dir`, with a copy of its sled folder.
    pub fn read_only(dir: &Path, sled: &Path, salt: Salt) -> Result<Self, Error> {
        let (tables, leaves) = (Tables::open(sled, salt)?, File::read_only(dir.join(LEAVES))?);
        Ok(Self { tables, leaves, dir: dir.to_owned(), disk: Arc::new(System), salt })
    }

    /// Opens the runs that `checkpoint` names.
    pub fn runs(&self, checkpoint: &Checkpoint) -> Result<Runs, Error> {
        let starts = std::iter::once(&0).chain(&checkpoint.runs);
        let runs = starts.zip(&checkpoint.runs).map(|(start, end)| {
            let open = |kind: &str| {
                let (path, salt) = self.run_name(kind, &(*start..*end));
                Run::open(File::read_only(path)?, salt, *start..*end)
            };
            Ok(Arc::new(RunPair { digests: open("digests")?.into(), subjects: open("subjects")? }))
        });
        runs.collect()
    }

    pub fn leaves(&self, entries: Range<u64>) -> Result<Vec<Leaf>, Error> {
        read_leaves(&self.leaves, self.salt, entries)
    }

    /// Takes in `recent`, and gives the runs that then cover the index. The files are synced before
    /// the checkpoint names them, so a crash leaves the index as it was before or after.
    pub fn absorb(&self, recent: &Recent, runs: &Runs) -> Result<Runs, Error> {
        let mut runs = runs.to_vec();
        if !recent.leaves.is_empty() {
            self.write_leaves(recent)?;
            runs.push(Arc::new(self.write_pair(recent)?));
            while let Some(from) = first_to_merge(&runs) {
                let merged = self.merge(&runs.split_off(from))?;
                runs.push(Arc::new(merged));
            }
            sync_folder(&*self.disk, &self.dir)?;
        }
        let mut update = self.tables.update();
        update.hashes(LOWEST_KEPT, recent.start >> LOWEST_KEPT, &recent.lower)?;
        update.hashes(UPPER, recent.start >> UPPER, &recent.upper)?;
        update.heads(&recent.heads);
        update.notes(&recent.notes);
        let mut checkpoint = self.tables.checkpoint()?.unwrap_or_default();
        checkpoint.position = recent.end;
        checkpoint.runs = runs.iter().map(|pair| pair.digests.entries.end).collect();
        update.commit(&mut checkpoint)?;
        // sled's flush is no sync. Without one, a power cut could bring back a checkpoint whose
        // runs are gone, and the next start would have to rebuild everything.
        File::open(&self.disk, self.dir.join("sled/db"))?.sync()?;
        self.remove_runs_other_than(&runs)?;
        Ok(runs.into())
    }

    /// Writes again each run that has subjects of the entries `gone`, with a key of zero for them.
    /// A run keeps its name, so a crash leaves the old file or the new one.
    pub fn without_subjects(&self, runs: &Runs, gone: &Ranges) -> Result<Runs, Error> {
        let mut runs = runs.to_vec();
        for pair in &mut runs {
            let entries = pair.subjects.entries.clone();
            if gone.within(entries.clone()).next().is_none() {
                continue;
            }
            let blank = gone.within(entries.clone()).flatten().map(|index| (0, index));
            let old = Run::merged(&[&pair.subjects]);
            let kept = old.filter(|row| !row.as_ref().is_ok_and(|row| gone.contains(row.1)));
            let (path, salt) = self.run_name("subjects", &entries);
            let draft = self.dir.join("draft.run");
            let file = File::open(&self.disk, draft.clone())?;
            Run::write(file, salt, entries.clone(), false, run::interleaved(blank, kept))?;
            disk::rename(&*self.disk, &draft, &path)?;
            let subjects = Run::open(File::read_only(path)?, salt, entries)?;
            *pair = Arc::new(RunPair { digests: pair.digests.clone(), subjects });
        }
        // A crash may have left runs that no checkpoint names.
        self.remove_runs_other_than(&runs)?;
        sync_folder(&*self.disk, &self.dir).map(|()| runs.into())
    }

    /// Has the next start rebuild the index, if `error` shows that it is damaged.
    pub fn note_damage(&self, error: &Error) {
        if matches!(error, Error::IndexDamaged(_))
            && let Err(cause) = fs::write(self.dir.join(SUSPECT), [])
        {
            tracing::error!(%cause, "delete {} before the next start", self.dir.display());
        }
    }

    fn write_leaves(&self, recent: &Recent) -> Result<(), Error> {
        let mut out = Vec::with_capacity(recent.leaves.len() * LEAF);
        for (leaf, index) in recent.leaves.iter().zip(recent.start..) {
            let from = out.len();
            out.extend_from_slice(&leaf.digest);
            out.extend(leaf.position.to_le_bytes());
            self.salt.seal(index, &mut out, from);
        }
        self.leaves.write(recent.start * LEAF as u64, &out)?;
        self.leaves.sync()
    }

    fn write_pair(&self, recent: &Recent) -> Result<RunPair, Error> {
        let sorted = |keys: Vec<u64>| {
            let mut rows: Vec<Row> = keys.into_iter().zip(recent.start..).collect();
            rows.sort_unstable();
            rows.into_iter().map(Ok)
        };
        let digests = recent.leaves.iter().map(|leaf| run::key(&leaf.digest)).collect();
        self.write_runs(
            recent.start..recent.size(),
            sorted(digests),
            sorted(recent.subjects.clone()),
        )
    }

    fn merge(&self, parts: &[Arc<RunPair>]) -> Result<RunPair, Error> {
        let digests: Vec<&Run> = parts.iter().map(|part| &*part.digests).collect();
        let subjects: Vec<&Run> = parts.iter().map(|part| &part.subjects).collect();
        let entries = digests[0].entries.start..digests[parts.len() - 1].entries.end;
        self.write_runs(entries, Run::merged(&digests), Run::merged(&subjects))
    }

    fn write_runs<Rows: Iterator<Item = Result<Row, Error>>>(
        &self,
        entries: Range<u64>,
        digests: Rows,
        subjects: Rows,
    ) -> Result<RunPair, Error> {
        let write = |kind: &str, filtered: bool, rows: Rows| {
            let (path, salt) = self.run_name(kind, &entries);
            Run::write(File::open(&self.disk, path)?, salt, entries.clone(), filtered, rows)
        };
        // Every registration looks for a digest that is not there; subjects are sought rarely.
        let digests = write("digests", true, digests)?.into();
        Ok(RunPair { digests, subjects: write("subjects", false, subjects)? })
    }

    /// A run's file, and a salt that no other run has.
    fn run_name(&self, kind: &str, entries: &Range<u64>) -> (PathBuf, Salt) {
        let name = format!("{kind}-{}-{}.run", entries.start, entries.end);
        let salt = Salt(self.salt.0 ^ u64::from(crc32fast::hash(name.as_bytes())) << 32);
        (self.dir.join(name), salt)
    }

    fn remove_runs_other_than(&self, runs: &[Arc<RunPair>]) -> Result<(), Error> {
        let runs = runs.iter().flat_map(|pair| [&*pair.digests, &pair.subjects]);
        let kept: Vec<&Path> = runs.map(|run| run.file.path()).collect();
        for file in fs::read_dir(&self.dir).map_err(Error::io("list", &self.dir))? {
            let path = file.map_err(Error::io("list", &self.dir))?.path();
            if path.extension().is_some_and(|end| end == "run") && !kept.contains(&&*path) {
                disk::remove(&*self.disk, &path)?;
            }
        }
        Ok(())
    }
}

/// Where the runs start that are due to be merged: the earliest that is small beside its followers.
fn first_to_merge(runs: &[Arc<RunPair>]) -> Option<usize> {
    let end = runs.last()?.digests.entries.end;
    runs.iter().position(|pair| {
        let entries = &pair.digests.entries;
        let (own, with_followers) = (entries.end - entries.start, end - entries.start);
        with_followers <= LONGEST_RUN && own * (2 * FAN_IN as u64 - 1) <= 2 * with_followers
    })
}

pub(crate) fn read_leaves(
    file: &File,
    salt: Salt,
    entries: Range<u64>,
) -> Result<Vec<Leaf>, Error> {
    let count = (entries.end - entries.start) as usize;
    let bytes = file.read(entries.start * LEAF as u64, count * LEAF)?;
    let mut leaves = Vec::with_capacity(count);
    leaves.extend(bytes.chunks_exact(LEAF).zip(entries).map_while(|(row, index)| {
        let mut fields = Fields(salt.unseal(index, row)?);
        Some(Leaf { digest: fields.array()?, position: fields.u64()? })
    }));
    if leaves.len() == count { Ok(leaves) } else { Err(run::damaged(file)) }
}
