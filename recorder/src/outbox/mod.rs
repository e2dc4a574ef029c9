//! The durable outbox, with its commit protocol.
//!
//! Two rules give each attempt exactly one outcome through any crash. An attempt is synced before
//! its request is served, so recovery knows of it. And a log gets only events that are synced, so
//! recovery never misses an outcome that a log has.

mod record;
mod recover;
mod saved;
mod segments;
mod tail;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::{oneshot, watch};

use self::record::Records;
pub use self::record::{MAX_STATEMENT, Opened};
pub use self::saved::{Checkpoint, Mark, Saved, SavedLog};
pub use self::segments::file_numbers;
use self::segments::{SIZE, Segments};
use self::tail::Tail;
use crate::Error;

/// How long an outcome may wait for an attempt to share its sync.
const OUTCOME_WAIT: Duration = Duration::from_millis(20);
const RETRY_WAIT: Duration = Duration::from_millis(250);
/// After a commit that served this many, the next one starts no sooner than `BUSY_INTERVAL` after
/// it. A fast disk would otherwise spend the cores on syncs of a few events each.
const BUSY_WAITERS: usize = 4;
const BUSY_INTERVAL: Duration = Duration::from_millis(1);
/// Only after a commit that took less does an attempt block its own thread with the next.
const QUICK_COMMIT: Duration = Duration::from_millis(1);

pub struct Outbox {
    segments: Segments,
    state: Mutex<State>,
    has_work: Condvar,
    synced: watch::Sender<Mark>,
}

struct State {
    tail: Tail,
    /// The segment that is being written, and the next.
    files: BTreeMap<u64, Arc<File>>,
    waiters: Vec<oneshot::Sender<Result<(), Error>>>,
    /// The newest one that is synced.
    checkpoint: Checkpoint,
    failure: Option<Error>,
    is_committing: bool,
    /// Whether the last commit worked, within [`QUICK_COMMIT`].
    was_quick: bool,
    /// Whether the committing thread sleeps until it is woken.
    is_thread_idle: bool,
    refuses_attempts: bool,
    is_stopping: bool,
    lock: Option<File>,
}

/// An event that is synced.
pub struct Stored {
    pub statement: Vec<u8>,
    pub is_attempt: bool,
    pub attempt: Opened,
    pub after: Mark,
}

pub struct Batch {
    pub events: Vec<Stored>,
    pub end: Mark,
    /// Whether nothing that was synced follows.
    pub is_last: bool,
}

impl Outbox {
    pub fn open(folder: &Path, issuer: &str) -> Result<(Self, Saved), Error> {
        let segments = Segments::new(folder);
        let open = || {
            let lock = recover::lock(folder)?;
            let saved = recover::recover(&segments, issuer)?;
            saved.write(folder)?;
            let number = saved.checkpoint.at.position / SIZE;
            Ok((lock, saved, (number, Arc::new(segments.create(number)?))))
        };
        let (lock, saved, first) =
            open().map_err(|cause: io::Error| Error::outbox(folder, cause))?;
        let state = State {
            tail: Tail::new(&saved.checkpoint),
            files: [first].into(),
            waiters: Vec::new(),
            checkpoint: saved.checkpoint.clone(),
            failure: None,
            is_committing: false,
            was_quick: false,
            is_thread_idle: false,
            refuses_attempts: false,
            is_stopping: false,
            lock: Some(lock),
        };
        let synced = watch::Sender::new(saved.checkpoint.at);
        Ok((Self { segments, state: Mutex::new(state), has_work: Condvar::new(), synced }, saved))
    }

    /// Adds an attempt, which is open from now on, whether or not it gets synced.
    pub fn add_attempt(&self, attempt: Opened, statement: &[u8]) -> Result<(), Error> {
        let mut state = self.state.lock();
        if state.refuses_attempts {
            return Err(Error::Closed);
        }
        state.tail.add_attempt(attempt, statement);
        Ok(())
    }

    /// Waits until the attempt that was just added is synced.
    ///
    /// On a fast disk, waking the committing thread and being woken by it take as long as the sync.
    /// So an attempt that has no other to share a sync with, or to hold up, commits on its own thread.
    pub async fn sync_attempt(&self) -> Result<(), Error> {
        let committed = {
            let mut state = self.state.lock();
            let is_alone = state.tail.open_count() == 1 && !state.is_committing;
            let has_file = state.files.contains_key(&(state.tail.end().position / SIZE));
            if is_alone && has_file && state.was_quick {
                let written = self.commit(&mut state, &mut Vec::new());
                if state.is_thread_idle {
                    self.has_work.notify_one();
                }
                return written;
            }
            self.next_commit(state)
        };
        committed.await
    }

