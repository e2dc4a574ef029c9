//! Gold Seals, CertNode receipts and time stamps.

mod bitcoin;
mod certnode;
mod goldseal;
mod stamped_heads;
#[path = "../../../evidence/tests/seals/tsa.rs"]
mod tsa;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use axum::routing::post;
use serde_json::Value;
use tallylog_scrapi::{Algorithm, Signer, SigningKey};
use tempfile::TempDir;

use crate::support::{Mock, Ran, Run, program, tallylog};

/// A user's folder.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// Runs the binary with the words of `line`.
    fn run(&self, line: &str) -> Ran {
        tallylog(line.split(' ')).current_dir(&self.0).run()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    fn copy(&self, from: &Path, name: &str) {
        fs::copy(from, self.path(name)).unwrap();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    fn json(&self, name: &str) -> Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    fn edit(&self, from: &str, to: &str, edit: impl FnOnce(&mut Value)) {
        let mut value = self.json(from);
        edit(&mut value);
        self.write(to, value.to_string());
    }

    /// Writes `key.pem`.
    fn with_key(self, key: &SigningKey) -> Self {
        self.write("key.pem", key.to_pem().unwrap());
        self
    }

    fn with_new_key(self, algorithm: Algorithm) -> Self {
        self.with_key(&SigningKey::generate(algorithm).unwrap())
    }

    fn pubkey(&self) -> String {
        let key = SigningKey::from_pem(&self.read("key.pem")).unwrap();
        hex::encode(key.public_key().as_ed25519().unwrap())
    }

    /// Asserts that `verify` says the same of `name` however it was saved. A bare ledger is unsigned.
    fn verifies_however_saved(&self, name: &str, flags: &str) {
        let code = if name.ends_with(".jsonl") { 3 } else { 0 };
        let clean = self.run(&format!("verify {name} --json {flags}")).exits(code).json();
        let text = format!(
            "\u{feff}{}\r\n",
            String::from_utf8(self.read(name)).unwrap().replace('\n', "\r\n")
        );
        let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for saved in [text.into_bytes(), little, big] {
            self.write("saved", saved);
            assert_eq!(self.run(&format!("verify saved --json {flags}")).exits(code).json(), clean);
        }
    }
}

/// `openssl ts` behind a URL, and the file of its root.
pub fn authority() -> Option<(Mock, PathBuf)> {
    let tsa = tsa::Tsa::new()?;
    let root = tsa.0.path().join("root.pem");
    let tsa = Arc::new(Mutex::new(tsa));
    let reply = post(async move |query: Bytes| tsa.lock().unwrap().reply(&query));
    Some((Mock::serve(axum::Router::new().route("/", reply)), root))
}

/// The status of the first check with this name.
#[track_caller]
fn status<'a>(verdict: &'a Value, name: &str) -> &'a str {
    let check = verdict["checks"].as_array().unwrap().iter().find(|check| check["name"] == name);
    check.unwrap_or_else(|| panic!("no {name} in {verdict:#}"))["status"].as_str().unwrap()
}
