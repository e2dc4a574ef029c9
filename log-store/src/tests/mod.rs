//! The tests are inside the crate because some reach the disk through a private seam.

#[path = "../../../tests/e2e/store/cluster.rs"]
mod cluster;
mod connecting;
mod contract;
mod copies;
pub(crate) mod model;
#[path = "../../../tests/e2e/support/outside.rs"]
mod outside;
mod postgres;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use self::cluster::Cluster;
use crate::{Error, Location, Report};

fn cluster() -> Option<Cluster> {
    Cluster::start().or_else(|| outside::skip("PostgreSQL"))
}

/// Asserts a failure whose message has `text`.
#[track_caller]
pub fn fails<T>(result: Result<T, Error>, text: &str) -> Error {
    let Err(error) = result else { panic!("no failure, where {text:?} was due") };
    assert!(error.to_string().contains(text), "no {text:?} in: {error}");
    error
}

pub fn checked(location: Location) -> Report {
    crate::check(location, &mut |_, _| Ok(())).unwrap()
}

#[track_caller]
pub fn wait_until(mut done: impl FnMut() -> bool) {
    let (started, mut pause) = (Instant::now(), Duration::from_micros(200));
    while !done() {
        assert!(started.elapsed() < Duration::from_secs(90), "gave up waiting");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(50));
    }
}

/// Every file under `dir`, with its contents.
pub fn files(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = BTreeMap::new();
    for path in fs::read_dir(dir).into_iter().flatten().map(|file| file.unwrap().path()) {
        if path.is_dir() {
            found.extend(files(&path));
        } else {
            found.insert(path.clone(), fs::read(path).unwrap());
        }
    }
    found
}

pub fn flip(path: &Path, at: usize) {
    let mut bytes = fs::read(path).unwrap();
    bytes[at] ^= 1 << (at % 8);
    fs::write(path, bytes).unwrap();
}

/// Where `text` first is in a file.
pub fn offset(path: &Path, text: &str) -> usize {
    fs::read(path).unwrap().windows(text.len()).position(|at| at == text.as_bytes()).unwrap()
}
