//! Checkpoints, tiles and witnesses' cosignatures.
//!
//! A checkpoint is signed when someone asks for it, and witnesses are asked from a task of their
//! own. Registration waits for them only once, after a start.

mod cosigned;
mod gather;
mod remote;
mod serve;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tallylog_scrapi::Signer;
use tallylog_scrapi::c2sp::{Checkpoint, PinnedLog};
use tallylog_witness::KeySource;

use self::cosigned::Cosigned;
use self::remote::{Gauges, RemoteWitness, WitnessState, split_named};
use crate::Error;
use crate::log::Log;
use crate::problem::Failure;

/// A note holds at most 100 signatures, and [`Cosigned`] has a bit for each witness.
const MAX_WITNESSES: usize = 32;

/// Which witnesses the log asks to cosign. Start from `default()`.
#[derive(Clone, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Witnessing {
    /// Each is `URL=VKEY`, or `URL=FILE` with a file that holds the key now or will later.
    pub witnesses: Vec<String>,
    /// The pause between rounds of asking.
    pub interval_milliseconds: u64,
    /// The time that a witness has to answer.
    pub timeout_seconds: u64,
    /// How long after a start the log signs nothing new, unless all witnesses cosign sooner.
    pub start_wait_seconds: u64,
    /// Whether that wait has no end.
    pub required_at_start: bool,
}

impl Default for Witnessing {
    fn default() -> Self {
        Self {
            witnesses: Vec::new(),
            interval_milliseconds: 1000,
            timeout_seconds: 10,
            start_wait_seconds: 10,
            required_at_start: false,
        }
    }
}

impl Witnessing {
    /// Makes the witnesses' key files start from `folder`, as a settings file's paths do.
    pub fn locate_files(&mut self, folder: &Path) {
        for named in &mut self.witnesses {
            if let Some((url, key)) = split_named(named)
                && KeySource::new(key) == KeySource::file(key)
            {
                *named = format!("{url}={}", folder.join(key).display());
            }
        }
    }
}

/// Leaves out the witnesses, whose URLs may hold passwords.
impl fmt::Debug for Witnessing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Witnessing")
            .field("interval_milliseconds", &self.interval_milliseconds)
            .field("timeout_seconds", &self.timeout_seconds)
            .field("start_wait_seconds", &self.start_wait_seconds)
            .field("required_at_start", &self.required_at_start)
            .finish_non_exhaustive()
    }
}

/// The log's checkpoints, and the witnesses that cosign them.
pub(crate) struct Checkpoints {
    log: Arc<Log>,
    interval: Duration,
    /// `None` for no end.
    start_wait: Option<Duration>,
    signer: Arc<dyn Signer>,
    /// The last checkpoint that was signed, with no cosignatures.
    signed: Mutex<Option<Checkpoint>>,
    cosigned: Mutex<Cosigned>,
    witnesses: Vec<RemoteWitness>,
}

impl Checkpoints {
    /// This blocks.
    pub fn new(log: Arc<Log>, settings: &Witnessing) -> Result<Arc<Self>, Error> {
        let fits = (10..=3_600_000).contains(&settings.interval_milliseconds)
            && (1..=3600).contains(&settings.timeout_seconds);
        if !fits || settings.witnesses.len() > MAX_WITNESSES {
            return Err(Error::Config(format!(
                "witnessing takes up to {MAX_WITNESSES} witnesses, an interval of 10 ms to an hour, \
                 and a timeout of a second to an hour"
            )));
        }
        let (timeout, gauges) = (Duration::from_secs(settings.timeout_seconds), Gauges::new(&log));
        let witnesses =
            settings.witnesses.iter().map(|named| RemoteWitness::new(named, timeout, &gauges));
        let witnesses = witnesses.collect::<Result<Vec<_>, _>>()?;
        let pinned = PinnedLog::from_trust(&log.view().rules.policy.trust()).map_err(Error::Key)?;

        // A checkpoint under another key would verify for nobody.
        let signer = log.keyring.checkpoint(false).map_err(Error::Key)?;
        let key = tallylog_scrapi::c2sp::checkpoint_key(pinned.origin(), signer.public_key());
        if key.map_err(Error::Key)? != log.view().rules.policy.log_keys().checkpoint_key() {
            return Err(Error::Config("the data folder's checkpoint key is not this log's".into()));
        }

        let mut cosigned = Cosigned::default();
        if !witnesses.is_empty()
            && let Some((_, note)) = log.store.last_note(cosigned::TOPIC)?
        {
            let keys: Vec<_> = witnesses.iter().map(RemoteWitness::key).collect();
            cosigned = Cosigned::restore(&note, &pinned, &keys)?;
        }
        let interval = Duration::from_millis(settings.interval_milliseconds);
        let (signed, cosigned) = (Mutex::default(), Mutex::new(cosigned));
        let start_wait = Duration::from_secs(settings.start_wait_seconds);
        let start_wait = (!settings.required_at_start).then_some(start_wait);
        // No witness can know more of a new log than its store does.
        if !witnesses.is_empty() && !log.is_new && start_wait != Some(Duration::ZERO) {
            tracing::info!("nothing new is signed until the witnesses have cosigned");
            log.start_gate.close();
        }
        Ok(Arc::new(Self { log, interval, start_wait, signer, signed, cosigned, witnesses }))
    }

    /// How each configured witness is doing. It reveals no address, and costs nothing.
    pub fn witnesses(&self) -> Vec<WitnessState> {
        self.witnesses.iter().map(RemoteWitness::state).collect()
    }

    /// The newest checkpoint. A log that has stopped signing gives the last that it signed.
    async fn checkpoint(&self) -> Result<Checkpoint, Failure> {
        let view = self.log.current().await?;
        let (claims, may_sign) = (view.head.claims(), self.log.may_sign());
        let mut signed = self.signed.lock();
        if let Some(last) = signed.as_ref().filter(|l| l.size() >= claims.size || may_sign.is_err())
        {
            return Ok(last.clone());
        }
        may_sign?;
        let checkpoint = Checkpoint::sign(&claims.origin, claims.size, claims.root, &*self.signer);
        Ok(signed.insert(checkpoint.map_err(Error::Key)?).clone())
    }
}
