//! The bounded way from the routes to the sequencer.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use super::admission::Candidate;
use super::memory::{Memory, MemoryShare};
use super::view::View;
use crate::limits::Limits;
use crate::problem::Failure;

/// A batch takes whole requests until it has this many statements or bytes.
const BATCH_ITEMS: usize = 4096;
const BATCH_BYTES: usize = 16 << 20;

pub(crate) struct Queue {
    waiting: Mutex<Waiting>,
    wake: Condvar,
    memory: Arc<Memory>,
}

#[derive(Default)]
struct Waiting {
    jobs: VecDeque<Job>,
    /// Whether the sequencer is to take the jobs. Until then the first of them holds a [`WakeOnDrop`].
    due: bool,
    closed: bool,
}

/// Wakes the sequencer when it is dropped, and so also if its request is.
struct WakeOnDrop<'a>(&'a Queue);

/// One request's statements. With none, it asks for a head with the time of now.
pub(super) struct Job {
    pub candidates: Vec<Candidate>,
    pub reply: oneshot::Sender<Vec<Result<Placed, Failure>>>,
    /// Held until the job is done, even if its client has left.
    pub memory: MemoryShare,
}

/// A statement that is durably in the log.
pub(crate) struct Placed {
    pub candidate: Candidate,
    pub index: u64,
    /// A state that covers it.
    pub view: Arc<View>,
}

impl Queue {
    pub(super) fn new(capacity: usize) -> Self {
        Self { waiting: Mutex::default(), wake: Condvar::new(), memory: Memory::new(capacity) }
    }

    /// The share of a request that has no bytes yet. `None` is the server itself.
    pub fn enter(&self, sender: Option<IpAddr>) -> Result<MemoryShare, Failure> {
        self.memory.take(sender, Limits::ITEM_OVERHEAD)
    }

    pub fn bytes_in_use(&self) -> usize {
        self.memory.in_use()
    }

    /// Waits for the sequencer, and gives a result for each candidate, in order.
    pub(super) async fn submit(
        &self,
        candidates: Vec<Candidate>,
        memory: MemoryShare,
    ) -> Result<Vec<Result<Placed, Failure>>, Failure> {
        let (reply, results) = oneshot::channel();
        let job = Job { candidates, reply, memory };
        let is_first = {
            let mut waiting = self.waiting.lock();
            if waiting.closed {
                drop(job)
            } else {
                waiting.jobs.push_back(job)
            }
            waiting.jobs.len() == 1
        };
        if is_first {
            // Requests that are ready on this thread join the batch first. On a fast disk it would
            // otherwise have three or four entries, and its signature and sync would cost more
            // than they do. An idle thread comes straight back.
            let _wake = WakeOnDrop(self);
            tokio::task::yield_now().await;
        }
        results.await.map_err(|_| Failure::unavailable("the server is stopping; try again"))
    }

    /// Waits until the sequencer has tried to bring the head's time up to now.
    pub(super) async fn tick(&self) {
        // A queue that is full is making new heads anyway.
        if let Ok(memory) = self.enter(None) {
            self.submit(Vec::new(), memory).await.ok();
        }
    }

    /// Waits for work, and takes all that fits one batch. There is no timer: a batch is whatever
    /// came in during the last commit. Gives nothing once the queue is closed and empty.
    pub(super) fn take(&self) -> Vec<Job> {
        let mut waiting = self.waiting.lock();
        self.wake.wait_while(&mut waiting, |waiting| !waiting.due && !waiting.closed);
        let (mut items, mut bytes) = (0, 0);
        let fitting = waiting.jobs.iter().take_while(|job| {
            let fits = items < BATCH_ITEMS && bytes < BATCH_BYTES;
            items += job.candidates.len();
            bytes += job.memory.bytes();
            fits
        });
        let count = fitting.count();
        waiting.due = count < waiting.jobs.len();
        waiting.jobs.drain(..count).collect()
    }

    pub(super) fn close(&self) {
        self.waiting.lock().closed = true;
        self.wake.notify_all();
    }

    /// Closes the queue, and fails what is still in it.
    pub(super) fn abandon(&self) {
        *self.waiting.lock() = Waiting { closed: true, ..Waiting::default() };
    }
}

impl Drop for WakeOnDrop<'_> {
    fn drop(&mut self) {
        self.0.waiting.lock().due = true;
        self.0.wake.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn ready_requests_share_a_batch_even_if_the_first_is_dropped() {
        let queue = Queue::new(1 << 20);
        let mut requests = [(); 3].map(|()| Box::pin(queue.tick()));
        assert!(requests.iter_mut().all(|request| request.now_or_never().is_none()));
        assert!(!queue.waiting.lock().due);
        let [first, _second, _third] = requests;
        drop(first);
        assert!(queue.waiting.lock().due);
        assert_eq!(queue.take().len(), 3);
        assert!(!queue.waiting.lock().due);
    }
}
