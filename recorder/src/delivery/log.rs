//! Sending to one log. The same bytes again are the same entry, so a crash at any step loses nothing.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tallylog_client::{Client, Entry, file};
use tallylog_scrapi::{Statement, Trust, sha256};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::joining;
use super::refused::Refused;
use crate::outbox::{Mark, Outbox, Saved, SavedLog};
use crate::{Error, OnReceipt};

const BATCH: usize = 1000;
/// How long events gather before they are sent.
const GATHER: Duration = Duration::from_millis(50);
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const RESEND_INTERVAL: Duration = Duration::from_secs(60);

/// How the delivery to one log stands.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct LogStatus {
    /// The log's address, without credentials.
    pub url: String,
    /// Events that wait for their turn.
    pub pending: u64,
    /// Events that the log refused, or whose receipt did not verify. They are kept and sent again.
    pub refused: u64,
    /// Why the last try failed, if it did.
    pub error: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Patience {
    UntilTimeout,
    UntilFailure,
}

pub struct Log {
    pub id: String,
    client: Client,
    pinned: String,
    missed: BTreeSet<String>,
    refused: Refused,
    progress: watch::Sender<Progress>,
    hurry: Notify,
    resend_now: AtomicBool,
    newest: Mutex<Option<Entry>>,
    on_receipt: Option<OnReceipt>,
}

struct Progress {
    delivered: Mark,
    refused: u64,
    error: Option<String>,
    /// Tries that failed or left events refused.
    setbacks: u64,
}

/// What became of the first statements of some that were sent.
struct Sent {
    answered: usize,
    refused: Vec<Statement>,
    /// Why the first of those was refused.
    refusal: Option<String>,
    /// Why the rest got no answer.
    failure: Option<String>,
}

impl Log {
    /// Names a log by its keys, so that its address may change.
    pub fn id_of(client: &Client) -> String {
        let trust = client.trust();
        let lasting_key = trust.log_keys().map(|keys| keys.checkpoint_key().to_string());
        hex::encode(&sha256(lasting_key.unwrap_or_else(|| trust.to_json()).as_bytes())[..8])
    }

    /// `all` are the logs that are set, this one among them.
    pub fn new(
        client: &Client,
        all: &[Client],
        saved: &Saved,
        outbox: &Outbox,
        on_receipt: Option<OnReceipt>,
    ) -> Result<Self, Error> {
        let given = client.trust();
        let pinned = given.to_json();
        let id = Self::id_of(client);
        let known = saved.logs.get(&id);
        // A revocation once seen stays known, until the operator gives another trust file.
        let followed = known.filter(|known| known.pinned == pinned);
        let followed = followed.and_then(|known| Trust::parse(known.followed.as_bytes()).ok());
        let trust = followed.unwrap_or_else(|| Trust::clone(&given));

        let (delivered, missed) = match known {
            Some(known) => (known.delivered, known.missed.clone()),
            None => {
                joining::start(outbox, saved, |id| all.iter().any(|log| Self::id_of(log) == id))?
            }
        };
        let refused = Refused::new(outbox.folder(), &id);
        let progress = Progress {
            delivered,
            refused: refused.count().map_err(|cause| Error::outbox(outbox.folder(), cause))?,
            error: None,
            setbacks: 0,
        };
        Ok(Self {
            id,
            client: Client::new(client.endpoint().clone().with_retries(1), trust),
            pinned,
            missed,
            refused,
            progress: watch::Sender::new(progress),
            hurry: Notify::new(),
            resend_now: AtomicBool::new(true),
            newest: Mutex::default(),
            on_receipt,
        })
    }

    pub async fn keep_sending(&self, outbox: &Outbox) {
        let (mut synced, mut pause) = (outbox.synced(), FIRST_PAUSE);
        let mut resend_at = Instant::now();
        loop {
            let mut sent = self.send_next(outbox).await;
            let is_asked = sent == Ok(true) && self.resend_now.swap(false, Ordering::Relaxed);
            if is_asked || sent.is_ok() && Instant::now() >= resend_at {
                resend_at = Instant::now() + RESEND_INTERVAL;
                sent = self.send_refused().await.and(sent);
            }
            self.note(sent.as_ref().err());
            match sent {
                Ok(is_last) => {
                    pause = FIRST_PAUSE;
                    let delivered = self.progress.borrow().delivered;
                    let more = async {
                        synced.wait_for(|synced| *synced != delivered).await.ok();
                        sleep(GATHER).await;
                    };
                    tokio::select! {
                        () = std::future::ready(()), if !is_last => {}
                        () = more => {}
                        () = self.hurry.notified() => {}
                        () = sleep_until(resend_at) => {}
                    }
                }
                Err(_) => {
                    // A flush cuts the pause short, but not its first part.
                    sleep(FIRST_PAUSE).await;
                    timeout(pause - FIRST_PAUSE, self.hurry.notified()).await.ok();
                    pause = (pause * 2).min(LONGEST_PAUSE);
                }
            }
        }
    }

    pub async fn register_now(&self, statement: &Statement, limit: Duration) -> Result<(), Error> {
        let mut cause = format!("{} did not answer in time", self.client.endpoint());
        let trying = async {
            loop {
                let Err(error) = self.client.register(statement).await else { return true };
                cause = error.to_string();
                if !error.is_transient() {
                    return false;
                }
                sleep(FIRST_PAUSE).await;
            }
        };
        let is_registered = timeout(limit, trying).await.unwrap_or(false);
        if is_registered { Ok(()) } else { Err(Error::NotRegistered(cause)) }
    }

