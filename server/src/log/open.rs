//! Opening a data folder, and making the log in a new one.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;
use tallylog_merkle::Frontier;
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{
    Algorithm, Issuer, LogKeys, Policy, PolicyChange, Role, Signer, SigningKey, Trust, c2sp, token,
};
use tallylog_store::Store;

use super::clock::{Clock, system_time};
use super::issuers::{Extended, Issuers};
use super::newest_head::NewestHead;
use super::sequencer::{append, new_entry};
use super::start_gate::StartGate;
use super::start_lock::StartLock;
use super::view::Rules;
use super::{CheckPool, Log, Queue, Settings, View};
use crate::file::write_file;
use crate::keyring::Keyring;
use crate::metrics::Metrics;
use crate::{DataDir, Error};

/// A start cannot tell so long a pause from a clock that is ahead.
const LONG_PAUSE_DAYS: u64 = 30;

impl Log {
    /// This blocks.
    pub fn open(settings: Settings) -> Result<Self, Error> {
        match Self::open_once(settings.clone()) {
            // The store has noted the damage, and now rebuilds its index.
            Err(Error::Store(tallylog_store::Error::IndexDamaged(_))) => Self::open_once(settings),
            opened => opened,
        }
    }

    fn open_once(settings: Settings) -> Result<Self, Error> {
        let data = DataDir::new(&settings.data);
        // Servers on one database may share a folder, and only one of them may make the log.
        let start = StartLock::take(data.path())?;
        let keyring = Keyring::open(data.path());
        let pinned = read_trust(&data)?;
        let newest_head = NewestHead::open(data.path())?;
        let store = match &settings.store {
            Some(url) => tallylog_store::open_postgres(url)?,
            None => tallylog_store::open_local_with(&data.store(), settings.local.clone())?,
        };
        let tip = store.tip()?;
        let is_new = tip.is_none();
        let view = match (tip, &pinned) {
            (Some(tip), _) => View::load(&tip, &*store, &keyring, None)?,
            (None, None) if start.was_making() || keyring.checkpoint(false).is_err() => {
                start.set_making(true)?;
                create(&settings, &data, &keyring, &*store)?
            }
            (None, _) => {
                return Err(Error::History(format!(
                    "{} has a log's keys, but the store is empty, and starting it again from nothing \
                     would be a fork. Name the log's store with --store, restore it, move it with \
                     `tallylog migrate`, or use a new folder for a new log",
                    data.path().display()
                )));
            }
        };
        check_identity(&settings, &data, pinned.as_ref(), &view.rules.policy)?;
        if pinned != Some(view.rules.policy.trust()) {
            write_trust(&settings, &view)?;
        }
        start.set_making(false)?;
        let log = Self {
            queue: Queue::new(settings.limits.queue_bytes),
            issuers: Issuers::new(data.issuer_trees()),
            checks: CheckPool::default(),
            settings,
            store,
            keyring,
            metrics: Metrics::new(),
            start_gate: StartGate::new(),
            is_new,
            clock: Clock::new(),
            newest_head,
            view: RwLock::new(Arc::new(view)),
            halted: OnceLock::new(),
            expiry_done: 0.into(),
            policy_changes: Default::default(),
            is_private: true.into(),
            is_store_stopped: false.into(),
            key_failed: false.into(),
            pages: Arc::new(tokio::sync::Semaphore::new(super::PAGES_AT_ONCE)),
        };
        log.heed_halt_note()?;
        log.heed_expiry_note()?;
        log.check_newest_head()?;
        log.settle_privacy(start)?;
        // So that a start which has little to read signs its first head with the trees. The task
        // that follows the log meets any failure again, and reports it.
        let view = log.view();
        log.issuers.step(&*log.store, &view.rules.policy, view.size()).ok();
        let days = system_time().saturating_sub(log.view().time()) / 86_400;
        if let Some(warning) = log.clock_warning() {
            tracing::warn!("{warning}");
        } else if days >= LONG_PAUSE_DAYS {
            tracing::warn!(
                "by the system's clock, the log last signed {days} days ago. If that is wrong, mend \
                 the clock, and run `tallylog clock reset` if the log has followed it"
            );
        }
        Ok(log)
    }

    /// Stops the log if the store lacks the last head that was given out from this data folder.
    fn check_newest_head(&self) -> Result<(), Error> {
        let view = self.view();
        match self.newest_head.remembered(&view) {
            _ if self.halted().is_some() => {}
            Some((size, root)) if !self.holds_tree(size, &root, &view)? => {
                self.halt_for_good(&format!(
                    "a server gave out a head of {size} entries with root {}, which the store does \
                     not have, as after a restore from a stale backup or a failover that lost \
                     commits; bring back a copy that has it, or start a new log",
                    hex::encode(root)
                ));
            }
            _ => self.newest_head.record(&view),
        }
        Ok(())
    }
}

