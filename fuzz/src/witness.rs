//! A witness's state for one log. It never takes a changed checkpoint for one that it cosigned.
//!
//! An input is the log's state file, and after a zero byte its fork proof.

use std::fs;

use tallylog_scrapi::sha256;
use tallylog_witness::{Config, KeySource, Witness};
use tempfile::TempDir;

use super::{json, released, repository, shown};

fn state_file() -> String {
    format!("logs/{}.json", hex::encode(sha256(b"log.example/release")))
}

pub fn check(input: &[u8]) -> bool {
    let folder = TempDir::new().expect("a temporary folder");
    let write = |name: &str, bytes: &[u8]| {
        let path = folder.path().join(name);
        path.parent().map(fs::create_dir_all);
        fs::write(path, bytes).expect("a writable folder");
    };
    for name in ["witness.json", "witness-key.pem"] {
        write(name, &released(&format!("tallylog-witness/{name}")));
    }
    write("trust.json", &released("backup/trust.json"));
    let parts: Vec<_> = input.splitn(2, |byte| *byte == 0).collect();
    for (name, bytes) in [state_file(), state_file().replace("logs", "forks")].iter().zip(&parts) {
        write(name, bytes);
    }

    let keys = KeySource::file(folder.path().join("trust.json"));
    if shown(Witness::open(Config::new(folder.path()).log(keys))).is_none() {
        return false;
    }
    let signed_text = |state: &[u8]| {
        Some(json(state)?.get("cosigned")?.as_str()?.split_once("\n\n")?.0.to_owned())
    };
    assert!(signed_text(parts[0]).is_none_or(|text| Some(text) == signed_text(&seeds()[0])));
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let state = released(&format!("tallylog-witness/{}", state_file()));
    let proof = fs::read(repository().join("tests/fixtures/witness-v1/fork-proof.json"));
    let mut fuller = json(&state).expect("a state file");
    fuller["pending"] = serde_json::json!([{ "checkpoint": fuller["cosigned"] }]);
    fuller["trust"] = String::from_utf8_lossy(&released("backup/trust.json")).into();
    vec![state, [fuller.to_string().into_bytes(), proof.expect("a fixture")].join(&0)]
}
