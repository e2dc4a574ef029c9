//! The entries that name an attempt but are filed under another subject than the attempt's. The
//! store finds the rest by their subject, so on most logs this stays nearly empty.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tallylog_evidence::audit::attempts_named;
use tallylog_scrapi::{Hash, Statement, sha256};
use tallylog_store::{Entry, Store};
use tempfile::TempDir;

use crate::DataDir;
use crate::follower::{DerivedIndex, history};
use crate::log::{Forgotten, Log};

/// An index is made again unless it was made by these rules. Raise the number with any change to
/// the layout or to what [`attempts_named`] finds.
const RULES: &str = concat!(env!("CARGO_PKG_VERSION"), "/1");
/// The key of [`Progress`]. Any other is a subject's hash, cut to this length, and an entry's index.
const PROGRESS: &[u8] = b"";
const SUBJECT_BYTES: usize = 16;
/// sled keeps the bytes of a row that is removed, so forgetting one copies the rest to the other place.
const PLACES: [&str; 2] = ["rows", "rows-2"];
const CACHE_BYTES: u64 = 16 << 20;

pub(super) struct AttemptIndex {
    rows: sled::Db,
    progress: Progress,
    /// The folder of the two places for the rows, and which of them they are in.
    folder: PathBuf,
    current: usize,
    /// The lock on the data folder's index, or else a temporary folder in its place.
    _place: Result<File, TempDir>,
}

/// It is written in one atomic batch with the rows.
#[derive(Default, Serialize, Deserialize)]
struct Progress {
    rules: String,
    size: u64,
    history: Hash,
    /// The sum of all rows' checksums. sled does not sync, so a power cut can lose any of them.
    sum: u64,
    #[serde(default)]
    forgotten: Forgotten,
}

impl AttemptIndex {
    /// The first `count` entries from `start` that name the attempt which has this subject.
    pub fn find(&self, subject: &Hash, start: u64, count: usize) -> io::Result<Vec<u64>> {
        let keys = self.rows.range(key(subject, start)..=key(subject, u64::MAX)).keys();
        keys.take(count).map(|key| Ok(entry(&key?))).collect()
    }
}

impl DerivedIndex for AttemptIndex {
    const NAME: &str = "the index of attempts";
    const IS_NEEDED_WHOLE: bool = true;

    fn open(log: &Log) -> io::Result<Self> {
        let folder = DataDir::new(&log.settings.data).attempt_index();
        let place = match crate::file::locked(&folder, "lock", Self::NAME) {
            Some(lock) => Ok(lock),
            None => Err(TempDir::new()?),
        };
        let folder = place.as_ref().map_or_else(TempDir::path, |_| &folder).to_owned();
        let current = usize::from(folder.join(PLACES[1]).exists());
        remove(&folder.join(PLACES[1 - current]))?;
        let path = folder.join(PLACES[current]);
        // sled meets some damage with a panic.
        let restore = std::panic::AssertUnwindSafe(|| restore(open(&path).ok()?, &*log.store));
        let (rows, progress) = match std::panic::catch_unwind(restore) {
            Ok(Some(restored)) => restored,
            _ => {
                remove(&path)?;
                let (rules, forgotten) = (RULES.into(), log.forgotten());
                (open(&path)?, Progress { rules, forgotten, ..Progress::default() })
            }
        };
        Ok(Self { rows, progress, folder, current, _place: place })
    }

    fn size(&self) -> u64 {
        self.progress.size
    }

    fn extend(&mut self, entries: &[Entry], _: u64, log: &Log) -> io::Result<()> {
        let (mut batch, progress) = (sled::Batch::default(), &mut self.progress);
        for entry in entries {
            if entry.is_forgotten() {
                progress.size += 1;
                continue;
            }
            let statement = Statement::parse(&entry.statement).map_err(io::Error::other)?;
            let subjects = attempts_named(&statement).into_iter().map(|id| id.subject());
            let others = subjects.filter(|subject| statement.subject() != Some(subject));
            for key in others.map(|subject| key(&sha256(subject.as_bytes()), progress.size)) {
                progress.sum = progress.sum.wrapping_add(checksum(&key));
                batch.insert(key, &[]);
            }
            progress.size += 1;
        }
        progress.history = history(&*log.store, progress.size)?;
        batch.insert(PROGRESS, serde_json::to_vec(progress)?);
        Ok(self.rows.apply_batch(batch)?)
    }

    fn forgotten(&self) -> Forgotten {
        self.progress.forgotten
    }

    fn forget(mut self, now: Forgotten, log: &Log) -> io::Result<Self> {
        let view = log.view();
        let notices = view.rules.policy.notices();
        let is_gone = |key: &[u8]| match entry(key) {
            index if notices.erased(index).is_some() => Ok(true),
            index if index < notices.expired() => {
                log.entry(index).map(|entry| entry.is_forgotten()).map_err(io::Error::other)
            }
            _ => Ok(false),
        };
        let keys = || self.rows.range([0]..).keys().map(|key| Ok::<_, io::Error>(key?));
        if keys().map(|key| is_gone(&key?)).find(|gone| !matches!(gone, Ok(false))).is_some() {
            let [old, new] =
                [self.current, 1 - self.current].map(|at| self.folder.join(PLACES[at]));
            let (rows, mut sum) = (open(&new)?, 0_u64);
            for key in keys() {
                let key = key?;
                if !is_gone(&key)? {
                    sum = sum.wrapping_add(checksum(&key));
                    rows.insert(key, &[])?;
                }
            }
            (self.rows, self.current, self.progress.sum) = (rows, 1 - self.current, sum);
            remove(&old)?;
        }
        self.progress.forgotten = now;
        self.rows.insert(PROGRESS, serde_json::to_vec(&self.progress)?)?;
        Ok(self)
    }
}

fn open(path: &Path) -> sled::Result<sled::Db> {
    sled::Config::new().path(path).cache_capacity(CACHE_BYTES).open()
}

fn remove(path: &Path) -> io::Result<()> {
    if path.exists() { fs::remove_dir_all(path).or_else(|_| fs::remove_file(path)) } else { Ok(()) }
}

fn entry(key: &[u8]) -> u64 {
    u64::from_be_bytes(*key.last_chunk().unwrap_or(&[0; 8]))
}

/// `None` unless the rows are whole, and of this log.
fn restore(rows: sled::Db, store: &dyn Store) -> Option<(sled::Db, Progress)> {
    let progress: Progress = serde_json::from_slice(&rows.get(PROGRESS).ok()??).ok()?;
    let add =
        |sum: u64, key: sled::Result<sled::IVec>| Some(sum.wrapping_add(checksum(&key.ok()?)));
    let fits = progress.rules == RULES
        && progress.history == history(store, progress.size).ok()?
        && progress.sum == rows.iter().keys().skip(1).try_fold(0, add)?;
    fits.then_some((rows, progress))
}

fn key(subject: &Hash, entry: u64) -> Vec<u8> {
    [&subject[..SUBJECT_BYTES], &entry.to_be_bytes()].concat()
}

fn checksum(key: &[u8]) -> u64 {
    let hash = sha256(key);
    u64::from_be_bytes(std::array::from_fn(|at| hash[at]))
}
