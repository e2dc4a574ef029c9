//! A monitor's folder. One that is refused is left as it was. The log is never asked.
//!
//! An input is `state.json`, the journal of observations and what was reported, parted by zero bytes.

use std::fs;

use serde_json::Value;
use tallylog_client::audit::{Monitor, Options};
use tallylog_client::{Client, Endpoint};
use tallylog_scrapi::{Trust, sha256};
use tempfile::TempDir;

use super::{released, shown};

const FILES: [&str; 3] = ["state.json", "observations.jsonl", "told.jsonl"];

pub fn check(input: &[u8]) -> bool {
    let mut parts: Vec<_> = input.splitn(FILES.len(), |byte| *byte == 0).map(Vec::from).collect();
    // With the journal's checksum mended, changes reach the parser of observations.
    if let [state, journal, ..] = &mut parts[..]
        && let Ok(mut json) = serde_json::from_slice::<Value>(state)
        && let Some(checked) = json.get_mut("checked").and_then(Value::as_object_mut)
    {
        checked.insert("journal_bytes".into(), journal.len().into());
        checked.insert("journal_sha256".into(), hex::encode(sha256(journal)).into());
        *state = json.to_string().into();
    }
    let folder = TempDir::new().expect("a temporary folder");
    let files = || FILES.iter().map(|name| folder.path().join(name)).zip(&parts);
    files().for_each(|(path, bytes)| fs::write(path, bytes).expect("a writable folder"));

    let trust = Trust::parse(&released("backup/trust.json")).expect("a trust file");
    let client = Client::new(Endpoint::new("http://log.invalid").expect("a URL"), trust);
    let is_open = shown(Monitor::open(client, folder.path(), Options::default())).is_some();
    assert!(is_open || files().all(|(path, bytes)| fs::read(path).is_ok_and(|now| now == *bytes)));
    is_open
}

pub fn seeds() -> Vec<Vec<u8>> {
    let [state, journal] =
        [FILES[0], FILES[1]].map(|name| released(&format!("tallylog-monitor/{name}")));
    let current = String::from_utf8_lossy(&state).replace("\"version\":1", "\"version\":2");
    vec![[&state[..], &journal].join(&0), [current.as_bytes(), &journal, b""].join(&0)]
}
