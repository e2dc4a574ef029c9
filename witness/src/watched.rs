//! One log as the witness watches it: following it, and having it prove the heads that come in.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use tallylog_client::c2sp::compare;
use tallylog_client::{Endpoint, Error as ClientError};
use tallylog_scrapi::c2sp::{Checkpoint, Comparison, ForkProof, PinnedLog, TreeHead};
use tokio::sync::Semaphore;

use crate::Error;
use crate::folder::Folder;
use crate::history::{Finding, History, Refusal, Source};

/// The most bytes in a head, a receipt or an `add-checkpoint` request.
pub const MAX_HEAD: usize = 256 << 10;
/// The media type of a checkpoint.
pub const TEXT: &str = "text/plain; charset=utf-8";
/// How many proofs strangers can have the witness fetch at once. Other heads wait for the round.
const STRANGERS_AT_ONCE: usize = 4;
const KEYS_FRESH_FOR: Duration = Duration::from_secs(1);

pub struct Watched {
    pub origin: String,
    url: Option<Endpoint>,
    is_tallylog: bool,
    patience: Duration,
    history: Arc<Mutex<History>>,
    contact: Mutex<Contact>,
    strangers: Semaphore,
    keys_refreshed: tokio::sync::Mutex<Option<Instant>>,
}

/// How following the log has gone.
struct Contact {
    progress: Instant,
    /// The largest size that the log's own URL has shown, and the latest time since then. A larger
    /// head has an earlier time if the log's clock was reset, and a smaller one a later time if the
    /// log went back.
    newest: (u64, u64),
    error: Option<String>,
    /// Whether the log has shown a head under its keys since the start.
    is_reached: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Ok,
    /// A followed log has not answered since the start. Once patience is over, it is stalled.
    Unreached,
    Stalled,
    Unproven,
    Forked,
}

/// A log's line in `/status`.
#[derive(Serialize)]
pub struct Report {
    pub origin: String,
    pub status: Status,
    pub detail: String,
    pub size: u64,
    pub root: Option<String>,
    pub pending: usize,
    pub cosignatures: u64,
    #[serde(skip)]
    pub is_unreached: bool,
    #[serde(skip)]
    pub is_write_failing: bool,
}

impl Watched {
    pub fn open(
        folder: Arc<Folder>,
        log: PinnedLog,
        url: Option<Endpoint>,
        patience: Duration,
    ) -> Result<Self, Error> {
        Ok(Self {
            origin: log.origin().to_owned(),
            is_tallylog: log.trust().is_some(),
            history: Arc::new(Mutex::new(History::open(folder, log)?)),
            contact: Mutex::new(Contact {
                progress: Instant::now(),
                newest: (0, 0),
                error: None,
                is_reached: false,
            }),
            strangers: Semaphore::new(STRANGERS_AT_ONCE),
            keys_refreshed: None.into(),
            url,
            patience,
        })
    }

