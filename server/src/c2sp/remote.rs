//! One witness, as the log sees it (C2SP tlog-witness). Only what is signed is believed.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use tallylog_client::Endpoint;
use tallylog_scrapi::c2sp::{
    AddCheckpoint, Checkpoint, ForkProof, PinnedLog, TreeHead, WitnessKey, witness_path,
};
use tallylog_scrapi::text::printable;
use tallylog_witness::KeySource;

use crate::Error;
use crate::log::Log;
use crate::problem::Failure;

/// A cosignature has a time, so an idle log asks for it again.
const REFRESH: Duration = Duration::from_secs(60);
/// The first try may only learn the witness's size, and that can move once more.
const TRIES: usize = 3;
/// The most that a witness's `Retry-After` is honoured for.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

/// Verifies and keeps a witness's answer.
type KeepCosignature<'a> =
    &'a (dyn Fn(&WitnessKey, &[u8]) -> Result<(), tallylog_scrapi::Error> + Sync);

pub struct RemoteWitness {
    endpoint: Endpoint,
    source: KeySource,
    timeout: Duration,
    progress: Mutex<Progress>,
    up: Gauge,
    size: Gauge,
}

#[derive(Default)]
struct Progress {
    key: Option<WitnessKey>,
    /// The size that the witness is thought to have.
    old: u64,
    cosigned: Option<(u64, SystemTime)>,
    /// Whether a turn since the start has ended without an objection.
    has_agreed: bool,
    is_busy: bool,
    failures: u32,
    not_before: Option<Instant>,
    warning: String,
}

/// How a witness is doing, for the dashboard.
#[derive(serde::Serialize)]
pub(crate) struct WitnessState {
    /// `None` until its key file appears.
    pub name: Option<String>,
    /// Whether it has cosigned lately, and has not failed since.
    pub answering: bool,
    /// The size that it last cosigned.
    pub size: Option<u64>,
    /// When, in Unix seconds.
    pub time: Option<u64>,
}

