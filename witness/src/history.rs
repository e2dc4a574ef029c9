//! What the witness knows of one log, and every rule by which that changes. No network is here.
//!
//! One lock covers a whole method, and each change is on disk before it is in memory. So no two
//! requests, and no crash, can move the cosigned checkpoint in two directions.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};
use tallylog_merkle as merkle;
use tallylog_scrapi::Trust;
use tallylog_scrapi::c2sp::{
    AddCheckpoint, Checkpoint, Comparison, ForkProof, PinnedLog, Prefix, TreeHead,
};

use crate::Error;
use crate::folder::{self, Folder, VERSION};

/// Checkpoints remembered, so that a head of the same size is judged without asking the log.
const RECENT: usize = 256;
const MAX_PENDING: usize = 256;
const MAX_PENDING_BYTES: usize = 2 << 20;

/// Why a head, a proof or a request was not taken.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Malformed(String),
    #[error("this witness does not know that log")]
    UnknownLog,
    #[error("{0}")]
    Untrusted(tallylog_scrapi::Error),
    #[error("this witness has size {0}")]
    WrongOldSize(u64),
    #[error("{0}")]
    BadProof(tallylog_scrapi::Error),
    #[error("this witness holds proof that the log forked, and cosigns for it no more")]
    Forked,
    #[error("too many heads of this log are waiting for a proof; try again later")]
    Full,
    #[error(transparent)]
    Storage(#[from] Error),
}

/// What is known of a signed head.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Finding {
    Consistent,
    Forked,
    Unproven,
}

/// Who brought a head.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// The witness fetched it, from the log or from a peer.
    Fetched,
    /// Strangers may fill only half of the room for pending heads.
    Stranger,
}

pub struct History {
    folder: Arc<Folder>,
    state_path: PathBuf,
    fork_path: PathBuf,
    log: PinnedLog,
    record: Record,
    fork: Option<ForkProof>,
    recent: VecDeque<TreeHead>,
    pub is_write_failing: bool,
    is_fork_saved: bool,
    pub cosignatures: u64,
}

/// The state file.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Record {
    version: u64,
    origin: String,
    /// The trust file after the key changes seen, so that a revocation stays known.
    trust: Option<String>,
    cosigned: Option<Checkpoint>,
    /// Signed heads that are not yet known to be prefixes of `cosigned`.
    pending: Vec<Pending>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
struct Pending {
    head: TreeHead,
    #[serde(skip, default = "Instant::now")]
    since: Instant,
}

impl History {
    pub fn open(folder: Arc<Folder>, pinned: PinnedLog) -> Result<Self, Error> {
        let [state_path, fork_path] = folder.files_of(pinned.origin());
        let mut record = folder::read_json(&state_path)?.unwrap_or_else(|| Record {
            version: VERSION,
            origin: pinned.origin().to_owned(),
            trust: None,
            cosigned: None,
            pending: Vec::new(),
        });
        let is_ours = |checkpoint: &Checkpoint| {
            checkpoint.origin() == pinned.origin()
                && matches!(checkpoint.cosigned_at(&folder.key), Ok(Some(_)))
        };
        if !record.cosigned.iter().all(is_ours) {
            return Err(Error::file(&state_path, "this witness did not cosign its checkpoint"));
        }
        let log = newer_trust(pinned, record.trust.as_deref());
        let log = log.map_err(|cause| Error::file(&state_path, cause))?;
        record.pending.retain(|pending| log.verify(&pending.head).is_ok());
        // It is not verified again: a log must not clear its name by revoking the key.
        let fork = folder::read(&fork_path, ForkProof::MAX_BYTES)?;
        let fork = fork.map(|file| ForkProof::parse(&file)).transpose();
        Ok(Self {
            fork: fork.map_err(|cause| Error::file(&fork_path, cause))?,
            recent: record.cosigned.iter().cloned().map(TreeHead::Checkpoint).collect(),
            is_write_failing: false,
            is_fork_saved: true,
            cosignatures: 0,
            folder,
            state_path,
            fork_path,
            log,
            record,
        })
    }

    pub fn cosigned(&self) -> Option<&Checkpoint> {
        self.record.cosigned.as_ref()
    }

    /// The cosigned checkpoint with only the log's signature, as it goes into a fork proof.
    pub fn anchor(&self) -> Option<TreeHead> {
        let head = TreeHead::Checkpoint(self.cosigned()?.clone());
        Some(self.log.verify(&head).unwrap_or(head))
    }

    pub fn fork(&self) -> Option<&ForkProof> {
        self.fork.as_ref()
    }

    /// Each pending head, and how long it has waited.
    pub fn pending(&self) -> impl Iterator<Item = (&TreeHead, Duration)> {
        self.record.pending.iter().map(|pending| (&pending.head, pending.since.elapsed()))
    }