    /// Runs `step` under the lock and off the async threads. It runs to its end even if the caller
    /// goes away, so memory and disk stay in step.
    pub async fn with<T: Send + 'static>(
        &self,
        step: impl FnOnce(&mut History) -> T + Send + 'static,
    ) -> T {
        let history = self.history.clone();
        blocking(move || step(&mut history.lock())).await
    }

    /// Judges a head from a peer or a stranger. It never moves the cosigned checkpoint, or anyone
    /// could keep that ahead of the log's own requests for a cosignature.
    pub async fn observe(&self, head: TreeHead, source: Source) -> Result<Finding, Refusal> {
        if source == Source::Stranger {
            self.refresh_keys(&[&head]).await;
        }
        let (head, anchor, known) = self.admit(head).await?;
        if known != Finding::Unproven {
            return Ok(known);
        }
        let turn = self.strangers.try_acquire();
        let finding = match &anchor {
            Some(anchor) if turn.is_ok() || source == Source::Fetched => {
                self.link(anchor, &head).await.unwrap_or(Finding::Unproven)
            }
            _ => Finding::Unproven,
        };
        if finding == Finding::Unproven || anchor.is_some_and(|a| a.size() < head.size()) {
            self.with(move |history| history.hold(head, source)).await?;
        }
        Ok(finding)
    }

    /// Takes a fork proof from a peer or a stranger, if it verifies.
    pub async fn convict(&self, proof: ForkProof) -> Result<(), Refusal> {
        self.refresh_keys(&proof.heads()).await;
        self.with(|history| history.convict(proof)).await
    }

    /// Catches up with the log, then tries each pending head again.
    pub async fn round(&self) {
        let mut result = Ok(());
        if self.with(|history| history.fork().is_some()).await {
            result = self.with(History::save_fork).await.map_err(|cause| cause.to_string());
        } else {
            if let Some(url) = &self.url {
                result = self.follow(url).await;
            }
            result = result.and(self.settle().await);
        }
        let error = result.err();
        let mut contact = self.contact.lock();
        let before = std::mem::replace(&mut contact.error, error.clone());
        match (before, error, self.url.as_ref().filter(|_| !contact.is_reached)) {
            (None, Some(error), Some(url)) => tracing::warn!(
                origin = ?self.origin,
                "the log at {url} has not been reached, so nothing is watched yet: {error}"
            ),
            (None, Some(error), None) => tracing::warn!(origin = ?self.origin, "{error}"),
            _ => {}
        }
    }

    pub async fn report(&self) -> Report {
        let (idle, error, is_unreached) = {
            let contact = self.contact.lock();
            (
                contact.progress.elapsed(),
                contact.error.clone(),
                self.url.is_some() && !contact.is_reached,
            )
        };
        let cause = error.map(|error| format!(": {error}")).unwrap_or_default();
        // A log that is not followed was asked nothing, so it cannot be late.
        let patience = if self.url.is_some() { self.patience } else { Duration::MAX };
        let origin = self.origin.clone();
        self.with(move |history| {
            let overdue = history.pending().find(|(_, waited)| *waited > patience);
            let (status, detail) = if let Some(proof) = history.fork() {
                let [first, second] = proof.heads().map(TreeHead::size);
                let detail = format!("the log signed two histories, at sizes {first} and {second}");
                (Status::Forked, detail)
            } else if is_unreached {
                let status = if idle > patience { Status::Stalled } else { Status::Unreached };
                (status, format!("the log has not been reached since the start{cause}"))
            } else if idle > patience {
                let seconds = idle.as_secs();
                (Status::Stalled, format!("the log has shown no new head for {seconds} s{cause}"))
            } else if let Some((head, _)) = overdue {
                let size = head.size();
                let detail = format!("the log has not proved its head of size {size} consistent");
                (Status::Unproven, detail + &cause)
            } else {
                (Status::Ok, format!("no alert{cause}"))
            };
            Report {
                origin,
                status,
                detail,
                size: history.cosigned().map_or(0, Checkpoint::size),
                root: history.cosigned().map(|checkpoint| hex::encode(checkpoint.root())),
                pending: history.pending().count(),
                cosignatures: history.cosignatures,
                is_unreached: is_unreached && history.fork().is_none(),
                is_write_failing: history.is_write_failing,
            }
        })
        .await
    }

    /// A log could show one history in its heads and another in its checkpoints, so both are read.
    /// The head is fetched first, so that the checkpoint covers it.
    async fn follow(&self, url: &Endpoint) -> Result<(), String> {
        let head = if self.is_tallylog { Some(self.fetch(url, "sth").await) } else { None };
        let advanced = async { self.advance(self.fetch(url, "checkpoint").await?).await }.await;
        if let Some(head) = head {
            self.observe(head?, Source::Fetched).await.map_err(|cause| cause.to_string())?;
        }
        advanced
    }

    /// Lets the log tell of a revocation before COSE `heads` can count against it. Otherwise a
    /// thief could frame it to a witness that has just been off. A silent log loses the chance.
    async fn refresh_keys(&self, heads: &[&TreeHead]) {
        let is_revocable = heads.iter().any(|head| matches!(head, TreeHead::Cose(_)));
        let Some(url) = self.url.as_ref().filter(|_| is_revocable && self.is_tallylog) else {
            return;
        };
        let mut refreshed = self.keys_refreshed.lock().await;
        if refreshed.is_none_or(|at| at.elapsed() > KEYS_FRESH_FOR) {
            let _ = self.fetch(url, "sth").await;
            *refreshed = Some(Instant::now());
        }
    }

    async fn fetch(&self, url: &Endpoint, path: &str) -> Result<TreeHead, String> {
        let bytes = url.get(path, MAX_HEAD).await.map_err(|cause| format!("/{path}: {cause}"))?;
        let head = TreeHead::parse(&bytes, None).map_err(|cause| format!("/{path}: {cause}"))?;
        let (head, ..) = self.admit(head).await.map_err(|cause| format!("/{path}: {cause}"))?;
        if self.progressed(&head) {
            self.with(History::restart_waiting).await;
        }
        Ok(head)
    }

    /// Notes a sign of life, and says whether it ends a stall. An idle Tallylog log signs its head
    /// again for a later time; of another log, a checkpoint is all that can be asked.
    fn progressed(&self, head: &TreeHead) -> bool {
        let mut contact = self.contact.lock();
        contact.is_reached = true;
        let time = if let TreeHead::Cose(head) = head { head.claims().time } else { 0 };
        let (size, latest) = contact.newest;
        let newest =
            if head.size() > size { (head.size(), time) } else { (size, latest.max(time)) };
        if self.is_tallylog && newest == contact.newest {
            return false;
        }
        contact.newest = newest;
        std::mem::replace(&mut contact.progress, Instant::now()).elapsed() > self.patience
    }

    async fn advance(&self, head: TreeHead) -> Result<(), String> {
        let (head, anchor, known) = self.admit(head).await.map_err(|cause| cause.to_string())?;
        let linked = match &anchor {
            Some(anchor) if known == Finding::Unproven => self.link(anchor, &head).await,
            None if head.size() > 0 => Ok(Finding::Consistent),
            _ => Ok(known),
        };
        let is_consistent = matches!(linked, Ok(Finding::Consistent));
        let is_larger = anchor.as_ref().is_none_or(|anchor| anchor.size() < head.size());
        let kept = self.with(move |history| match &head {
            _ if is_consistent && !is_larger => Ok(()),
            TreeHead::Checkpoint(new)
                if is_consistent && history.advance(anchor.as_ref(), new)? =>
            {
                Ok(())
            }
            _ => history.hold(head, Source::Fetched),
        });
        kept.await.map_err(|cause| cause.to_string())?;
        linked.map(|_| ()).map_err(|cause| cause.to_string())
    }

    /// Compares each pending head with the largest tree that is known to extend the cosigned one.
    async fn settle(&self) -> Result<(), String> {
        let (anchor, mut heads) = self
            .with(|history| {
                let heads: Vec<_> = history.pending().map(|(head, _)| head.clone()).collect();
                (history.anchor(), heads)
            })
            .await;
        let Some(mut largest) = anchor else { return Ok(()) };
        let cosigned = largest.size();
        heads.sort_by_key(|head| std::cmp::Reverse(head.size()));
        let (mut settled, mut result) = (Vec::new(), Ok(()));
        for head in heads {
            match self.link(&largest, &head).await {
                Ok(Finding::Forked) => break,
                // Without a URL, nothing more will be learned of a size that has been passed.
                Ok(_) if head.size() <= cosigned => settled.push(head),
                Ok(Finding::Consistent) if head.size() > largest.size() => largest = head,
                Ok(_) => {}
                Err(cause) => {
                    result = Err(format!("no proof for size {}: {cause}", head.size()));
                    if matches!(cause, ClientError::Unreachable { .. }) {
                        break;
                    }
                }
            }
        }
        let released = self.with(move |history| history.release(&settled)).await;
        released.map_err(|cause| cause.to_string()).and(result)
    }

    async fn admit(
        &self,
        head: TreeHead,
    ) -> Result<(TreeHead, Option<TreeHead>, Finding), Refusal> {
        self.with(move |history| {
            let (head, finding) = history.admit(&head)?;
            Ok((head, history.anchor(), finding))
        })
        .await
    }

    /// Has the log relate two verified heads. It is unproven only if there is no log to ask.
    async fn link(&self, known: &TreeHead, head: &TreeHead) -> Result<Finding, ClientError> {
        let Some(url) = &self.url else { return Ok(Finding::Unproven) };
        let comparison = compare(url, known, head).await?;
        if comparison == Comparison::Consistent {
            return Ok(Finding::Consistent);
        }
        let is_proved = self.with(|history| {
            history.note(comparison);
            history.fork().is_some()
        });
        let cause = "two heads conflict, but one no longer verifies under the pinned keys";
        let unproved = || tallylog_scrapi::Error::Untrusted(cause.into()).into();
        is_proved.await.then_some(Finding::Forked).ok_or_else(unproved)
    }
}

/// Runs `work` on a thread that may wait for the disk.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop this task.
        Err(_) => std::future::pending().await,
    }
}

impl Status {
    pub const ALL: [Self; 5] =
        [Self::Ok, Self::Unreached, Self::Stalled, Self::Unproven, Self::Forked];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Unreached => "unreached",
            Self::Stalled => "stalled",
            Self::Unproven => "unproven",
            Self::Forked => "forked",
        }
    }
}

impl Serialize for Status {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(self.name())
    }
}
