//! Checkpoints, tiles, witnesses and forks.

mod compare;
mod cosigning;
mod interop;
mod peer;
mod split_view;
mod tiles;

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use tallylog_scrapi::Statement;
use tallylog_scrapi::c2sp::{Checkpoint, WitnessKey, witness_path};
use tempfile::TempDir;

use crate::support::{Log, Process, Reply, Run, TRIAL, attempt, http, tallylog, wait_for};

const ORIGIN: &str = "log.example/gossip";

/// A real `tallylog witness`.
struct Peer {
    process: Process,
    url: String,
    dir: TempDir,
    args: Vec<String>,
}

impl Peer {
    fn start(args: &[&str]) -> Self {
        Self::start_in(TempDir::new().unwrap(), args)
    }

    fn start_in(dir: TempDir, args: &[&str]) -> Self {
        let args: Vec<_> = args.iter().map(ToString::to_string).collect();
        let (process, url) = Self::spawn(&dir, &args, "127.0.0.1:0");
        Self { process, url, dir, args }
    }

    fn following(log: &Log, more: &[&str]) -> Self {
        let follow = format!("{}={}", log.url, log.data().trust_file().display());
        Self::start(&[&["--follow", &follow], more].concat())
    }

    /// It cosigns for the log that will be started in `dir`.
    fn awaiting(dir: &TempDir) -> Self {
        Self::start(&["--log", dir.path().join("tallylog-data/trust.json").to_str().unwrap()])
    }

    fn spawn(dir: &TempDir, args: &[String], listen: &str) -> (Process, String) {
        let mut command = tallylog(["witness", "--interval", "200ms", "--listen", listen]);
        let mut process = command.args(args).current_dir(dir).start();
        let url = process.listening().unwrap();
        (process, url)
    }

    fn crash_and_restart(&mut self) {
        self.process.kill();
        (self.process, self.url) = Self::spawn(&self.dir, &self.args, "127.0.0.1:0");
    }

    fn key_file(&self) -> PathBuf {
        self.dir.path().join("tallylog-witness/witness.vkey")
    }

    fn key(&self) -> WitnessKey {
        WitnessKey::parse(&fs::read(self.key_file()).unwrap()).unwrap()
    }

    /// The value of `serve --witness`.
    fn named(&self) -> String {
        format!("{}={}", self.url, self.key())
    }

    fn get(&self, path: &str) -> Reply {
        Reply::to(http().get(format!("{}/{path}", self.url)))
    }

    fn post(&self, path: &str, body: impl Into<Vec<u8>>) -> Reply {
        Reply::to(http().post(format!("{}/{path}", self.url)).body(body.into()))
    }

    fn report(&self) -> Value {
        self.get("status").is(200).json()["logs"][0].clone()
    }

    #[track_caller]
    fn reaches(&self, member: &str, value: impl Into<Value>) {
        let value = value.into();
        wait_for(&format!("{member} {value}"), || (self.report()[member] == value).then_some(()));
    }

    fn proof(&self) -> Vec<u8> {
        self.reaches("status", "forked");
        self.get(&witness_path(ORIGIN, "fork-proof")).is(200).body
    }
}

/// Starts the log in `dir`, asking these witnesses often.
fn serve(dir: TempDir, witnesses: &[String]) -> Log {
    fs::write(dir.path().join("tallylog.toml"), "witnessing.interval_milliseconds = 100").unwrap();
    let mut args = vec!["--origin", ORIGIN, "--config", "tallylog.toml"];
    args.extend(witnesses.iter().flat_map(|witness| ["--witness", witness]));
    Log::start_in(dir, &args).unwrap()
}

fn new_log() -> Log {
    serve(TempDir::new().unwrap(), &[])
}

/// Registers new entries until the log has `size`.
fn grow(log: &Log, size: u64) -> Vec<Statement> {
    let key = log.trial_key().randomized();
    let new: Vec<_> = (log.size()..size).map(|_| attempt(TRIAL).sign(&key).unwrap()).collect();
    log.register_all(&new).into_iter().map(|entry| entry.statement).collect()
}

fn checkpoint(log: &Log, path: &str) -> Checkpoint {
    Checkpoint::parse(&log.get(path).is(200).body).unwrap()
}

/// Waits until `/checkpoint` carries the cosignature of `witness`.
#[track_caller]
fn cosigned_by(log: &Log, witness: &WitnessKey) -> Checkpoint {
    wait_for("a cosignature", || {
        Some(checkpoint(log, "/checkpoint")).filter(|c| c.cosigned_at(witness).unwrap().is_some())
    })
}

/// A folder with a copy of the log's data, as a backup would have it.
fn copy_of(log: &mut Log) -> TempDir {
    let dir = TempDir::new().unwrap();
    log.process.stop();
    copy(log.dir.path(), dir.path());
    log.restart();
    dir
}

/// One log that runs twice, with two entries in common.
fn twins() -> (Log, Log) {
    let mut log = new_log();
    grow(&log, 2);
    let twin = serve(copy_of(&mut log), &[]);
    (log, twin)
}

fn copy(from: &Path, to: &Path) {
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            fs::create_dir(&target).unwrap();
            copy(&entry.path(), &target);
        } else {
            fs::copy(entry.path(), target).unwrap();
        }
    }
}
