//! This server's copy of the issuers' trees. All of it is drawn from the store, and all of it blocks.
//!
//! The sequencer extends the trees with its own batches, and reads those of other servers. While
//! the trees are far behind, as after an upgrade, heads are signed without their root.

mod leaves;

use std::collections::VecDeque;
use std::io;
use std::path::PathBuf;

use parking_lot::Mutex;
use tallylog_client::file;
use tallylog_merkle::Frontier;
use tallylog_scrapi::issuers::{IssuerTrees, issuer_leaf};
use tallylog_scrapi::{Hash, Policy, Statement, sha256};
use tallylog_store::{Entry, Store, time};

pub(crate) use self::leaves::Leaf;
use self::leaves::Leaves;
use crate::file::locked;

/// The sequencer reads up to this many entries of other servers before it signs.
const MAX_GAP: u64 = 16_384;
const STEP_ENTRIES: u64 = 1024;
const STEP_BYTES: usize = 4 << 20;
const MIN_ENTRIES_PER_SNAPSHOT: u64 = 65_536;
const OLDER_SIZES_KEPT: usize = 8;

pub(crate) struct Issuers {
    folder: PathBuf,
    /// `None` until it is opened, and after a failure.
    open: Mutex<Option<Open>>,
    /// Computing an older state takes time for each issuer, so only one is computed at once.
    older: Mutex<VecDeque<(u64, IssuerTrees)>>,
    saving: Mutex<()>,
}

struct Open {
    size: u64,
    trees: IssuerTrees,
    leaves: Leaves,
    /// The size of the last snapshot; `None` if another server has the folder.
    saved: Option<u64>,
}

/// The trees after a batch that may yet fail.
pub(super) struct Extended {
    start: u64,
    end: u64,
    pub trees: IssuerTrees,
    leaves: Vec<(Hash, Leaf)>,
}

impl Issuers {
    pub fn new(folder: PathBuf) -> Self {
        let (open, older, saving) = Default::default();
        Self { folder, open, older, saving }
    }

    /// How many entries the trees have taken in.
    pub fn size(&self) -> u64 {
        self.open.lock().as_ref().map_or(0, |open| open.size)
    }

    /// Takes in some of the entries below `size`, all of which `policy` covers.
    pub fn step(&self, store: &dyn Store, policy: &Policy, size: u64) -> io::Result<()> {
        if self.open.lock().is_none() {
            let opened = self.load(store, policy, size)?;
            *self.open.lock() = Some(opened);
        }
        let Some(extended) = self.read_next(store, policy, size)? else { return Ok(()) };
        self.commit(extended)
    }

    /// The trees of exactly `size` entries, to be extended; `None` if they are far behind.
    pub(super) fn at_tip(&self, store: &dyn Store, policy: &Policy, size: u64) -> Option<Extended> {
        loop {
            let tip = self.tip()?;
            if size.checked_sub(tip.end).filter(|gap| *gap <= MAX_GAP)? == 0 {
                return Some(tip);
            }
            // The task that follows the log meets the same failure, and reports it.
            self.commit(self.read_next(store, policy, size).ok()??).ok()?;
        }
    }

    /// Keeps a batch that is durable, unless another thread has read it from the store already.
    pub(super) fn commit(&self, extended: Extended) -> io::Result<()> {
        self.with(|open| {
            if open.size == extended.start {
                extended.leaves.iter().try_for_each(|(key, leaf)| open.leaves.push(key, *leaf))?;
                (open.size, open.trees) = (extended.end, extended.trees);
            }
            Ok(())
        })
    }

    /// Saves a snapshot if there is anything new, or with `when_due` only if there is much.
    pub fn save(&self, store: &dyn Store, when_due: bool) -> io::Result<()> {
        let _alone = self.saving.lock();
        let taken = self.open.lock().as_ref().and_then(|open| {
            let due = MIN_ENTRIES_PER_SNAPSHOT.max(open.leaves.snapshot_items() / 2);
            let is_due = open.size - open.saved? >= if when_due { due } else { 1 };
            is_due.then(|| (open.size, open.leaves.snapshot(&[0; 40])))
        });
        let Some((size, snapshot)) = taken else { return Ok(()) };
        let (mut bytes, blocks) = snapshot?;
        bytes[..40].copy_from_slice(&history(store, size)?);
        blocks.sync_data()?;
        file::replace(&self.folder.join("snapshot"), &leaves::sealed(bytes), true)?;
        self.with(|open| {
            open.saved = Some(size);
            Ok(())
        })
    }