    /// Adds an outcome and hands it to the operating system, so that only a power cut can lose it.
    pub fn add_outcome(&self, attempt: Opened, statement: &[u8]) {
        let mut state = self.state.lock();
        let State { tail, files, .. } = &mut *state;
        let Some((position, record)) = tail.add_outcome(attempt, statement) else { return };
        let Some(file) = files.get(&(position / SIZE)).cloned() else { return };
        let record = record.to_vec();
        drop(state);
        // The next commit writes it again, and reports a failure.
        segments::write_at(&file, position, &record).ok();
    }

    /// Waits until all that was added is synced.
    pub async fn sync(&self) -> Result<(), Error> {
        // An outcome that came before its attempt was synced needs a second commit.
        let commits = 1 + usize::from(self.state.lock().tail.has_early_outcomes());
        for _ in 0..commits {
            let committed = self.next_commit(self.state.lock());
            committed.await?;
        }
        Ok(())
    }

    /// The committing thread. Whatever arrives during one sync shares the next.
    pub fn keep_committing(&self) {
        let mut batch = Vec::new();
        loop {
            let mut state = self.wait_for_work();
            let started = Instant::now();
            let waiters = std::mem::take(&mut state.waiters);
            let written = self.commit(&mut state, &mut batch);
            let end = state.tail.synced;
            let is_done = state.is_stopping && (written.is_err() || state.tail.bytes.is_empty());
            if is_done {
                // An attempt that outlives the recorder must not write where the next one reads.
                state.files.clear();
                state.waiters.clear();
            }
            drop(state);

            // From here on a crash leaves the attempts open, and recovery closes them.
            let is_busy = waiters.len() >= BUSY_WAITERS;
            waiters.into_iter().for_each(|waiter| drop(waiter.send(written.clone())));
            if is_done {
                return;
            }
            if written.is_ok() && end.position % SIZE > SIZE / 2 {
                self.file(end.position / SIZE + 1).ok();
            }
            if is_busy {
                std::thread::sleep(BUSY_INTERVAL.saturating_sub(started.elapsed()));
            }
        }
    }

    /// Writes and syncs all that was added. The lock is free meanwhile.
    fn commit(&self, state: &mut MutexGuard<'_, State>, batch: &mut Vec<u8>) -> Result<(), Error> {
        if state.tail.bytes.is_empty() {
            return Ok(());
        }
        let started = Instant::now();
        state.is_committing = true;
        let (start, end) = (state.tail.synced.position, state.tail.end());
        batch.clone_from(&state.tail.bytes);
        let is_new_segment = end.position / SIZE > state.checkpoint.at.position / SIZE;
        let checkpoint = is_new_segment.then(|| state.tail.checkpoint());

        // A crash here leaves any part of the batch. None of its attempts was served, and no
        // log has any of it. After a failure the bytes stay in the tail and are written again,
        // since the system may have dropped them.
        let written = MutexGuard::unlocked(state, || self.write(start, batch));
        state.is_committing = false;
        state.was_quick = written.is_ok() && started.elapsed() < QUICK_COMMIT;
        let written = written.map_err(|cause| Error::outbox(self.folder(), cause));
        match (&written, &state.failure) {
            (Err(cause), None) => tracing::error!(%cause, "requests cannot be recorded"),
            (Ok(()), Some(_)) => tracing::info!("the outbox can be written again"),
            _ => {}
        }
        state.failure = written.clone().err();
        if written.is_ok() {
            state.tail.mark_synced(end);
            state.files.retain(|number, _| *number >= end.position / SIZE);
            if let Some(checkpoint) = checkpoint {
                state.checkpoint = checkpoint;
            }
            self.synced.send_replace(end);
        }
        written
    }

