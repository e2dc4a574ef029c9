//! A disk that fails when told to, and knows what a power cut would leave of each file.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::local::disk::{Disk, File, System};
use crate::tests::files;
use crate::tests::model::hash;

const SECTOR: usize = 512;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    /// The call fails and does nothing. After such a sync, Linux forgets what was to be written.
    NotStored(usize),
    /// The call does its work, but reports a failure.
    Stored(usize),
    /// The call does half of its work, and no later call does any.
    Crash(usize),
    /// No file grows past this length.
    Full(u64),
}

#[derive(Default)]
pub struct FaultyDisk(Mutex<Platter>);

#[derive(Default)]
struct Platter {
    fault: Option<Fault>,
    calls: usize,
    has_failed: bool,
    /// By inode, so that a file keeps its state when it is renamed.
    files: HashMap<u64, Stored>,
    synced_names: BTreeSet<PathBuf>,
    /// What a name stood for when its folder was last synced, if it was replaced or removed since.
    displaced: BTreeMap<PathBuf, Vec<u8>>,
}

#[derive(Default)]
struct Stored {
    synced: Vec<u8>,
    dirty: BTreeSet<usize>,
}

#[derive(PartialEq)]
enum Work {
    None,
    Half,
    All,
}

impl FaultyDisk {
    pub fn set(&self, fault: Option<Fault>) {
        let mut platter = self.0.lock();
        (platter.fault, platter.calls, platter.has_failed) = (fault, 0, false);
    }

    pub fn has_failed(&self) -> bool {
        self.0.lock().has_failed
    }

    /// Leaves in `dir` what was synced, and some of what was not: none if `seed` is even.
    pub fn cut_power(&self, dir: &Path, seed: usize) {
        let mut platter = self.0.lock();
        let mut tosses = (0..).map(|turn| seed % 2 == 1 && hash(format!("{seed} {turn}"))[0] < 150);
        let mut survives = || tosses.next().unwrap();
        for (path, shown) in files(dir) {
            if path.starts_with(dir.join("index/sled")) {
                // sled's writes do not pass through here, so its files are cut short or kept.
                if seed.is_multiple_of(3) {
                    fs::write(&path, &shown[..shown.len() * 2 / 3]).unwrap();
                }
            } else if !platter.synced_names.contains(&path) && !survives() {
                fs::remove_file(&path).unwrap();
            } else {
                let stored = platter.file(&path);
                stored.dirty.retain(|_| survives());
                let length = if survives() { shown.len() } else { stored.synced.len() };
                stored.store(&shown, length);
                fs::write(&path, &stored.synced).unwrap();
            }
        }
        for (path, bytes) in std::mem::take(&mut platter.displaced) {
            if !survives() && path.parent().is_some_and(Path::exists) {
                fs::remove_file(&path).ok();
                fs::write(&path, &bytes).unwrap();
                *platter.file(&path) = Stored { synced: bytes, dirty: BTreeSet::new() };
            }
        }
    }

    /// Takes all that is in `dir` to be on the disk.
    pub fn adopt(&self, dir: &Path) {
        let mut platter = self.0.lock();
        for (path, synced) in files(dir) {
            *platter.file(&path) = Stored { synced, dirty: BTreeSet::new() };
            platter.synced_names.insert(path);
        }
    }

    fn call(&self, work: impl FnOnce(&mut Platter, Work) -> io::Result<()>) -> io::Result<()> {
        let mut platter = self.0.lock();
        let call = platter.calls;
        platter.calls += 1;
        let (amount, fails) = match platter.fault {
            Some(Fault::NotStored(at)) if at == call => (Work::None, true),
            Some(Fault::Stored(at)) if at == call => (Work::All, true),
            Some(Fault::Crash(at)) if at == call => (Work::Half, true),
            Some(Fault::Crash(at)) if at < call => return Err(io::Error::other("injected")),
            _ => (Work::All, false),
        };
        let result = work(&mut platter, amount);
        let result = if fails { Err(io::Error::other("injected")) } else { result };
        result.inspect_err(|_| platter.has_failed = true)
    }
}

impl Platter {
    fn displace(&mut self, path: &Path) {
        if self.synced_names.contains(path) && path.exists() {
            let synced = self.file(path).synced.clone();
            self.displaced.entry(path.to_owned()).or_insert(synced);
        }
    }

    fn file(&mut self, path: &Path) -> &mut Stored {
        let found = path.metadata().unwrap();
        let stored = self.files.entry(found.ino()).or_default();
        if found.len() == 0 {
            // A new file, which may have the inode of a deleted one.
            *stored = Stored::default();
        }
        stored
    }
}

impl Stored {
    fn store(&mut self, shown: &[u8], length: usize) {
        self.synced.resize(length, 0);
        for sector in std::mem::take(&mut self.dirty) {
            let end = length.min(shown.len()).min((sector + 1) * SECTOR);
            let start = end.min(sector * SECTOR);
            self.synced[start..end].copy_from_slice(&shown[start..end]);
        }
    }
}

impl Disk for FaultyDisk {
    fn write(&self, file: &File, position: u64, bytes: &[u8]) -> io::Result<()> {
        self.call(|platter, work| {
            let length = match (work, platter.fault) {
                (Work::None, _) => 0,
                (Work::Half, _) => bytes.iter().rposition(|byte| *byte != 0).unwrap_or(0) / 2,
                (_, Some(Fault::Full(most))) => {
                    bytes.len().min(most.saturating_sub(position) as usize)
                }
                _ => bytes.len(),
            };
            let start = position as usize;
            platter
                .file(file.path())
                .dirty
                .extend(start / SECTOR..(start + length).div_ceil(SECTOR));
            System.write(file, position, &bytes[..length])?;
            if length == bytes.len() { Ok(()) } else { Err(ErrorKind::StorageFull.into()) }
        })
    }

    fn truncate(&self, file: &File, length: u64) -> io::Result<()> {
        self.call(|platter, work| {
            if work != Work::All {
                return Ok(());
            }
            platter.file(file.path()).dirty.insert(length as usize / SECTOR);
            System.truncate(file, length)
        })
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        self.call(|platter, work| {
            let (stored, shown) = (platter.file(file.path()), fs::read(file.path())?);
            match work {
                Work::None => stored.dirty.clear(),
                Work::Half => {}
                Work::All => stored.store(&shown, shown.len()),
            }
            Ok(())
        })
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        self.call(|platter, work| {
            if work == Work::All {
                platter.synced_names.retain(|name| name.parent() != Some(path));
                platter.synced_names.extend(fs::read_dir(path)?.flatten().map(|file| file.path()));
                platter.displaced.retain(|name, _| name.parent() != Some(path));
            }
            Ok(())
        })
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.call(|platter, work| {
            platter.displace(to);
            if work == Work::None { Ok(()) } else { System.rename(from, to) }
        })
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.call(|_, work| if work == Work::None { Ok(()) } else { System.link(from, to) })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.call(|platter, work| {
            platter.displace(path);
            if work == Work::None { Ok(()) } else { System.remove(path) }
        })
    }
}