pub struct Gauges {
    up: Family<[(&'static str, String); 1], Gauge>,
    size: Family<[(&'static str, String); 1], Gauge>,
}

enum NotCosigned {
    /// It could not be asked.
    Absent(String),
    /// It said no, and may know something that this log does not.
    Refused(String),
    /// It asked to be left alone for this long.
    Busy(Duration),
}

impl Gauges {
    pub fn new(log: &Log) -> Self {
        let add = |name, help| log.metrics.add(name, help, Family::default());
        Self {
            up: add("cosigner_up", "1 if the witness cosigned when last asked"),
            size: add("cosigner_size", "The size that the witness last cosigned"),
        }
    }
}

impl RemoteWitness {
    /// `named` is `URL=VKEY` or `URL=FILE`.
    pub fn new(named: &str, timeout: Duration, gauges: &Gauges) -> Result<Self, Error> {
        let bad = |cause: &dyn std::fmt::Display| Error::Config(format!("--witness: {cause}"));
        let (url, key) =
            split_named(named).filter(|(_, key)| !key.is_empty()).ok_or_else(|| {
                bad(&"it is not a URL followed by a key: expected URL=VKEY, or URL=FILE with a file \
                      that holds the witness's key. A URL starts with http:// or https://")
            })?;
        let endpoint = Endpoint::new(url).map_err(|cause| bad(&cause))?;
        let source = KeySource::new(key);
        let key = source.read(WitnessKey::parse).map_err(|cause| bad(&cause))?;
        let label = [("url", endpoint.to_string())];
        Ok(Self {
            endpoint: endpoint.with_retries(0).with_timeout(timeout),
            progress: Mutex::new(Progress { key, ..Progress::default() }),
            up: gauges.up.get_or_create_owned(&label),
            size: gauges.size.get_or_create_owned(&label),
            source,
            timeout,
        })
    }

    pub fn key(&self) -> Option<WitnessKey> {
        self.progress.lock().key.clone()
    }

    pub fn is_answering(&self) -> bool {
        self.progress.lock().is_answering()
    }

    pub fn has_agreed(&self) -> bool {
        self.progress.lock().has_agreed
    }

    pub fn state(&self) -> WitnessState {
        let (answering, cosigned) = (self.is_answering(), self.progress.lock().cosigned);
        let time = cosigned.and_then(|(_, at)| at.duration_since(SystemTime::UNIX_EPOCH).ok());
        WitnessState {
            name: self.key().map(|key| key.name().to_owned()),
            answering,
            size: cosigned.map(|(size, _)| size),
            time: time.map(|time| time.as_secs()),
        }
    }

    /// Whether to ask it now for the checkpoint of `size`. If so, [`RemoteWitness::take_turn`] must follow.
    pub fn claim_turn(&self, size: u64) -> bool {
        let mut progress = self.progress.lock();
        let is_due = !progress.is_busy
            && progress.not_before.is_none_or(|at| at <= Instant::now())
            && progress.cosigned_within(REFRESH) != Some(size);
        progress.is_busy |= is_due;
        is_due
    }

    pub async fn take_turn(
        &self,
        log: &Arc<Log>,
        checkpoint: &Checkpoint,
        keep: KeepCosignature<'_>,
        pause: Duration,
    ) {
        let asked = tokio::time::timeout(self.timeout, self.ask(log, checkpoint, keep)).await;
        let mut wait = Duration::ZERO;
        let warning = match asked.unwrap_or_else(|_| Err(absent("it did not answer in time"))) {
            Ok(()) => None,
            Err(NotCosigned::Absent(cause)) => Some(cause),
            Err(NotCosigned::Busy(asked)) => {
                wait = asked.min(LONGEST_WAIT);
                Some(format!("it is busy, and is asked again in {} s", wait.as_secs()))
            }
            Err(NotCosigned::Refused(cause)) if self.proves_unknown_head(log).await => Some(cause),
            Err(NotCosigned::Refused(cause)) => {
                Some(format!("{cause}; it shows no head of this log that the store lacks"))
            }
        };
        let mut progress = self.progress.lock();
        progress.is_busy = false;
        progress.has_agreed |= warning.is_none();
        progress.failures = if warning.is_some() { progress.failures.saturating_add(1) } else { 0 };
        progress.not_before =
            warning.as_ref().map(|_| Instant::now() + wait.max(pause * progress.failures.min(15)));
        self.up.set(progress.is_answering().into());
        let warning = warning.unwrap_or_default();
        // A witness chooses its words, so a new warning is written only now and then.
        if warning != progress.warning
            && (progress.failures < 4 || progress.failures.is_power_of_two())
        {
            match warning.as_str() {
                "" => tracing::info!("witness {} cosigns", self.endpoint),
                cause => tracing::warn!("witness {}: {}", self.endpoint, printable(cause)),
            }
            progress.warning = warning;
        }
    }

    async fn ask(
        &self,
        log: &Arc<Log>,
        checkpoint: &Checkpoint,
        keep: KeepCosignature<'_>,
    ) -> Result<(), NotCosigned> {
        let key = self.await_key().await?;
        let size = checkpoint.size();
        let mut request =
            AddCheckpoint { old: 0, proof: Vec::new(), checkpoint: checkpoint.clone() };
        for _ in 0..TRIES {
            let old = self.progress.lock().old.min(size);
            let proof = log.blocking(move |log| Ok(log.consistency_path(old, size)?)).await?;
            (request.old, request.proof) = (old, proof);
            let body = request.to_string().into_bytes();
            let answer =
                self.endpoint.post("add-checkpoint", "text/plain", body, Checkpoint::MAX_BYTES);
            let answer = answer.await.map_err(absent)?;
            if let (429 | 500.., Some(wait)) = (answer.status(), answer.retry_after()) {
                return Err(NotCosigned::Busy(wait));
            }
            if answer.status() != 409 {
                let lines = answer.into_success().map_err(refused)?;
                keep(&key, &lines).map_err(absent)?;
                let mut progress = self.progress.lock();
                (progress.old, progress.cosigned) = (size, Some((size, SystemTime::now())));
                self.size.set(size.try_into().unwrap_or(i64::MAX));
                return Ok(());
            }
            let claimed = String::from_utf8_lossy(answer.body()).trim().parse::<u64>();
            let claimed = claimed.map_err(|_| refused("it answers 409 without a size"))?;
            let held = log.current().await?.size();
            if claimed > held {
                return Err(refused(format!("it claims size {claimed}, but the log has {held}")));
            }
            self.progress.lock().old = claimed;
            // It follows the log, or hears from another server, and is past this round.
            if claimed > size {
                return Ok(());
            }
        }
        Err(refused("it names another size each time"))
    }

    async fn await_key(&self) -> Result<WitnessKey, NotCosigned> {
        if let Some(key) = self.key() {
            return Ok(key);
        }
        let source = self.source.clone();
        let read = tokio::task::spawn_blocking(move || source.read(WitnessKey::parse)).await;
        let key = read.map_err(absent)?.map_err(absent)?;
        let key = key.ok_or_else(|| absent(format!("waiting for its key in {}", self.source)))?;
        Ok(self.progress.lock().key.insert(key).clone())
    }

    /// Stops the log if the witness holds a head with this log's signature that the store lacks.
    async fn proves_unknown_head(&self, log: &Arc<Log>) -> bool {
        let view = log.view();
        let get = async |resource| {
            let path = witness_path(view.rules.policy.origin(), resource);
            self.endpoint.get(&path, ForkProof::MAX_BYTES).await.unwrap_or_default()
        };
        let (checkpoint, proof) = tokio::join!(get("checkpoint"), get("fork-proof"));
        let witness = self.key().map(|key| key.name().to_owned()).unwrap_or_default();
        let halted = log.blocking(move |log| {
            let proof = ForkProof::parse(&proof).ok();
            let checkpoint = Checkpoint::parse(&checkpoint).map(TreeHead::Checkpoint).ok();
            let heads = proof.iter().flat_map(ForkProof::heads).chain(&checkpoint);
            let Some(head) = first_unknown(log, heads)? else { return Ok(false) };
            log.halt_for_good(&format!(
                "witness {witness} holds a head of {} entries with root {}, which this log signed \
                 and its store does not have. The store is a stale backup, or the log's keys sign \
                 elsewhere too; bring back a copy that has that head, or start a new log",
                head.size(),
                hex::encode(head.root())
            ));
            Ok(true)
        });
        halted.await.unwrap_or(false)
    }
}

impl Progress {
    fn is_answering(&self) -> bool {
        self.failures == 0 && self.cosigned_within(2 * REFRESH).is_some()
    }

    /// The size that it last cosigned, unless that is longer ago.
    fn cosigned_within(&self, time: Duration) -> Option<u64> {
        self.cosigned
            .filter(|(_, at)| at.elapsed().is_ok_and(|age| age < time))
            .map(|(size, _)| size)
    }
}

/// Parts `URL=KEY`. A password or a key may hold `=` too, so it is the first that ends a URL.
pub fn split_named(named: &str) -> Option<(&str, &str)> {
    let mut splits = named.match_indices('=').map(|(at, _)| (&named[..at], &named[at + 1..]));
    splits.find(|(url, _)| url::Url::parse(url).is_ok_and(|url| url.has_host()))
}

/// The store is read after the heads arrived, so it has every head that this log gave out.
fn first_unknown<'a>(
    log: &Log,
    heads: impl Iterator<Item = &'a TreeHead>,
) -> Result<Option<&'a TreeHead>, Error> {
    let view = log.refresh()?;
    let pinned = PinnedLog::from_trust(&view.rules.policy.trust()).map_err(Error::Key)?;
    for head in heads.filter(|head| pinned.verify(head).is_ok()) {
        if !log.holds_tree(head.size(), head.root(), &view)? {
            return Ok(Some(head));
        }
    }
    Ok(None)
}

fn absent(cause: impl ToString) -> NotCosigned {
    NotCosigned::Absent(cause.to_string())
}

fn refused(cause: impl ToString) -> NotCosigned {
    NotCosigned::Refused(cause.to_string())
}

impl From<Failure> for NotCosigned {
    fn from(failure: Failure) -> Self {
        absent(failure.0.detail)
    }
}