    /// Up to `limit` synced events from `from`.
    pub fn read(&self, from: Mark, limit: usize) -> Result<Batch, Error> {
        let failed = |cause| Error::outbox(self.folder(), cause);
        let synced = *self.synced.borrow();
        let mut stop = synced.position.min(segments::end_of(from.position)).max(from.position);
        let bytes = match self.segments.read(from.position..stop) {
            // It was deleted before this log was added, or once this log had it.
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                let starts = self.segments.list().map_err(failed)?.into_iter().map(|n| n * SIZE);
                let later = starts.filter(|start| *start > from.position);
                stop = later.chain([synced.position]).min().unwrap_or(stop);
                Vec::new()
            }
            read => read.map_err(failed)?,
        };
        let mut records = Records::new(&bytes);
        let events = Vec::from_iter(records.by_ref().take(limit).map(|(record, offset)| {
            let position = from.position + offset as u64;
            Stored {
                statement: record.statement.to_vec(),
                is_attempt: record.is_attempt,
                attempt: record.attempt,
                after: Mark { position, sequence: record.sequence + 1 },
            }
        }));
        if records.met_damage {
            let segment = from.position / SIZE;
            tracing::error!(segment, "the outbox has a damaged event, which cannot be sent");
        }
        let last = events.last().map_or(from, |event| event.after);
        let end = match events.len() {
            full if full == limit => last,
            _ if stop == synced.position => synced,
            _ => Mark { position: stop, ..last },
        };
        Ok(Batch { events, end, is_last: end == synced })
    }

    /// Deletes each segment that holds none of the `needed` positions.
    pub fn remove_all_but(&self, needed: &[Range<u64>]) -> io::Result<()> {
        for number in self.segments.list()? {
            let (start, end) = (number * SIZE, (number + 1) * SIZE);
            if !needed.iter().any(|range| range.start < end && start < range.end) {
                self.segments.remove(number)?;
            }
        }
        Ok(())
    }

    pub fn folder(&self) -> &Path {
        self.segments.folder()
    }

    pub fn synced(&self) -> watch::Receiver<Mark> {
        self.synced.subscribe()
    }

    pub fn end(&self) -> Mark {
        self.state.lock().tail.end()
    }

    pub fn checkpoint(&self) -> Checkpoint {
        self.state.lock().checkpoint.clone()
    }

    pub fn open_attempts(&self) -> Vec<Opened> {
        self.state.lock().tail.checkpoint().open
    }

    pub fn open_count(&self) -> usize {
        self.state.lock().tail.open_count()
    }

    pub fn failure(&self) -> Option<Error> {
        self.state.lock().failure.clone()
    }

    pub fn refuse_attempts(&self) {
        self.state.lock().refuses_attempts = true;
    }

    /// The committing thread ends once it has synced what is left.
    pub fn stop_committing(&self) {
        let mut state = self.state.lock();
        (state.refuses_attempts, state.is_stopping) = (true, true);
        self.has_work.notify_one();
    }

    /// Lets another recorder open the folder, once nothing here writes to it any more.
    pub fn unlock(&self) {
        self.state.lock().lock = None;
    }

    fn next_commit(
        &self,
        mut state: MutexGuard<'_, State>,
    ) -> impl Future<Output = Result<(), Error>> + use<> {
        let (waiter, committed) = oneshot::channel();
        if !state.is_stopping {
            state.waiters.push(waiter);
        }
        drop(state);
        self.has_work.notify_one();
        async { committed.await.unwrap_or(Err(Error::Closed)) }
    }

    /// An outcome wakes nobody, which would delay its answer. So the thread looks for itself while
    /// any attempt is open.
    fn wait_for_work(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        let mut is_overdue = false;
        loop {
            let has_bytes = !state.tail.bytes.is_empty();
            let is_wanted =
                !state.waiters.is_empty() || state.is_stopping || is_overdue && has_bytes;
            if is_wanted && !state.is_committing {
                return state;
            }
            // An attempt that commits by itself wakes an idle thread when it has done so.
            if state.is_committing || !has_bytes && state.tail.open_count() == 0 {
                state.is_thread_idle = true;
                self.has_work.wait(&mut state);
                (state.is_thread_idle, is_overdue) = (false, false);
            } else {
                let wait = if state.failure.is_some() { RETRY_WAIT } else { OUTCOME_WAIT };
                is_overdue = self.has_work.wait_for(&mut state, wait).timed_out();
            }
        }
    }

    fn write(&self, mut position: u64, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let room = (segments::end_of(position) - position) as usize;
            let (here, rest) = bytes.split_at(room.min(bytes.len()));
            let file = self.file(position / SIZE)?;
            segments::write_at(&file, position, here)?;
            segments::sync(&file)?;
            (position, bytes) = (position + here.len() as u64, rest);
        }
        Ok(())
    }

    /// Only the committing thread gets here without the file, so no segment is made twice.
    fn file(&self, number: u64) -> io::Result<Arc<File>> {
        if let Some(file) = self.state.lock().files.get(&number) {
            return Ok(file.clone());
        }
        let file = Arc::new(self.segments.create(number)?);
        self.state.lock().files.insert(number, file.clone());
        Ok(file)
    }
}
