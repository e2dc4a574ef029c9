//! The embedded store's settings, and the work that it does in the background.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use futures_util::future::join3;
use prometheus_client::metrics::gauge::Gauge;
use serde::Deserialize;
use tallylog_scrapi::Statement;
use tallylog_store::{Entry, Error, LocalSettings, Store};
use tokio::sync::oneshot;
use tokio::time::sleep;

use crate::log::Log;

const SECOND: Duration = Duration::from_secs(1);
const AFTER_FAILURE: Duration = Duration::from_secs(3);
const BETWEEN_REPORTS: Duration = Duration::from_secs(10);
const BETWEEN_CHECKS: Duration = Duration::from_secs(3600);
/// How long a server that is told to stop waits for a step. The store survives one that is cut off.
const PATIENCE: Duration = Duration::from_secs(2);

/// How the embedded store divides its journal, and how much stays local. Start from `default()`.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Storage {
    /// The journal is sealed as a segment once it has this many bytes.
    pub segment_bytes: u64,
    /// How many of the newest sealed segments stay out of the archive.
    pub local_segments: usize,
    /// The memory for what was read from the archive.
    pub cache_bytes: u64,
}

impl Default for Storage {
    fn default() -> Self {
        let LocalSettings { segment_bytes, local_segments, cache_bytes, .. } = Default::default();
        Self { segment_bytes, local_segments, cache_bytes }
    }
}

impl Storage {
    pub(crate) fn check(&self) -> Result<(), String> {
        if !(4096..=1 << 30).contains(&self.segment_bytes) {
            return Err("storage.segment_bytes must be from 4096 to 1073741824".into());
        }
        Ok(())
    }

    pub(crate) fn settings(&self, archive: Option<String>, read_only: bool) -> LocalSettings {
        let mut settings = LocalSettings::default();
        (settings.archive, settings.read_only) = (archive, read_only);
        (settings.segment_bytes, settings.cache_bytes) = (self.segment_bytes, self.cache_bytes);
        settings.local_segments = self.local_segments;
        settings
    }
}

/// Adds the metrics, and gives the task, which runs until the server stops.
pub(crate) fn start(log: Arc<Log>) -> impl Future<Output = ()> {
    let gauges: [Gauge; 4] = [
        ("damaged_segments", "Segments of the store in which damage was met"),
        ("archive_trouble", "1 if the archive is slow or away"),
        ("archive_waiting", "Segments that are due to move to the archive"),
        ("archive_undeleted", "Replaced objects that the archive would not delete"),
    ]
    .map(|(name, help)| log.metrics.add(name, help, Gauge::default()));
    async move {
        if !log.store.is_shared() {
            join3(tend(&log), check(&log), measure(&log, gauges)).await;
        }
    }
}

async fn tend(log: &Log) {
    let mut reported = None;
    loop {
        let (started, size) = (Instant::now(), log.view().size());
        let done = step(log, |store| store.tend(&is_policy)).await;
        let pause = match &done {
            // Registration comes first.
            Ok(true) if log.view().size() > size => SECOND.min(2 * started.elapsed()),
            Ok(true) => Duration::ZERO,
            Ok(false) => SECOND,
            Err(_) => AFTER_FAILURE,
        };
        if let Err(error) = done
            && reported.is_none_or(|last: Instant| last.elapsed() > BETWEEN_REPORTS)
        {
            tracing::warn!(%error, "the store's upkeep has failed, and is tried again");
            reported = Some(Instant::now());
        }
        sleep(pause).await;
    }
}

/// Reads a mebibyte a second.
async fn check(log: &Log) {
    loop {
        sleep(SECOND).await;
        match step(log, |store| store.check_some()).await {
            Ok(true) => continue,
            Ok(false) => {}
            Err(error) => tracing::error!(%error, "the background check cannot read the store"),
        }
        sleep(BETWEEN_CHECKS).await;
    }
}

async fn measure(log: &Arc<Log>, gauges: [Gauge; 4]) {
    while let Ok(condition) = log.blocking(|log| Ok(log.store.condition())).await {
        let archive = condition.archive.unwrap_or_default();
        let (damaged, trouble) = (condition.damage.len() as u64, archive.trouble.is_some().into());
        for (gauge, value) in
            gauges.iter().zip([damaged, trouble, archive.waiting, archive.undeleted])
        {
            gauge.set(value.cast_signed());
        }
        sleep(SECOND).await;
    }
}

/// A start reads the policy, so it must not need the archive.
fn is_policy(entry: &Entry) -> bool {
    Statement::parse(&entry.statement).is_ok_and(|statement| statement.is_policy())
}

/// Runs on a thread of its own, since the runtime would wait for one of its own at a stop, however
/// slow the archive is.
async fn step(log: &Log, work: fn(&dyn Store) -> Result<bool, Error>) -> Result<bool, Error> {
    struct WaitOnDrop(mpsc::Receiver<()>);
    impl Drop for WaitOnDrop {
        fn drop(&mut self) {
            self.0.recv_timeout(PATIENCE).ok();
        }
    }
    let ((answer, answered), (running, ended)) = (oneshot::channel(), mpsc::channel());
    let (store, _wait) = (log.store.clone(), WaitOnDrop(ended));
    let thread = std::thread::Builder::new().name("store-upkeep".into()).spawn(move || {
        let done = work(&*store);
        drop((store, running));
        answer.send(done).ok();
    });
    thread.map_err(|cause| Error::Unavailable(cause.to_string()))?;
    answered.await.unwrap_or_else(|_| Err(Error::Unavailable("its upkeep met a fault".into())))
}