    /// C2SP tlog-witness, in the order of its checks. Gives the cosignature line.
    pub fn add_checkpoint(&mut self, request: &AddCheckpoint) -> Result<String, Refusal> {
        let checkpoint = self.log.verify_checkpoint(&request.checkpoint);
        let checkpoint = checkpoint.map_err(Refusal::Untrusted)?;
        if self.fork.is_some() {
            return Err(Refusal::Forked);
        }
        if request.old > checkpoint.size() {
            return Err(Refusal::Malformed("the old size is above the checkpoint's".into()));
        }
        let head = TreeHead::Checkpoint(checkpoint.clone());
        let known = self.recall(&head);
        let size = self.cosigned().map_or(0, Checkpoint::size);
        let refusal = if request.old == size {
            match self.check_extension(&head, &request.proof) {
                Ok(()) => return self.cosign(checkpoint),
                Err(cause) => Refusal::BadProof(cause),
            }
        } else {
            Refusal::WrongOldSize(size)
        };
        // The log signed it, so it is evidence, even though the request fails.
        if known == Finding::Unproven {
            match self.hold(head, Source::Stranger) {
                Ok(()) | Err(Refusal::Full) => {}
                Err(failure) => return Err(failure),
            }
        }
        Err(refusal)
    }

    /// Verifies a head, keeps its key changes, and judges it if that needs no proof.
    pub fn admit(&mut self, head: &TreeHead) -> Result<(TreeHead, Finding), Refusal> {
        self.learn(head)?;
        let head = self.log.verify(head).map_err(Refusal::Untrusted)?;
        let finding = self.recall(&head);
        Ok((head, finding))
    }

    /// Cosigns a verified `checkpoint` that is proved to extend `anchor`, unless that is no longer
    /// the cosigned one.
    pub fn advance(
        &mut self,
        anchor: Option<&TreeHead>,
        checkpoint: &Checkpoint,
    ) -> Result<bool, Refusal> {
        let is_current = self.anchor().as_ref().map(tree) == anchor.map(tree);
        if is_current {
            self.cosign(checkpoint.clone())?;
        }
        Ok(is_current)
    }

    /// Keeps a verified head until the cosigned checkpoint is proved to extend it.
    pub fn hold(&mut self, head: TreeHead, source: Source) -> Result<(), Refusal> {
        if self.fork.is_some() || self.pending().any(|(held, _)| held.is_same_tree(&head)) {
            return Ok(());
        }
        let share = if source == Source::Stranger { 2 } else { 1 };
        let heads = self.pending().map(|(held, _)| held).chain([&head]);
        let bytes: usize = heads.map(|head| head.to_bytes().len()).sum();
        if self.record.pending.len() >= MAX_PENDING / share || bytes > MAX_PENDING_BYTES / share {
            return Err(Refusal::Full);
        }
        Ok(self.change(|record| record.pending.push(Pending { head, since: Instant::now() }))?)
    }

    /// Forgets pending heads.
    pub fn release(&mut self, heads: &[TreeHead]) -> Result<(), Error> {
        let is_kept = |held: &Pending| !heads.iter().any(|head| head.is_same_tree(&held.head));
        self.change(|record| record.pending.retain(is_kept))
    }

    /// Gives the log its full time again to prove each pending head.
    pub fn restart_waiting(&mut self) {
        self.record.pending.iter_mut().for_each(|pending| pending.since = Instant::now());
    }

    /// Verifies a proof and, if it is the first, stops cosigning for good.
    pub fn convict(&mut self, proof: ForkProof) -> Result<(), Refusal> {
        proof.verify(&self.log).map_err(Refusal::BadProof)?;
        // What is kept must be readable again, here and by peers.
        ForkProof::parse(proof.to_json().as_bytes()).map_err(Refusal::BadProof)?;
        // A log can void a proof that rests on a receipt key, by revoking that key.
        let is_lasting = |proof: &ForkProof| {
            proof.heads().iter().all(|head| matches!(head, TreeHead::Checkpoint(_)))
        };
        if self.fork.as_ref().is_none_or(|held| is_lasting(&proof) && !is_lasting(held)) {
            self.fork = Some(proof);
            self.is_fork_saved = false;
        }
        Ok(self.save_fork()?)
    }

    /// Writes the fork proof, if it is only in memory so far.
    pub fn save_fork(&mut self) -> Result<(), Error> {
        if let Some(proof) = self.fork.as_ref().filter(|_| !self.is_fork_saved) {
            self.wrote(folder::write(&self.fork_path, &proof.to_json()))?;
            self.is_fork_saved = true;
        }
        Ok(())
    }

