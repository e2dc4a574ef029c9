//! Checks on the pool that has one thread for each core. Senders take turns.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::problem::Failure;

/// Whose turn a job takes. An address's single statements do not wait behind its batches.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Lane {
    Single(IpAddr),
    Batch(IpAddr),
}

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub(crate) struct CheckPool(Arc<Mutex<Waiting>>);

#[derive(Default)]
struct Waiting {
    /// The lanes that have jobs, the next one first.
    turns: VecDeque<Lane>,
    jobs: HashMap<Lane, VecDeque<Job>>,
}

impl CheckPool {
    /// Queues `work` at once. It should be short, since it is not interrupted.
    pub fn run<T: Send + 'static, F: FnOnce() -> Result<T, Failure> + Send + 'static>(
        &self,
        lane: Lane,
        work: F,
    ) -> impl Future<Output = Result<T, Failure>> + use<T, F> {
        let (reply, result) = tokio::sync::oneshot::channel();
        let job = move || {
            if !reply.is_closed() {
                let result = catch_unwind(AssertUnwindSafe(work));
                reply.send(result.unwrap_or_else(|_| Err(Failure::panicked()))).ok();
            }
        };
        self.0.lock().push(lane, Box::new(job));
        // Each task of the pool runs one job, though not always the one that it was made for.
        let waiting = self.0.clone();
        rayon::spawn(move || {
            let next = waiting.lock().pop();
            next.into_iter().for_each(|job| job());
        });
        async { result.await.unwrap_or_else(|_| Err(Failure::panicked())) }
    }
}

impl Waiting {
    fn push(&mut self, lane: Lane, job: Job) {
        let jobs = self.jobs.entry(lane).or_default();
        if jobs.is_empty() {
            self.turns.push_back(lane);
        }
        jobs.push_back(job);
    }

    fn pop(&mut self) -> Option<Job> {
        let lane = self.turns.pop_front()?;
        let mut jobs = self.jobs.remove(&lane)?;
        let job = jobs.pop_front();
        if !jobs.is_empty() {
            self.turns.push_back(lane);
            self.jobs.insert(lane, jobs);
        }
        job
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lanes_take_turns_however_many_jobs_each_has() {
        let [one, two] = [1, 2].map(|host| IpAddr::from([192, 0, 2, host]));
        let (mut waiting, order) = (Waiting::default(), Arc::new(Mutex::new(String::new())));
        for (lane, names) in
            [(Lane::Batch(one), "abcd"), (Lane::Batch(two), "XY"), (Lane::Single(one), "1")]
        {
            for name in names.chars() {
                let order = order.clone();
                waiting.push(lane, Box::new(move || order.lock().push(name)));
            }
        }
        std::iter::from_fn(|| waiting.pop()).for_each(|job| job());
        assert_eq!(*order.lock(), "aX1bYcd");
        assert!(waiting.jobs.is_empty());
    }
}
