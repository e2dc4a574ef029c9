//! Bringing the index up to date, only when someone looks, and out of registration's way.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::cache::Cache;
use crate::log::Log;
use crate::routes::App;

const STEP_ENTRIES: usize = 1024;
const STEP_BYTES: usize = 4 << 20;
/// While entries are being registered, it rests this many times as long as it works.
const REST: u32 = 3;
/// From this many a second it rests longer, since they may need every core.
const BUSY_RATE: f64 = 4000.0;
const BUSY_REST: u32 = 19;
const AFTER_FAILURE: Duration = Duration::from_secs(10);
const SAVE_EVERY: Duration = Duration::from_secs(60);

/// Runs until the server stops.
pub(crate) async fn run(app: Arc<App>) {
    let mut wanted = app.dashboard.wanted.subscribe();
    let mut worker = None;
    loop {
        let size = *wanted.borrow_and_update();
        if size <= *app.dashboard.reached.borrow() {
            wanted.changed().await.ok();
            continue;
        }
        let (started, before, shared) = (Instant::now(), app.log.view().size(), app.clone());
        let step = tokio::task::spawn_blocking(move || Worker::step(worker, &shared, size)).await;
        worker = match step.unwrap_or_else(|panic| Err(io::Error::other(panic))) {
            Ok(worker) => Some(worker),
            Err(error) => {
                tracing::error!(%error, "the dashboard's figures cannot be counted");
                // The next look starts again from what was saved.
                *app.dashboard.index.write() = None;
                app.dashboard.reached.send_replace(0);
                tokio::time::sleep(AFTER_FAILURE).await;
                app.dashboard.wanted.send_replace(0);
                None
            }
        };
        let (arrived, worked) = (app.log.view().size() - before, started.elapsed());
        if arrived > 0 {
            let is_busy = arrived as f64 >= BUSY_RATE * worked.as_secs_f64();
            let rest = worked * if is_busy { BUSY_REST } else { REST };
            tokio::time::sleep(rest.min(Duration::from_secs(1))).await;
        }
    }
}

struct Worker {
    cache: Cache,
    saved_size: u64,
    saved_at: Instant,
}

impl Worker {
    /// Takes in some of the entries below `wanted`. This blocks.
    fn step(worker: Option<Self>, app: &App, wanted: u64) -> io::Result<Self> {
        let (Log { store, config, .. }, state) = (&*app.log, &app.dashboard);
        let Some(mut worker) = worker else {
            let (cache, index) = Cache::open(&config.data, &**store)?;
            let saved_size = state.index.write().insert(index).size;
            state.reached.send_replace(saved_size);
            return Ok(Self { cache, saved_size, saved_at: Instant::now() });
        };
        let start = *state.reached.borrow();
        let count = usize::try_from(wanted - start).unwrap_or(usize::MAX).min(STEP_ENTRIES);
        let entries = store.entries(start, count, STEP_BYTES).map_err(io::Error::other)?;
        if entries.is_empty() {
            return Err(io::Error::other(format!("the store has no entry {start}")));
        }
        if let Some(index) = &mut *state.index.write() {
            entries.iter().try_for_each(|entry| index.add(&entry.statement))?;
        }
        // A save writes out every changed page of the table, so it waits until it is worth that.
        let size = start + entries.len() as u64;
        let is_worth_it = size == wanted && size - worker.saved_size >= size / 16;
        if let Some(index) = &*state.index.read()
            && (is_worth_it || worker.saved_at.elapsed() >= SAVE_EVERY)
        {
            worker.cache.save(index, &**store)?;
            (worker.saved_size, worker.saved_at) = (size, Instant::now());
        }
        state.reached.send_replace(size);
        Ok(worker)
    }
}