    /// The trees as they were at `size`, which they have reached.
    pub fn at(&self, size: u64, policy: &Policy) -> io::Result<IssuerTrees> {
        if let Some(tip) = self.tip().filter(|tip| tip.end == size) {
            return Ok(tip.trees);
        }
        let mut older = self.older.lock();
        if let Some((_, trees)) = older.iter().find(|(own, _)| *own == size) {
            return Ok(trees.clone());
        }
        let keys = self.reading(size, |leaves| Ok(leaves.keys()))?;
        // The lock is taken for each issuer, so that the sequencer never waits for all of them.
        let trees = trees_at(size, policy, keys, |key| {
            self.reading(size, |leaves| leaves.frontier(key, leaves.count(key, size)?))
        })?;
        older.truncate(OLDER_SIZES_KEPT - 1);
        older.push_front((size, trees.clone()));
        Ok(trees)
    }

    /// Up to `count` of an issuer's leaves from position `start`, among the log's first `size`.
    pub fn leaves(&self, key: &Hash, start: u64, count: usize, size: u64) -> io::Result<Vec<Leaf>> {
        let mut found = Vec::new();
        while found.len() < count {
            let more = self.reading(size, |leaves| leaves.from(key, start + found.len() as u64))?;
            let before = found.len();
            found.extend(
                more.into_iter().take_while(|leaf| leaf.index() < size).take(count - before),
            );
            if found.len() == before {
                break;
            }
        }
        Ok(found)
    }

    /// An issuer's tree just before the last of its leading leaves that are `early`.
    pub fn before_last(
        &self,
        key: &Hash,
        size: u64,
        early: impl Fn(&Leaf) -> bool,
    ) -> io::Result<Frontier> {
        self.reading(size, |leaves| {
            let (mut low, mut high) = (0, leaves.count(key, size)?);
            while low < high {
                let middle = low.midpoint(high);
                let is_early = leaves.from(key, middle)?.first().is_some_and(&early);
                (low, high) = if is_early { (middle + 1, high) } else { (low, middle) };
            }
            leaves.frontier(key, low.saturating_sub(1))
        })
    }

    fn tip(&self) -> Option<Extended> {
        let open = self.open.lock();
        let Open { size, trees, .. } = open.as_ref()?;
        Some(Extended { start: *size, end: *size, trees: trees.clone(), leaves: Vec::new() })
    }

    fn read_next(
        &self,
        store: &dyn Store,
        policy: &Policy,
        size: u64,
    ) -> io::Result<Option<Extended>> {
        let Some(mut next) = self.tip().filter(|tip| tip.end < size) else { return Ok(None) };
        let count = (size - next.end).min(STEP_ENTRIES) as usize;
        let entries = store.entries(next.end, count, STEP_BYTES).map_err(io::Error::other)?;
        let lacking =
            |index| io::Error::other(format!("the store lacks entry {index} or its head"));
        let digests = match entries.iter().any(Entry::is_forgotten) {
            true => store.digests(next.end, entries.len()).map_err(io::Error::other)?,
            false => Vec::new(),
        };
        let (mut seconds, mut same_until) = (0, 0);
        for entry in Some(entries).filter(|all| !all.is_empty()).ok_or_else(|| lacking(next.end))? {
            if next.end >= same_until {
                let first = store.head_covering(next.end + 1).map_err(io::Error::other)?;
                let first = first.ok_or_else(|| lacking(next.end))?;
                let last = store.head_at(first.time).map_err(io::Error::other)?;
                same_until = last.map_or(0, |last| last.size).max(first.size);
                seconds = time::seconds(first.time);
            }
            if entry.is_forgotten() {
                let digest = digests.get((next.end - next.start) as usize);
                let name = std::str::from_utf8(&entry.annex).map_err(io::Error::other)?;
                let digest = digest.ok_or_else(|| lacking(next.end))?;
                next.add_leaf(IssuerTrees::key(policy.origin(), name), seconds, digest);
                next.end += 1;
                continue;
            }
            let statement = Statement::parse(&entry.statement).map_err(io::Error::other)?;
            next.add(&statement, seconds, policy.origin()).map_err(io::Error::other)?;
        }
        Ok(Some(next))
    }

