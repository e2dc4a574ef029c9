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
use tallylog_evidence::audit::{Finding, Observation};
use tallylog_merkle::{Frontier, leaf_hash};
use tallylog_scrapi::issuers::IssuerTrees;
use tallylog_scrapi::{Hash, Policy, SignedHead, Trust};

use super::told::Told;
use crate::audit::options::Options;
use crate::audit::recompute::Filed;
use crate::{Error, file};

const VERSION: u64 = 2;
const STATE: &str = "state.json";
const JOURNAL: &str = "observations.jsonl";
/// What the trees need of each checked entry. It has no checksum, since it must lead to their roots.
const LEAVES: &str = "leaves.bin";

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
    /// If so, the entries and the frontier are those of the issuer's own tree.
    #[serde(default)]
    scoped: bool,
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
    #[serde(default)]
    trees: Trees,
}

/// What is known of the issuers' trees at the last checked entry.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Trees {
    /// The size of the log then.
    pub size: u64,
    /// In hex, if every entry and its time were seen.
    pub root: Option<String>,
    /// For a scoped monitor, the indexes of the changes to its issuer's policy.
    pub changes: Vec<u64>,
}

impl Saved {
    pub fn open(
        folder: &Path,
        trust: &Trust,
        options: &Options,
        mut replay: impl FnMut(Observation),
    ) -> Result<Self, Error> {
        let log = trust.log_keys().map(|keys| keys.checkpoint_key().to_owned()).unwrap_or_default();
        // Nothing is touched in a folder that is not this monitor's.
        read_state(folder, &log, options)?;
        fs::create_dir_all(folder)?;
        let journal = file::open_journal(&folder.join(JOURNAL))?;
        journal.try_lock().map_err(|_| unusable(folder, "is in use by another monitor"))?;
        let found = read_state(folder, &log, options)?;
        if found.is_none() && journal.metadata()?.len() > 0 {
            return Err(unusable(folder, "has lost its state.json"));
        }
        let is_current = found.as_ref().is_some_and(|state| state.version == VERSION);
        let new = || StateFile {
            log,
            issuer: options.scope.issuer.clone(),
            scoped: options.scoped,
            ..StateFile::default()
        };
        let mut state = StateFile { version: VERSION, ..found.unwrap_or_else(new) };
        let mut hash = read_journal(&journal, &state.checked, folder, |line| {
            if is_current {
                replay(serde_json::from_slice(line).ok()?);
            }
            Some(())
        })?;
        let told = if is_current {
            Told::open(folder)?.ok_or_else(|| damaged(folder))?
        } else {
            (state.checked, hash) = (Checked::default(), Sha256::new());
            Told::unsaved(folder, std::mem::take(&mut state.told))
        };
        Ok(Self { folder: folder.to_owned(), journal, hash, state, told })
    }

    /// Gives `take` each checked entry again.
    pub fn replay(&self, mut take: impl FnMut(Observation)) -> Result<(), Error> {
        let read = |line: &[u8]| serde_json::from_slice(line).ok().map(&mut take);
        read_journal(&self.journal, &self.state.checked, &self.folder, read).map(drop)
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
        let mut filed = self.filed(start)?;
        let mut root_at = |size| {
            while tree.size() < size {
                tree.push(leaf_hash(&filed.next()?.digest));
            }
            Some(tree.root())
        };
        let root = root_at(size)?;
        (root_at(checked.size())? == checked.root()).then_some(root)
    }

    pub fn trees(&self) -> &Trees {
        &self.state.checked.trees
    }

    /// The issuers' trees at the last checked entry; `None` if they were not kept, or are damaged.
    pub fn issuer_trees(&self, policy: &Policy) -> Option<IssuerTrees> {
        let (mut trees, size) = (IssuerTrees::new(policy.origin()), self.state.checked.entries);
        if size == 0 {
            return Some(trees);
        }
        let root = self.trees().root.as_ref()?;
        for (index, filed) in (0..size).zip(self.filed(0)?) {
            filed.add_to(&mut trees, index, policy).ok()?;
        }
        (hex::encode(trees.root()) == *root).then_some(trees)
    }

    fn filed(&self, start: u64) -> Option<impl Iterator<Item = Filed> + use<>> {
        let mut file = BufReader::new(File::open(self.folder.join(LEAVES)).ok()?);
        file.seek(SeekFrom::Start(start * Filed::BYTES as u64)).ok()?;
        let mut bytes = [0; Filed::BYTES];
        Some(std::iter::from_fn(move || {
            file.read_exact(&mut bytes).ok().map(|()| Filed::from_bytes(&bytes))
        }))
    }

    pub fn append(
        &mut self,
        observations: &[Observation],
        filed: &[Filed],
        frontier: &Frontier,
        trees: Trees,
    ) -> Result<(), Error> {
        if observations.is_empty() && trees == *self.trees() {
            return Ok(());
        }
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
        if !filed.is_empty() {
            let known = self.state.checked.entries * Filed::BYTES as u64;
            let bytes: Vec<u8> = filed.iter().flat_map(|one| one.to_bytes()).collect();
            file::write_tail(&file::open_journal(&self.folder.join(LEAVES))?, known, &bytes)?;
        }
        let hash = self.hash.clone().chain_update(&lines);
        let checked = Checked {
            entries: frontier.size(),
            frontier: frontier.hashes().concat(),
            journal_bytes: start + lines.len() as u64,
            journal_sha256: hash.clone().finalize().into(),
            trees,
        };
        self.update(|state| state.checked = checked)?;
        self.hash = hash;
        Ok(())
    }

    /// The gateway keys that were known to be revoked when the entries were checked.
    pub fn revoked_gateways(&self) -> &[String] {
        &self.state.revoked_gateways
    }

    /// Forgets the checked entries.
    pub fn restart(&mut self, revoked_gateways: Vec<String>) -> Result<(), Error> {
        self.update(|state| {
            (state.revoked_gateways, state.checked) = (revoked_gateways, Checked::default());
        })?;
        self.hash = Sha256::new();
        Ok(())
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

/// Gives `take` each line that counts, and returns their hash.
fn read_journal(
    mut journal: &File,
    checked: &Checked,
    folder: &Path,
    mut take: impl FnMut(&[u8]) -> Option<()>,
) -> Result<Sha256, Error> {
    journal.rewind()?;
    let mut lines = BufReader::new(journal.take(checked.journal_bytes));
    let (mut hash, mut line) = (Sha256::new(), Vec::new());
    while lines.read_until(b'\n', &mut line)? > 0 {
        hash.update(&line);
        take(&line).ok_or_else(|| damaged(folder))?;
        line.clear();
    }
    if checked.journal_bytes > 0 && checked.journal_sha256 != *hash.clone().finalize() {
        return Err(damaged(folder));
    }
    Ok(hash)
}

fn read_state(folder: &Path, log: &str, options: &Options) -> Result<Option<StateFile>, Error> {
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
    if state.issuer != options.scope.issuer || state.scoped != options.scoped {
        return Err(unusable(folder, "was made for another choice of issuer or of --scoped"));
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
