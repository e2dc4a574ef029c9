//! Damage that no backup covers: how it shows, and what mends it.

use std::fs;
use std::path::Path;

use tallylog_recorder::{Config, Outcome, Recorder, Request};
use tallylog_scrapi::Statement;

use super::traffic::Promises;
use super::{journal, with_copy_of};
use crate::support::{Log, PATIENCE, TRIAL, attempt, files_with, pair, wait_for};

/// Overwrites the end of `bytes` in a file, which no checksum can undo.
fn spoil(path: &Path, bytes: &[u8]) {
    let mut file = fs::read(path).unwrap();
    let end = bytes.len() + file.windows(bytes.len()).position(|found| found == bytes).unwrap();
    file[end - 8..end].iter_mut().for_each(|byte| *byte ^= 0x55);
    fs::write(path, file).unwrap();
}

fn deny(log: &Log) -> Statement {
    log.register_all(&pair(TRIAL, &log.trial_key())).remove(1).statement
}

#[test]
fn old_damage_shows_and_is_mended_from_each_kind_of_source() {
    let (mut log, promises) = (Log::start(), Promises::default());
    let statement = deny(&log);
    promises.add(&log, 2);
    log.write("saved.cose", statement.to_bytes());
    log.cli(&["pack", "--grace", "0s", "--out", "pack.zip"]).ok();
    let id = statement.subject().unwrap().trim_start_matches("urn:uuid:");
    log.cli(&["record", id, "--out", "record.json"]).ok();
    log.cli(&["backup", "--out", "monday"]).ok();
    log.process.stop();
    spoil(&journal(&log), statement.logged());

    log.restart();
    wait_for("the check", || log.get("/healthz").is(200).json().get("damage").cloned());
    wait_for("the metric", || {
        log.get("/metrics").text().contains("\ntallylog_damaged_segments 1\n").then_some(())
    });
    let audit = log.cli(&["audit"]).exits(2).says("tallylog repair");
    assert!(!audit.stderr.contains("try again"));
    log.cli(&["repair"]).exits(2).says("in use");
    log.process.stop();
    log.cli(&["repair"]).exits(1).says("entry 2");
    log.cli(&["repair", "--from", "absent"]).exits(2).says("there is no absent");

    for source in ["pack.zip", "record.json", "monday"] {
        let copy = with_copy_of(log.data().path());
        let data = copy.path().join("tallylog-data");
        log.cli(&["repair", "--from", source, "--data", data.to_str().unwrap()]).ok();
    }
    assert_eq!(
        log.cli(&["repair", "--json", "--from", "saved.cose"]).ok().json()["segments_written"],
        1
    );
    log.restart();
    promises.add(&log, 1);
    promises.are_kept_by(&log);
    log.cli(&["audit", "--grace", "0s"]).ok();
}

#[test]
fn a_damaged_tail_is_served_read_only_and_mended_from_an_outbox() {
    let mut log = Log::start();
    let early = deny(&log);
    let config = Config::new(TRIAL, log.trial_key(), log.path("outbox"), log.client());
    let recorder = Recorder::open(config).unwrap();
    let request = Request::new(&recorder.hasher().hash(b"a prompt"));
    recorder.wait(recorder.attempt(request)).unwrap().settle(Outcome::generate());
    assert!(recorder.wait(recorder.close(PATIENCE)));
    let last = log.get("/entries/1.4/statement").is(200).body;
    log.process.kill();
    spoil(&journal(&log), Statement::parse(&last).unwrap().logged());
    log.try_restart().unwrap_err().exits(2).says("--read-only");

    let damaged = fs::read(journal(&log)).unwrap();
    let frozen = Log::start_in(with_copy_of(log.data().path()), &["--read-only"]).unwrap();
    frozen.get("/healthz").refuses(503, "read-only");
    frozen.get(&format!("/entries/{}", hex::encode(early.digest()))).is(200);
    frozen.get("/entries/1.2/statement").is(200);
    assert!(fs::read(journal(&frozen)).unwrap() == damaged);

    log.cli(&["repair", "--from", "outbox"]).ok();
    log.restart();
    assert_eq!(log.get("/entries/1.4/statement").is(200).body, last);
}

#[test]
fn a_repair_from_an_old_backup_brings_back_nothing_that_was_erased() {
    let mut log = Log::start();
    const REASON: &str = "a prompt that was pasted by mistake";
    let attempt = attempt(TRIAL);
    let refusal = attempt.deny().claim("refusal-reason", REASON).build().unwrap();
    let statements = [attempt, refusal].map(|event| event.sign(&log.trial_key()).unwrap());
    let erased = log.register_all(&statements).remove(1).statement;
    deny(&log);
    log.cli(&["backup", "--out", "monday"]).ok();
    log.erase(&[2]);
    log.process.stop();
    // The notice stays, but the file that knew the entry as forgotten is lost from there on.
    let segments = fs::read_dir(log.data().store().join("segments")).unwrap();
    let segment = segments.map(|file| file.unwrap().path()).next().unwrap();
    let mut bytes = fs::read(&segment).unwrap();
    let stub = bytes.windows(16).position(|found| *found == erased.digest()[..16]).unwrap();
    let length = bytes.len();
    bytes[stub..stub + 40].fill(0);
    bytes[length - 40..].fill(0);
    fs::write(&segment, bytes).unwrap();

    log.cli(&["repair", "--from", "monday"]).ok().says("Dropped 1 statement(s) again");
    assert_eq!(
        (log.files_with(REASON).len(), files_with(&log.path("monday"), REASON).len()),
        (0, 1)
    );
    log.restart();
    log.get("/entries/1.2/statement").is(410);
}