    /// The saved trees if they fit this log, or else empty ones.
    fn load(&self, store: &dyn Store, policy: &Policy, newest: u64) -> io::Result<Open> {
        let (file, saved) = match locked(&self.folder, "leaves", "the issuers' trees") {
            Some(file) => {
                (file, Some(std::fs::read(self.folder.join("snapshot")).unwrap_or_default()))
            }
            None => (tempfile::tempfile()?, None),
        };
        let snapshot = saved.as_deref().unwrap_or_default();
        let size = snapshot.first_chunk().map_or(0, |size| u64::from_be_bytes(*size)).min(newest);
        let (leaves, is_restored) = Leaves::open(file, snapshot, &history(store, size)?)?;
        let size = if is_restored { size } else { 0 };
        let frontier = |key: &Hash| leaves.frontier(key, leaves.count(key, size)?);
        let trees = trees_at(size, policy, leaves.keys(), frontier)?;
        Ok(Open { size, trees, leaves, saved: saved.map(|_| size) })
    }

    /// A failure here is damage, so the trees are then built again from the store.
    fn reading<T>(&self, size: u64, read: impl FnOnce(&Leaves) -> io::Result<T>) -> io::Result<T> {
        let found = self.with(|open| {
            let found = (open.size >= size).then(|| read(&open.leaves)).transpose();
            if found.is_err() && open.saved.is_some() {
                std::fs::remove_file(self.folder.join("snapshot")).ok();
            }
            found
        });
        found?.ok_or_else(|| io::Error::other("they are being built again"))
    }

    /// After a failure the trees are opened again.
    fn with<T>(&self, work: impl FnOnce(&mut Open) -> io::Result<T>) -> io::Result<T> {
        let mut open = self.open.lock();
        let done = work(open.as_mut().ok_or_else(|| io::Error::other("they are not open"))?);
        done.inspect_err(|_| *open = None)
    }
}

impl Extended {
    /// The trees of a log that has no entry yet.
    pub fn first(origin: &str) -> Self {
        Self { start: 0, end: 0, trees: IssuerTrees::new(origin), leaves: Vec::new() }
    }

    /// Takes in the next entry. The log admits no policy statement outside the policy's chain.
    pub fn add(
        &mut self,
        statement: &Statement,
        time: u64,
        origin: &str,
    ) -> Result<(), tallylog_scrapi::Error> {
        if statement.is_policy() {
            self.trees.add_policy(self.end, statement)?;
        } else if let Some(name) = statement.issuer() {
            self.add_leaf(IssuerTrees::key(origin, name), time, statement.digest());
        }
        self.end += 1;
        Ok(())
    }

    fn add_leaf(&mut self, key: Hash, time: u64, digest: &Hash) {
        let hash = issuer_leaf(self.end, time, digest);
        self.trees.tree(&key).push(hash);
        self.leaves.push((key, Leaf::new(self.end, time, &hash)));
    }
}

fn trees_at(
    size: u64,
    policy: &Policy,
    keys: Vec<Hash>,
    frontier: impl Fn(&Hash) -> io::Result<Frontier>,
) -> io::Result<IssuerTrees> {
    let mut trees = IssuerTrees::new(policy.origin());
    for (index, statement) in policy.statements().take_while(|(index, _)| *index < size) {
        trees.add_policy(index, statement).map_err(io::Error::other)?;
    }
    for key in keys {
        let frontier = frontier(&key)?;
        if frontier.size() > 0 {
            *trees.tree(&key) = frontier;
        }
    }
    Ok(trees)
}

/// `size`, and what ties a snapshot of that size to one log's entries and times.
fn history(store: &dyn Store, size: u64) -> io::Result<Vec<u8>> {
    let head = store.head_covering(size).map_err(io::Error::other)?;
    Ok([&size.to_be_bytes()[..], &sha256(&head.map(|head| head.signed).unwrap_or_default())]
        .concat())
}
