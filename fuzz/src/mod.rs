//! What the fuzz targets check, and the seeds that they start from.
//!
//! This is the fuzz crate's library and also a module of the end-to-end tests, which run each seed.

mod certificates;
mod certnode;
mod cose;
mod events;
mod journal;
mod keys;
mod log;
mod monitor;
mod notes;
mod packs;
mod pkcs11;
mod policy;
mod requests;
mod rows;
mod seals;
mod settings;
mod small;
mod stamps;
mod witness;

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};

use tallylog_evidence::{Outcome, Verdict};

/// A group of parsers.
pub struct Target {
    /// The name that `cargo fuzz run` takes.
    pub name: &'static str,
    /// Panics on a fault. Returns whether the input got as far as a good one does.
    pub check: fn(&[u8]) -> bool,
    /// Inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

macro_rules! targets {
    ($($name:ident),+) => {
        &[$(Target { name: stringify!($name), check: $name::check, seeds: $name::seeds }),+]
    };
}

/// Every target.
pub const TARGETS: &[Target] = targets![
    certificates,
    certnode,
    cose,
    events,
    journal,
    keys,
    monitor,
    notes,
    packs,
    pkcs11,
    policy,
    requests,
    rows,
    seals,
    settings,
    small,
    stamps,
    witness
];

fn repository() -> &'static Path {
    let mut folders = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors();
    folders.find(|folder| folder.join("fuzz/src").is_dir()).expect("a checkout")
}

/// A file that the released binary wrote.
fn released(name: &str) -> Vec<u8> {
    fs::read(repository().join("tests/fixtures/release-1.0").join(name)).expect("a fixture")
}

/// The files under `../shared/vectors/FOLDER` whose names end so; none if the folder is absent.
fn vectors(folder: &str, end: &str) -> Vec<Vec<u8>> {
    let paths = files(&repository().join("../shared/vectors").join(folder));
    let named = paths.iter().filter(|path| path.to_string_lossy().ends_with(end));
    named.map(|path| fs::read(path).expect("a readable vector")).collect()
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut found: Vec<_> =
        paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect();
    found.sort();
    found
}

/// `Result::ok`, after writing the message, since that quotes the input too.
fn shown<T>(result: Result<T, impl Display>) -> Option<T> {
    result.map_err(|error| assert_ne!(error.to_string(), "")).ok()
}

fn is_valid(verdict: &Verdict) -> bool {
    let is_valid = verdict.outcome() == Outcome::Valid;
    assert_eq!(serde_json::json!(verdict)["valid"], is_valid);
    is_valid
}

/// The input as JSON, by a reader that shares only the text decoding with the parsers.
fn json(input: &[u8]) -> Option<serde_json::Value> {
    serde_json::from_str(&tallylog_scrapi::text::decode(input).ok()?).ok()
}