    /// Whether the log has every event before `end`.
    pub async fn flush(&self, end: Mark, patience: Patience) -> bool {
        let mut progress = self.progress.subscribe();
        // The try that is under way may have begun before the cause was mended, so it takes two.
        let give_up_at = progress.borrow().setbacks + 2;
        loop {
            let (is_sent, refused, setbacks) = {
                let now = progress.borrow_and_update();
                (now.delivered.position >= end.position, now.refused, now.setbacks)
            };
            if is_sent && refused == 0 {
                return true;
            }
            if patience == Patience::UntilFailure && setbacks >= give_up_at {
                return false;
            }
            self.resend_now.store(true, Ordering::Relaxed);
            self.hurry.notify_one();
            progress.changed().await.ok();
            if progress.borrow().refused > 0 {
                sleep(FIRST_PAUSE).await;
            }
        }
    }

    pub fn status(&self, end: Mark) -> LogStatus {
        let progress = self.progress.borrow();
        LogStatus {
            url: self.client.endpoint().to_string(),
            pending: end.sequence.saturating_sub(progress.delivered.sequence),
            refused: progress.refused,
            error: progress.error.clone(),
        }
    }

    pub fn to_saved(&self) -> SavedLog {
        SavedLog {
            url: self.client.endpoint().to_string(),
            delivered: self.progress.borrow().delivered,
            until: None,
            missed: self.missed.clone(),
            pinned: self.pinned.clone(),
            followed: self.client.trust().to_json(),
        }
    }

    /// Its head covers all earlier events, so this one file can show that the log dropped any.
    pub fn save_newest_receipt(&self, folder: &Path) -> io::Result<()> {
        let Some(entry) = self.newest.lock().take() else { return Ok(()) };
        let path = folder.join(format!("newest-{}.cose", self.id));
        file::replace(&path, &entry.statement.to_bytes(), false)
    }

    /// Sends one batch, and tells whether it was the last.
    async fn send_next(&self, outbox: &Outbox) -> Result<bool, String> {
        let from = self.progress.borrow().delivered;
        let mut batch = outbox.read(from, BATCH).map_err(|cause| cause.to_string())?;
        if !self.missed.is_empty() {
            batch.events.retain(|event| !self.missed.contains(&event.attempt.id_text()));
        }
        let statements = batch.events.iter().map(|event| Statement::parse(&event.statement));
        let statements: Result<Vec<_>, _> = statements.collect();
        let sent = self.send(statements.map_err(|cause| cause.to_string())?).await;
        if let Some(refusal) = sent.refusal {
            // The usual cause is an issuer that the operator has yet to add. The events then keep
            // their place, unless they are in the way of others.
            if batch.is_last && sent.refused.len() == sent.answered {
                return Err(refusal);
            }
            let added = self.refused.add(&sent.refused);
            let added = added.map_err(|cause| Error::outbox(outbox.folder(), cause).to_string())?;
            self.progress.send_modify(|now| now.refused = now.refused.saturating_add_signed(added));
            tracing::error!(
                log = %self.client.endpoint(),
                events = sent.refused.len(),
                first = refusal,
                "events got no valid receipt; they are kept, and sent again each minute"
            );
        }
        let answered = batch.events[..sent.answered].last().map_or(from, |event| event.after);
        let delivered = if sent.failure.is_some() { answered } else { batch.end };
        self.progress.send_modify(|now| now.delivered = delivered);
        sent.failure.map_or(Ok(batch.is_last), Err)
    }

    async fn send_refused(&self) -> Result<(), String> {
        let unusable = |cause| format!("cannot use the outbox's refused events: {cause}");
        for number in self.refused.list().map_err(unusable)? {
            let sent = self.send(self.refused.get(number).map_err(unusable)?).await;
            sent.failure.map_or(Ok(()), Err)?;
            let added = self.refused.put(number, &sent.refused).map_err(unusable)?;
            self.progress.send_modify(|now| {
                now.refused = now.refused.saturating_add_signed(added);
                now.setbacks += u64::from(sent.refusal.is_some());
            });
        }
        Ok(())
    }

    async fn send(&self, statements: Vec<Statement>) -> Sent {
        let results = self.client.register_all(&statements).await;
        let mut sent = Sent { answered: 0, refused: Vec::new(), refusal: None, failure: None };
        for (statement, result) in statements.into_iter().zip(results) {
            match result {
                Ok(entry) => {
                    self.on_receipt.iter().for_each(|keep| keep(&self.client, &entry));
                    *self.newest.lock() = Some(entry);
                }
                Err(error) if error.is_transient() => {
                    sent.failure = Some(error.to_string());
                    break;
                }
                Err(error) => {
                    sent.refusal.get_or_insert_with(|| error.to_string());
                    sent.refused.push(statement);
                }
            }
            sent.answered += 1;
        }
        sent
    }

    fn note(&self, error: Option<&String>) {
        let log = self.client.endpoint();
        self.progress.send_modify(|now| {
            match error {
                _ if error == now.error.as_ref() => {}
                Some(cause) => tracing::warn!(%log, cause, "events wait in the outbox"),
                None => tracing::info!(%log, "the log takes events again"),
            }
            now.setbacks += u64::from(error.is_some());
            now.error = error.cloned();
        });
    }
}
