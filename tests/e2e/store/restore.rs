//! The three cases under "Restoring" in docs/storage.md, step by step.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use tallylog_scrapi::media_type;

use super::traffic::Promises;
use super::{damage, journal, with_copy_of};
use crate::support::{Log, TRIAL, pair};

#[test]
fn damage_that_a_backup_covers_is_mended_without_loss() {
    let (mut log, promises) = (Log::start(), Promises::default());
    let early = promises.add(&log, 3);
    let traffic = promises.under_load(&[&log]);
    traffic.during(|| {
        traffic.flows_through(&[0]);
        let acknowledged =
            promises.0.lock().unwrap().iter().map(|entry| entry.inclusion.size).max();
        let copied = log.cli(&["backup", "--out", "monday", "--json"]).ok().json();
        assert!(copied["head"]["size"].as_u64() >= acknowledged);
        traffic.flows_through(&[0]);
    });
    log.cli(&["check", "--data", "monday"]).ok();
    log.cli(&["restore", "monday"]).exits(2).says("in use");
    log.process.stop();
    damage(&log, early[2].logged());

    log.cli(&["check"]).exits(1);
    log.cli(&["restore", "monday"]).ok();
    log.cli(&["check"]).ok();
    log.restart();
    promises.add(&log, 1);
    promises.are_kept_by(&log);
}

#[test]
fn a_final_backup_is_restored_with_the_last_head() {
    let (mut log, promises) = (Log::start(), Promises::default());
    log.cli(&["backup", "--out", "stale"]).ok();
    promises.add(&log, 3);
    log.write("last.head", log.get("/sth").is(200).body);
    log.process.stop();
    log.cli(&["backup", "--out", "final"]).ok();
    fs::remove_dir_all(log.data().path()).unwrap();

    log.cli(&["restore", "final"]).exits(2).says("--last-head");
    log.cli(&["restore", "stale", "--last-head", "last.head"]).exits(1).says("would be a fork");
    let other = Log::start();
    log.write("other.head", other.get("/sth").body);
    log.cli(&["restore", "final", "--last-head", "other.head"]).exits(2).says("trust file is for");
    other.cli(&["restore", log.path("final").to_str().unwrap()]).exits(2).says("another log");

    log.cli(&["restore", "final", "--last-head", "last.head"]).ok();
    assert_eq!(log.data().trial_key().metadata().unwrap().permissions().mode() & 0o777, 0o600);
    log.restart();
    promises.add(&log, 1);
    promises.are_kept_by(&log);
}

#[test]
fn a_stale_backup_serves_its_receipts_but_never_signs() {
    let (mut log, early) = (Log::start(), Promises::default());
    early.add(&log, 3);
    log.cli(&["backup", "--out", "monday"]).ok();
    log.cli(&["backup", "--out", "monday"]).exits(2).says("there already");
    log.cli(&["backup", "--out", "tallylog-data/inner"]).exits(2).says("inside the data folder");
    Promises::default().add(&log, 1);
    log.process.stop();

    fs::copy(log.path("monday/store/journal"), journal(&log)).unwrap();
    log.try_restart().unwrap_err().exits(2).says("gone back");
    log.cli(&["restore", "monday"]).exits(1).says("would be a fork");

    let frozen = Log::start_in(with_copy_of(&log.path("monday")), &[]).unwrap();
    let [statement, _] = pair(TRIAL, &frozen.trial_key());
    frozen.post("/entries", media_type::COSE, statement.to_bytes()).refuses(503, "backup");
    early.are_kept_by(&frozen);
    frozen.get("/entries/1.3").is(200);
}

#[test]
fn a_store_that_is_swapped_for_an_older_or_another_copy_never_signs() {
    let (mut log, promises) = (Log::start(), Promises::default());
    log.process.stop();
    let behind = with_copy_of(log.data().path());
    let mut overtaken = Log::start_in(with_copy_of(log.data().path()), &[]).unwrap();
    Promises::default().add(&overtaken, 2);
    overtaken.process.stop();
    log.restart();
    promises.add(&log, 1);
    log.process.kill();

    let (store, right) = (log.data().store(), log.path("right"));
    fs::rename(&store, &right).unwrap();
    for wrong in [behind.path(), overtaken.dir.path()] {
        fs::rename(wrong.join("tallylog-data/store"), &store).unwrap();
        log.restart();
        log.get("/healthz").refuses(503, "head of 3 entries");
        log.process.stop();
        fs::remove_dir_all(&store).unwrap();
    }
    fs::rename(&right, &store).unwrap();
    log.restart();
    promises.add(&log, 1);

    // A damaged file accuses no one.
    log.process.stop();
    let file = log.data().path().join("newest-head");
    fs::write(&file, fs::read_to_string(&file).unwrap().replacen("05 ", "09 ", 1)).unwrap();
    log.restart();
    assert!(log.process.stderr().contains("newest-head is damaged"));
    promises.add(&log, 1);
    promises.are_kept_by(&log);
}
