//! The newest head that this data folder's server gave out, kept outside the store.
//!
//! A store that was put back to an earlier state is sound in itself, so only something else can
//! show what it lacks. The file is one line, written over in place before each head is released and
//! synced once a second.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use hex::FromHex;
use parking_lot::Mutex;
use tallylog_scrapi::{Hash, sha256};

use super::View;
use crate::Error;

pub(super) struct NewestHead {
    file: File,
    path: PathBuf,
    /// What the file held when it was opened.
    found: String,
    /// The largest size that was written.
    size: Mutex<u64>,
    is_unsynced: AtomicBool,
}

impl NewestHead {
    /// Servers may share the folder, so this must come before the store is read.
    pub fn open(folder: &Path) -> Result<Self, Error> {
        let path = folder.join("newest-head");
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).truncate(false).open(&path);
        let file = file.map_err(Error::file(&path))?;
        let mut bytes = [0; 128];
        let length = file.read_at(&mut bytes, 0).map_err(Error::file(&path))?;
        let found = String::from_utf8_lossy(&bytes[..length]).into_owned();
        Ok(Self { file, path, found, size: Mutex::new(0), is_unsynced: false.into() })
    }

    /// The size and root that the file held, if they are whole and of `view`'s log.
    pub fn remembered(&self, view: &View) -> Option<(u64, Hash)> {
        let parse = || {
            let mut words = self.found.split(' ');
            let (size, root) = (words.next()?.parse().ok()?, Hash::from_hex(words.next()?).ok()?);
            self.found.starts_with(&line(size, &root, view)).then_some((size, root))
        };
        let head = parse();
        if head.is_none() && !self.found.is_empty() {
            tracing::warn!("{} is damaged or another log's, and is made anew", self.path.display());
        }
        head
    }

    pub fn record(&self, view: &View) {
        let mut size = self.size.lock();
        if view.size() > *size {
            *size = view.size();
            let line = line(*size, &view.head.claims().root, view);
            self.report(self.file.write_all_at(line.as_bytes(), 0));
            self.is_unsynced.store(true, Ordering::SeqCst);
        }
    }

    pub fn sync(&self) {
        if self.is_unsynced.swap(false, Ordering::SeqCst) {
            self.report(self.file.sync_data());
        }
    }

    /// The store has the head, so a failure here costs only the second line of defence.
    fn report(&self, result: io::Result<()>) {
        if let Err(error) = result {
            tracing::warn!(%error, "cannot write {}", self.path.display());
        }
    }
}

impl Drop for NewestHead {
    fn drop(&mut self) {
        self.sync();
    }
}

/// All lines have one length. The checksum also ties the line to one log.
fn line(size: u64, root: &Hash, view: &View) -> String {
    let head = format!("{size:020} {}", hex::encode(root));
    let log = view.rules.policy.log_keys().checkpoint_key();
    format!("{head} {}\n", hex::encode(&sha256([&head, log].concat().as_bytes())[..8]))
}
