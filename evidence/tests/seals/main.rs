//! Gold Seals, CertNode receipts and time anchors, on other people's data and under attack.

#![allow(clippy::unwrap_used, reason = "a test may panic")]

mod certnode;
mod goldseal;
mod ots;
#[path = "../../../tests/e2e/support/outside.rs"]
mod outside;
mod rfc3161;
mod tree;
mod tsa;

use std::path::Path;

use outside::{program, vectors};
use proptest::test_runner::{Config, RngSeed};
use serde_json::Value;
use tallylog_evidence::{Status, Verdict};

fn read(folder: &Path, name: &str) -> Vec<u8> {
    std::fs::read(folder.join(name)).expect(name)
}

fn read_json(folder: &Path, name: &str) -> Value {
    serde_json::from_slice(&read(folder, name)).expect(name)
}

fn bytes(value: &Value) -> Vec<u8> {
    value.to_string().into_bytes()
}

fn edited(value: &Value, edit: impl FnOnce(&mut Value)) -> Value {
    let mut value = value.clone();
    edit(&mut value);
    value
}

fn remove(value: &mut Value, name: &str) {
    value.as_object_mut().and_then(|members| members.shift_remove(name)).expect(name);
}

fn failed(verdict: &Verdict) -> Vec<&str> {
    let failed = verdict.checks().iter().filter(|check| check.status == Status::Failed);
    failed.map(|check| check.name.as_str()).collect()
}

fn layer<'a>(verdict: &'a Verdict, name: &str) -> (Status, &'a str) {
    let check = verdict.checks().iter().find(|check| check.name == name);
    let check = check.unwrap_or_else(|| panic!("no check {name} in {verdict:#?}"));
    (check.status, &check.detail)
}

#[track_caller]
fn assert_layer(verdict: &Verdict, name: &str, status: Status, words: &str) {
    let (found, detail) = layer(verdict, name);
    assert!(found == status && detail.contains(words), "{name} is {found:?}: {detail}");
}

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..Config::default() }
}
