//! A monitor's folder: a journal of observations, and a small file that says how much of it counts.
//!
//! The journal is synced before `state.json` is replaced, so a crash leaves at most a tail that the
//! next write drops. The audit's own memory is never stored: it is rebuilt from the journal.
//!
//! Observations of version 1 have no registration times and find nothing unread. Such a state keeps
//! its head and what it has reported, and its entries are checked again.

use std::collections::{BTreeMap, VecDeque};
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tallylog_evidence::audit::{Finding, Observation, Scope};
use tallylog_merkle::Frontier;
use tallylog_scrapi::{Hash, SignedHead, Trust};

use super::told::Told;
use crate::{Error, file};

const VERSION: u64 = 2;
const STATE: &str = "state.json";
const JOURNAL: &str = "observations.jsonl";
/// The leaf hash of each checked entry. It needs no checksum, since it must lead to the frontier.
const LEAVES: &str = "leaves.bin";
const LEAF_BYTES: u64 = size_of::<Hash>() as u64;

pub struct Saved {
    folder: PathBuf,
    /// Locked for as long as it is open.
    journal: File,
    hash: Sha256,
    state: StateFile,
    pub told: Told,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct StateFile {
    version: u64,
    /// The log's checkpoint key, which holds its name and never changes.
    log: String,
    /// Other issuers' entries are not checked, so this cannot change. The window can.
    issuer: Option<String>,
    /// The newest head seen. The entries that are checked may end before it.
    #[serde(with = "hex")]
    head: Vec<u8>,
    /// The time at which each size was first seen, back to the end of the grace period.
    sizes: VecDeque<(u64, u64)>,
    revoked_gateways: Vec<String>,
    checked: Checked,
    /// A grace, and how many entries were last found to be past it.
    #[serde(default)]
    overdue: (u64, u64),
    /// Only in version 1.
    #[serde(default, skip_serializing)]
    told: BTreeMap<String, Vec<Finding>>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Checked {
    entries: u64,
    #[serde(with = "hex")]
    frontier: Vec<u8>,
    journal_bytes: u64,
    #[serde(with = "hex")]
    journal_sha256: Hash,
}

impl Saved {
    pub fn open(
        folder: &Path,
        trust: &Trust,
        scope: &Scope,
        mut replay: impl FnMut(Observation),
    ) -> Result<Self, Error> {
        let log = trust.log_keys().map(|keys| keys.checkpoint_key().to_owned()).unwrap_or_default();
        // Nothing is touched in a folder that is not this monitor's.
        read_state(folder, &log, scope)?;
        fs::create_dir_all(folder)?;
        let journal = file::open_journal(&folder.join(JOURNAL))?;
        journal.try_lock().map_err(|_| unusable(folder, "is in use by another monitor"))?;
        let found = read_state(folder, &log, scope)?;
        if found.is_none() && journal.metadata()?.len() > 0 {
            return Err(unusable(folder, "has lost its state.json"));
        }
        let is_current = found.as_ref().is_some_and(|state| state.version == VERSION);
        let new = || StateFile { log, issuer: scope.issuer.clone(), ..StateFile::default() };
        let mut state = StateFile { version: VERSION, ..found.unwrap_or_else(new) };
        let mut hash = Sha256::new();
        let mut lines = BufReader::new((&journal).take(state.checked.journal_bytes));
        let mut line = Vec::new();
        while lines.read_until(b'\n', &mut line)? > 0 {
            hash.update(&line);
            if is_current {
                replay(serde_json::from_slice(&line).map_err(|_| damaged(folder))?);
            }
            line.clear();
        }
        let Checked { journal_bytes, journal_sha256, .. } = state.checked;
        if journal_bytes > 0 && journal_sha256 != *hash.clone().finalize() {
            return Err(damaged(folder));
        }
        let told = if is_current {
            Told::open(folder)?.ok_or_else(|| damaged(folder))?
        } else {
            (state.checked, hash) = (Checked::default(), Sha256::new());
            Told::unsaved(folder, std::mem::take(&mut state.told))
        };
        Ok(Self { folder: folder.to_owned(), journal, hash, state, told })
    }

    pub fn head(&self) -> Result<Option<SignedHead>, Error> {
        let bytes = Some(self.state.head.as_slice()).filter(|bytes| !bytes.is_empty());
        bytes.map(SignedHead::parse).transpose().map_err(|_| damaged(&self.folder))
    }

    pub fn frontier(&self) -> Result<Frontier, Error> {
        let Checked { entries, frontier, .. } = &self.state.checked;
        Frontier::new(*entries, frontier.as_chunks().0.to_vec()).map_err(|_| damaged(&self.folder))
    }

    /// Keeps a head that is proved to extend the last.
    pub fn see(&mut self, head: &SignedHead, grace: u64) -> Result<(), Error> {
        let (time, size) = (head.claims().time, head.claims().size);
        if self.state.sizes.back().is_some_and(|(_, last)| *last == size) {
            return Ok(());
        }
        self.update(|state| {
            state.head = head.to_bytes();
            state.sizes.push_back((time, size));
            while state.sizes.get(1).is_some_and(|(seen, _)| seen.saturating_add(grace) <= time) {
                state.sizes.pop_front();
            }
        })
    }

    /// How many entries are known to be past their grace at `time`.
    pub fn overdue(&self, time: u64, grace: u64) -> u64 {
        let seen = self.state.sizes.iter().filter(|(seen, _)| seen.saturating_add(grace) <= time);
        let found = Some(&self.state.overdue).filter(|(longer, _)| *longer >= grace);
        seen.chain(found).map(|(_, size)| *size).max().unwrap_or(0)
    }

    pub fn set_overdue(&mut self, grace: u64, size: u64) -> Result<(), Error> {
        if self.state.overdue == (grace, size) {
            return Ok(());
        }
        self.update(|state| state.overdue = (grace, size))
    }

    /// The root that the checked entries had at `size`; `None` if the leaves do not show it.
    pub fn root_at(&self, size: u64) -> Option<Hash> {
        let checked = self.frontier().ok()?;
        let [then, now] = [size, checked.size()].map(Frontier::nodes);
        let shared = then.iter().zip(&now).take_while(|(then, now)| then == now).count();
        // Each hash of a frontier stands for one bit of its size, the highest first.
        let start = (shared..then.len()).fold(size, |start, _| start & (start - 1));
        let mut tree = Frontier::new(start, checked.hashes()[..shared].to_vec()).ok()?;
        let mut leaves = BufReader::new(File::open(self.folder.join(LEAVES)).ok()?);
        leaves.seek(SeekFrom::Start(start * LEAF_BYTES)).ok()?;
        let mut root_at = |size| {
            while tree.size() < size {
                let mut leaf = Hash::default();
                leaves.read_exact(&mut leaf).ok()?;
                tree.push(leaf);
            }
            Some(tree.root())
        };
        let root = root_at(size)?;
        (root_at(checked.size())? == checked.root()).then_some(root)
    }

    pub fn append(
        &mut self,
        observations: &[Observation],
        leaves: &[Hash],
        frontier: &Frontier,
    ) -> Result<(), Error> {
        let mut lines = Vec::new();
        for observation in observations {
            serde_json::to_writer(&mut lines, observation).map_err(io::Error::from)?;
            lines.push(b'\n');
        }
        let start = self.state.checked.journal_bytes;
        // Until this, a state of version 1 on the disk still counts the old journal.
        if start == 0 {
            self.update(|_| ())?;
        }
        file::write_tail(&self.journal, start, &lines)?;
        let known = self.state.checked.entries * LEAF_BYTES;
        file::write_tail(
            &file::open_journal(&self.folder.join(LEAVES))?,
            known,
            leaves.as_flattened(),
        )?;
        let hash = self.hash.clone().chain_update(&lines);
        let checked = Checked {
            entries: frontier.size(),
            frontier: frontier.hashes().concat(),
            journal_bytes: start + lines.len() as u64,
            journal_sha256: hash.clone().finalize().into(),
        };
        self.update(|state| state.checked = checked)?;
        self.hash = hash;
        Ok(())
    }

    /// Forgets the checked entries unless they were checked with these keys revoked, and says so.
    pub fn restart_unless(&mut self, revoked_gateways: Vec<String>) -> Result<bool, Error> {
        if self.state.revoked_gateways == revoked_gateways {
            return Ok(false);
        }
        self.update(|state| {
            (state.revoked_gateways, state.checked) = (revoked_gateways, Checked::default());
        })?;
        self.hash = Sha256::new();
        Ok(true)
    }

    /// Replaces a file in the folder durably, and returns its path.
    pub fn keep(&self, name: &str, bytes: &[u8]) -> Result<PathBuf, Error> {
        let path = self.folder.join(name);
        file::replace(&path, bytes, false)?;
        Ok(path)
    }

    /// Memory changes only once the disk has.
    fn update(&mut self, change: impl FnOnce(&mut StateFile)) -> Result<(), Error> {
        self.told.save()?;
        let mut state = self.state.clone();
        change(&mut state);
        self.keep(STATE, &serde_json::to_vec(&state).map_err(io::Error::from)?)?;
        self.state = state;
        Ok(())
    }
}

fn read_state(folder: &Path, log: &str, scope: &Scope) -> Result<Option<StateFile>, Error> {
    #[derive(Deserialize)]
    struct Label {
        version: u64,
    }
    let bytes = match fs::read(folder.join(STATE)) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read?,
    };
    let Label { version } = serde_json::from_slice(&bytes).map_err(|_| damaged(folder))?;
    if !(1..=VERSION).contains(&version) {
        return Err(unusable(
            folder,
            &format!("has version {version}, which a later release may read"),
        ));
    }
    let state: StateFile = serde_json::from_slice(&bytes).map_err(|_| damaged(folder))?;
    if state.log != log {
        return Err(unusable(folder, "is for another log"));
    }
    if state.issuer != scope.issuer {
        return Err(unusable(folder, "was made for another choice of issuer"));
    }
    Ok(Some(state))
}

fn damaged(folder: &Path) -> Error {
    unusable(folder, "is damaged")
}

fn unusable(folder: &Path, why: &str) -> Error {
    Error::Setup(format!(
        "the monitor's state in {} {why}; choose another folder",
        folder.display()
    ))
}