pub(super) fn write_trust(settings: &Settings, view: &View) -> Result<(), Error> {
    let path = DataDir::new(&settings.data).trust_file();
    write_file(&path, view.rules.policy.trust().to_json().as_bytes(), false)
        .map_err(Error::file(&path))
}

/// The trust file is written after entry 0. A crash before that leaves only unused secrets.
fn create(
    settings: &Settings,
    data: &DataDir,
    keyring: &Keyring,
    store: &dyn Store,
) -> Result<View, Error> {
    let (policy, statement) = first_policy(settings, data, keyring)?;
    let rules = Arc::new(Rules::new(policy, keyring, None)?);
    let (origin, time) = (rules.policy.origin(), system_time());
    let mut issuers = Extended::first(origin);
    issuers.add(&statement, time, origin).map_err(Error::Key)?;
    let entries = [new_entry(&statement, false)];
    append(store, &Frontier::default(), &entries, rules, time, Some(issuers.trees.root()))
}

fn first_policy(
    settings: &Settings,
    data: &DataDir,
    keyring: &Keyring,
) -> Result<(Policy, tallylog_scrapi::Statement), Error> {
    let checkpoint = keyring.checkpoint(true).map_err(Error::Key)?;
    let generate = |role| keyring.generate(role).map_err(Error::Key);
    let receipt = match &settings.receipt_key {
        Some(source) => keyring.import(Role::Receipt, source).map_err(Error::Key)?,
        None => generate(Role::Receipt)?,
    };
    let (gateway, operator) = (generate(Role::Gateway)?, generate(Role::Operator)?);
    let origin = settings.origin.clone().unwrap_or_else(|| {
        let unique = tallylog_scrapi::sha256(operator.public_key().kid().as_bytes());
        format!("tallylog.localhost/{}", hex::encode(&unique[..6]))
    });
    let checkpoint_key = c2sp::checkpoint_key(&origin, checkpoint.public_key())
        .map_err(|cause| Error::Config(cause.to_string()))?;
    let [receipt, gateway, operator_key] =
        [&receipt, &gateway, &operator].map(|key| key.public_key().clone());

    let save = |path: &Path, secret: &str| {
        write_file(path, secret.as_bytes(), true).map_err(Error::file(path))
    };
    let new_token = |path: &Path| {
        let token = token::generate().map_err(Error::Key)?;
        save(path, &format!("{token}\n")).map(|()| token::hash(&token))
    };
    let trial_key = SigningKey::generate(Algorithm::Es256).map_err(Error::Key)?;
    save(&data.trial_key(), &trial_key.to_pem().map_err(Error::Key)?)?;
    let mut trial = Issuer::default();
    trial.keys.push(trial_key.public_key().clone().into());
    trial.tokens.push(new_token(&data.trial_token())?);

    let mut first = PolicyChange::default();
    first.log =
        Some(LogKeys::new(receipt, gateway, operator_key, checkpoint_key).map_err(Error::Key)?);
    first.issuers.insert(DataDir::TRIAL_ISSUER.into(), Some(trial));
    first.auditors.insert("operator".into(), Some(new_token(&data.auditor_token())?));
    let statement = first.sign_first(&origin, &*operator).map_err(Error::Key)?;
    Ok((Policy::first(&statement).map_err(Error::Key)?, statement))
}

/// The folder, the settings and the store must all be of one log.
fn check_identity(
    settings: &Settings,
    data: &DataDir,
    pinned: Option<&Trust>,
    policy: &Policy,
) -> Result<(), Error> {
    let origin = policy.origin();
    if let Some(asked) = settings.origin.as_deref().filter(|asked| *asked != origin) {
        return Err(Error::Config(format!(
            "this log's origin is {} and cannot become {}; use a new folder for a new log",
            quoted(origin),
            quoted(asked)
        )));
    }
    let Some(pinned) = pinned else { return Ok(()) };
    let file = data.trust_file();
    let checkpoint_key = pinned.log_keys().map(LogKeys::checkpoint_key);
    if checkpoint_key != Some(policy.log_keys().checkpoint_key()) {
        return Err(Error::Config(format!(
            "the store holds log {}, but {} is another log's; use that log's data folder",
            quoted(origin),
            file.display()
        )));
    }
    if pinned.policy_sequence() > Some(policy.sequence()) {
        return Err(Error::History(format!(
            "{} knows of a key change that the store does not hold, so the store is a stale copy; \
             restore a newer one",
            file.display()
        )));
    }
    Ok(())
}

fn read_trust(data: &DataDir) -> Result<Option<Trust>, Error> {
    let path = data.trust_file();
    match fs::read(&path) {
        Ok(file) => Trust::parse(&file).map(Some).map_err(|cause| {
            Error::Config(format!("{}: {cause}; restore it from a copy", path.display()))
        }),
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
        Err(cause) => Err(Error::file(&path)(cause)),
    }
}