    /// Judges a verified head by the known heads of its own size.
    fn recall(&mut self, head: &TreeHead) -> Finding {
        let known = self.recent.iter().chain(self.pending().map(|(held, _)| held));
        let rivals = known.filter(|known| known.size() == head.size());
        let rivals: Vec<_> = rivals.map(|rival| Comparison::of(rival, head, None)).collect();
        rivals.into_iter().flatten().for_each(|comparison| self.note(comparison));
        if self.fork.is_some() {
            Finding::Forked
        } else if is_empty_tree(head) || self.recent.iter().any(|known| known.is_same_tree(head)) {
            Finding::Consistent
        } else {
            Finding::Unproven
        }
    }

    /// Acts on a comparison that the witness made itself.
    pub fn note(&mut self, comparison: Comparison) {
        if let Comparison::Forked(proof) = comparison
            && let Err(cause) = self.convict(*proof)
        {
            tracing::warn!("two heads conflict, but no fork proof was stored: {cause}");
        }
    }

    fn check_extension(
        &mut self,
        head: &TreeHead,
        proof: &[merkle::Hash],
    ) -> Result<(), tallylog_scrapi::Error> {
        let wrong = |cause: &str| Err(tallylog_scrapi::Error::Malformed(cause.to_owned()));
        match self.anchor().filter(|anchor| anchor.size() > 0) {
            Some(anchor) => {
                let (old, new) = (anchor.size(), head.size());
                let result =
                    merkle::verify_consistency(old, new, anchor.root(), head.root(), proof);
                // A proof that holds from another root proves a fork.
                let prefix = Prefix::from_proof(&anchor, new, proof);
                if let Ok(comparison) = Comparison::of(&anchor, head, Some(prefix)) {
                    self.note(comparison);
                }
                Ok(result?)
            }
            None if !proof.is_empty() => wrong("a proof from size 0 must be empty"),
            None if head.size() == 0 && !is_empty_tree(head) => wrong("not the empty tree's root"),
            None => Ok(()),
        }
    }

    fn cosign(&mut self, mut checkpoint: Checkpoint) -> Result<String, Refusal> {
        if self.fork.is_some() {
            return Err(Refusal::Forked);
        }
        let head = TreeHead::Checkpoint(checkpoint.clone());
        let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs()).max(1);
        let line = checkpoint.cosign(self.folder.key.name(), &*self.folder.signer, now);
        let line = line.map_err(|cause| Refusal::Malformed(format!("cannot cosign: {cause}")))?;
        self.change(|record| {
            record.cosigned = Some(checkpoint);
            record.pending.retain(|pending| !pending.head.is_same_tree(&head));
        })?;
        self.recent.retain(|known| !known.is_same_tree(&head));
        self.recent.push_front(head);
        self.recent.truncate(RECENT);
        self.cosignatures += 1;
        Ok(line)
    }

    fn learn(&mut self, head: &TreeHead) -> Result<(), Refusal> {
        let mut log = self.log.clone();
        log.learn(head).map_err(Refusal::Untrusted)?;
        if log != self.log {
            self.change(|record| {
                record.trust = log.trust().map(Trust::to_json);
                record.pending.retain(|pending| log.verify(&pending.head).is_ok());
            })?;
            self.log = log;
        }
        Ok(())
    }

    fn change(&mut self, change: impl FnOnce(&mut Record)) -> Result<(), Error> {
        let mut record = self.record.clone();
        change(&mut record);
        if record != self.record {
            self.wrote(folder::write_json(&self.state_path, &record))?;
            self.record = record;
        }
        Ok(())
    }

    fn wrote(&mut self, result: Result<(), Error>) -> Result<(), Error> {
        if let (false, Err(cause)) = (self.is_write_failing, &result) {
            tracing::error!("cannot write, so nothing is cosigned: {cause}");
        }
        self.is_write_failing = result.is_err();
        result
    }
}

/// The pinned trust, or the stored one if that is a later state of the same log's keys.
fn newer_trust(
    pinned: PinnedLog,
    stored: Option<&str>,
) -> Result<PinnedLog, tallylog_scrapi::Error> {
    let (Some(given), Some(stored)) = (pinned.trust(), stored) else { return Ok(pinned) };
    let stored = Trust::parse(stored.as_bytes())?;
    let key = |trust: &Trust| trust.log_keys().map(|keys| keys.checkpoint_key().to_owned());
    if key(&stored) == key(given) && stored.policy_sequence() > given.policy_sequence() {
        return PinnedLog::from_trust(&stored);
    }
    Ok(pinned)
}

fn tree(head: &TreeHead) -> (u64, merkle::Hash) {
    (head.size(), *head.root())
}

fn is_empty_tree(head: &TreeHead) -> bool {
    tree(head) == (0, merkle::root(&[]))
}
