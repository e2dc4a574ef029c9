//! Durability, backups and PostgreSQL.

mod archive;
pub mod cluster;
mod durability;
mod fixture;
mod postgres;
mod privacy;
mod release;
mod repair;
mod restore;
mod s3;
mod traffic;
mod trees;

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use self::cluster::Cluster;
use crate::support::{Log, skip};

pub fn cluster() -> Option<Cluster> {
    Cluster::start().or_else(|| skip("PostgreSQL"))
}

fn journal(log: &Log) -> PathBuf {
    log.data().store().join("journal")
}

/// Flips a bit where `bytes` are in the journal.
fn damage(log: &Log, bytes: &[u8]) {
    let mut file = fs::read(journal(log)).unwrap();
    let at = file.windows(bytes.len()).position(|found| found == bytes).unwrap();
    file[at + bytes.len() - 1] ^= 4;
    fs::write(journal(log), file).unwrap();
}

/// A working directory with a copy of the data folder `data`.
pub fn with_copy_of(data: &Path) -> TempDir {
    fn copy(from: &Path, to: &Path) {
        fs::create_dir(to).unwrap();
        for name in fs::read_dir(from).unwrap().map(|file| file.unwrap().file_name()) {
            if from.join(&name).is_dir() {
                copy(&from.join(&name), &to.join(&name));
            } else {
                tallylog_server::write_file(
                    &to.join(&name),
                    &fs::read(from.join(&name)).unwrap(),
                    true,
                )
                .unwrap();
            }
        }
    }
    let dir = TempDir::new().unwrap();
    copy(data, &dir.path().join("tallylog-data"));
    dir
}
