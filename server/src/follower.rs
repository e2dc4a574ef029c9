//! Keeping an index that is drawn from the log's entries up to date, out of registration's way.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use tallylog_merkle::Frontier;
use tallylog_scrapi::{Hash, sha256};
use tallylog_store::{Entry, Store};
use tokio::sync::watch;

use crate::log::{Forgotten, Log};

pub(crate) const STEP_ENTRIES: u64 = 1024;
pub(crate) const STEP_BYTES: usize = 4 << 20;
/// While entries are being registered, it rests this many times as long as it works.
const REST: u32 = 3;
/// From this many a second it rests longer, since they may need every core.
const BUSY_RATE: f64 = 4000.0;
const BUSY_REST: u32 = 19;
const SECOND: Duration = Duration::from_secs(1);
const AFTER_FAILURE: Duration = Duration::from_secs(10);

/// An index over the log's first entries. Its methods block.
pub(crate) trait DerivedIndex: Sized + Send + Sync + 'static {
    /// What the server's log calls it.
    const NAME: &str;
    /// Whether requests need all of it. If so, it follows the log unasked, and does not rest while
    /// one waits. If not, nothing is opened or read until someone looks.
    const IS_NEEDED_WHOLE: bool;

    /// The index as it was saved, if that fits this log, or else an empty one.
    fn open(log: &Log) -> io::Result<Self>;
    /// How many entries it has taken in.
    fn size(&self) -> u64;
    /// Takes in the next entries, on the way to `wanted`. After an error it is opened again.
    fn extend(&mut self, entries: &[Entry], wanted: u64, log: &Log) -> io::Result<()>;
    /// It holds nothing of the statements that were forgotten by then.
    fn forgotten(&self) -> Forgotten;
    /// Gives an index in its place, in whose files nothing is left of what is forgotten `now`.
    fn forget(self, now: Forgotten, log: &Log) -> io::Result<Self>;
}

pub(crate) struct Follower<T> {
    index: RwLock<Option<T>>,
    wanted: watch::Sender<u64>,
    reached: watch::Sender<u64>,
    forgotten: Mutex<Forgotten>,
}

impl<T: DerivedIndex> Follower<T> {
    pub fn new() -> Arc<Self> {
        let (wanted, reached, forgotten) = Default::default();
        Arc::new(Self { index: RwLock::new(None), wanted, reached, forgotten })
    }

    /// Asks for the first `size` entries to be taken in, and waits for that up to `patience`. Gives
    /// whether they were.
    pub async fn reach(&self, size: u64, patience: Duration) -> bool {
        let mut reached = self.reached.subscribe();
        self.wanted.send_modify(|wanted| *wanted = size.max(*wanted));
        tokio::time::timeout(patience, reached.wait_for(|reached| *reached >= size)).await.is_ok()
    }

    /// How much its files are known to have forgotten.
    pub fn forgotten(&self) -> Forgotten {
        *self.forgotten.lock()
    }

    /// Has it look now whether the log has forgotten more.
    pub fn wake(&self) {
        self.wanted.send_modify(|_| ());
    }

    /// The index as far as it has come. This blocks.
    pub fn read(&self) -> RwLockReadGuard<'_, Option<T>> {
        self.index.read()
    }

    /// Runs until the server stops.
    pub async fn run(self: Arc<Self>, log: Arc<Log>) {
        let mut asked = self.wanted.subscribe();
        loop {
            let (before, reached) = (log.view().size(), *self.reached.borrow());
            let unasked = if T::IS_NEEDED_WHOLE { before - before % STEP_ENTRIES } else { 0 };
            let wanted = unasked.max(*asked.borrow_and_update());
            if wanted <= reached && self.forgotten() == log.forgotten() {
                tokio::time::timeout(SECOND, asked.changed()).await.ok();
                continue;
            }
            let (started, follower, source) = (Instant::now(), self.clone(), log.clone());
            let step = tokio::task::spawn_blocking(move || follower.step(&source, wanted)).await;
            let step = step.unwrap_or_else(|panic| Err(io::Error::other(panic)));
            self.reached.send_replace(*step.as_ref().unwrap_or(&0));
            let (arrived, worked) = (log.view().size() - before, started.elapsed());
            if let Err(error) = step {
                tracing::error!(%error, "{} cannot follow the log", T::NAME);
                tokio::time::sleep(AFTER_FAILURE).await;
                self.wanted.send_replace(0);
            } else if !(T::IS_NEEDED_WHOLE && self.reached.receiver_count() > 0) {
                rest(arrived, worked).await;
            }
        }
    }

    /// Takes in some of the entries below `wanted`, and gives the size reached. This blocks.
    fn step(&self, log: &Log, wanted: u64) -> io::Result<u64> {
        let Some(start) = self.read().as_ref().map(T::size) else {
            let opened = T::open(log)?;
            return Ok(self.index.write().insert(opened).size());
        };
        let now = log.forgotten();
        if self.read().as_ref().is_some_and(|index| index.forgotten() != now) {
            let mut place = self.index.write();
            *place = place.take().map(|index| index.forget(now, log)).transpose()?;
            return Ok(place.as_ref().map_or(0, T::size));
        }
        *self.forgotten.lock() = now;
        if wanted <= start {
            return Ok(start);
        }
        let entries = log.entries(start, (wanted - start).min(STEP_ENTRIES) as usize, STEP_BYTES);
        let mut place = self.index.write();
        // It is put back only if it took in all of them, so no reader sees half a step.
        let mut index = place.take().ok_or_else(|| io::Error::other("it is not open"))?;
        let entries = entries.map_err(io::Error::other)?;
        if entries.is_empty() {
            return Err(io::Error::other(format!("the store has no entry {start}")));
        }
        index.extend(&entries, wanted, log)?;
        Ok(place.insert(index).size())
    }
}

/// Leaves the cores to registration, after work during which entries `arrived`.
pub(crate) async fn rest(arrived: u64, worked: Duration) {
    if arrived > 0 {
        let is_busy = arrived as f64 >= BUSY_RATE * worked.as_secs_f64();
        tokio::time::sleep((worked * if is_busy { BUSY_REST } else { REST }).min(SECOND)).await;
    }
}

/// Ties a saved index to the first `size` entries of one log.
pub(crate) fn history(store: &dyn Store, size: u64) -> io::Result<Hash> {
    Ok(sha256(&store.nodes(&Frontier::nodes(size)).map_err(io::Error::other)?.concat()))
}
