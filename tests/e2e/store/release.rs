//! Carrying on from what the released binary left on disk.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;
use tallylog_scrapi::c2sp::{Checkpoint, WitnessKey, witness_path};
use tempfile::TempDir;

use super::{cluster, with_copy_of};
use crate::support::{Log, Reply, Run, http, repository, tallylog, wait_for};

const SETTINGS: [&str; 2] = ["--config", "tallylog.toml"];
const ROOT: &str = "335e22496c9f58b0b17c20daa787d33bd230dbd72d4bb413c416a08b3c9fd0d3";

fn fixture(name: &str) -> PathBuf {
    repository().join("tests/fixtures/release-1.0").join(name)
}

/// A working directory with all the fixture's files.
fn unpacked() -> TempDir {
    let dir = with_copy_of(&fixture(""));
    let copy = dir.path().join("all");
    fs::rename(dir.path().join("tallylog-data"), &copy).unwrap();
    for name in fs::read_dir(&copy).unwrap().map(|file| file.unwrap().file_name()) {
        fs::rename(copy.join(&name), dir.path().join(name)).unwrap();
    }
    dir
}

fn restored() -> TempDir {
    let dir = unpacked();
    tallylog(["restore", "backup", "--last-head", "last.head"]).current_dir(&dir).run().ok();
    dir
}

/// The log has its nine entries under its settings, and one attempt has no outcome.
fn is_whole(log: &Log) {
    let report = log.cli(&["audit", "--grace", "0s", "--json"]).exits(1).json();
    assert_eq!((&report["head"]["root"], &report["counts"]["ATTEMPT"]), (&ROOT.into(), &4.into()));
    assert_eq!(report["findings"][0]["entries"][0], 8);
    log.get("/statements").is(401);
    log.post("/entries", "application/cose", vec![0; 65537]).refuses(413, "65536");
}

#[test]
fn a_backup_is_checked_served_and_restored() {
    let dir = unpacked();
    fs::rename(dir.path().join("backup"), dir.path().join("tallylog-data")).unwrap();
    let frozen = Log::start_in(dir, &SETTINGS).unwrap();
    frozen.cli(&["check"]).ok();
    is_whole(&frozen);
    frozen.get("/healthz").refuses(503, "backup");

    let log = Log::start_in(restored(), &SETTINGS).unwrap();
    is_whole(&log);
    log.cli(&["register", "late-outcome.json"]).ok().says("entry 9");
}

#[test]
fn a_dump_is_checked_and_grows() {
    let Some(cluster) = cluster() else { return };
    let (url, dir) = (cluster.database("log"), unpacked());
    cluster.sql("log", &fs::read_to_string(fixture("postgresql.sql")).unwrap());
    fs::remove_dir_all(dir.path().join("backup/store")).unwrap();
    fs::rename(dir.path().join("backup"), dir.path().join("tallylog-data")).unwrap();
    let log = Log::start_in(dir, &[&SETTINGS[..], &["--store", &url]].concat()).unwrap();
    log.cli(&["check", "--store", &url]).ok();
    is_whole(&log);
    log.cli(&["register", "late-outcome.json"]).ok().says("entry 9");
}

#[test]
fn a_monitor_remembers_what_it_reported() {
    let log = Log::start_in(restored(), &SETTINGS).unwrap();
    let look = || log.cli(&["monitor", "--once", "--grace", "0s", "--json"]);
    assert_eq!(look().exits(1).stdout, "");
    log.cli(&["register", "late-outcome.json"]).ok();
    let change: Value = look().ok().json();
    assert_eq!((&change["status"], &change["entries"][0]), (&"resolved".into(), &8.into()));
}

#[test]
fn a_witness_cosigns_on_from_its_last_checkpoint() {
    let dir = restored();
    // Git keeps no empty folder.
    fs::create_dir_all(dir.path().join("tallylog-witness/forks")).unwrap();
    let mut witness = tallylog(["witness", "--listen=127.0.0.1:0", "--log=backup/trust.json"]);
    let mut witness = witness.current_dir(&dir).start();
    let url = witness.listening().unwrap();
    let key = WitnessKey::parse(&fs::read(fixture("tallylog-witness/witness.vkey")).unwrap());
    let cosigned = || {
        let path = witness_path("log.example/release", "checkpoint");
        let note = Reply::to(http().get(format!("{url}/{path}"))).is(200).body;
        let note = Checkpoint::parse(&note).unwrap();
        note.cosigned_at(key.as_ref().unwrap()).unwrap().map(|_| note.size())
    };
    assert_eq!(cosigned(), Some(9));

    let named = format!("{url}=tallylog-witness/witness.vkey");
    let log = Log::start_in(dir, &[&SETTINGS[..], &["--witness", &named]].concat()).unwrap();
    log.cli(&["register", "late-outcome.json"]).ok();
    wait_for("the next cosignature", || (cosigned() == Some(10)).then_some(()));
}

#[test]
fn every_other_setting_is_still_read() {
    let text = fs::read_to_string(fixture("other-settings.toml")).unwrap();
    let config: tallylog_server::Config = toml::from_str(&text).unwrap();
    assert!([config.store, config.public_url, config.receipt_key].iter().all(Option::is_some));
    assert_eq!(config.tls.unwrap().key, PathBuf::from("absent-key.pem"));
    assert_eq!((config.witnessing.witnesses.len(), config.anchoring.tsa.len()), (1, 1));
    assert_eq!(config.anchoring.interval_seconds, 3600);
}
