//! The recorder as a Rust program uses it.

use std::fs;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tallylog_client::Client;
use tallylog_recorder::{Attempt, Config, Error, Hasher, Outcome, Recorder, Request};
use tallylog_scrapi::{Algorithm, Issuer, Signer, SigningKey};

use super::*;
use crate::support::TRIAL;

fn config(log: &Log) -> Config {
    Config::new(TRIAL, log.trial_key().randomized(), log.path("outbox"), log.client())
}

fn request(recorder: &Recorder) -> Request {
    Request::new(&recorder.hasher().hash(b"a prompt"))
}

fn begin(recorder: &Recorder) -> Attempt {
    recorder.wait(recorder.attempt(request(recorder))).unwrap()
}

#[test]
fn every_way_out_of_an_attempt_gives_one_outcome_with_a_receipt() {
    let log = Log::start();
    let (mut config, receipts) = (config(&log), Arc::new(Mutex::new(Vec::new())));
    let kept = receipts.clone();
    config.on_receipt =
        Some(Arc::new(move |_, entry| kept.lock().unwrap().push(entry.inclusion.index)));
    let recorder = Recorder::open(config).unwrap();
    begin(&recorder).settle(Outcome::deny().risk_category("OTHER"));
    drop(begin(&recorder));
    let attempt = begin(&recorder);
    let panicking = std::thread::spawn(move || {
        let _held = attempt;
        std::panic::resume_unwind(Box::new(()));
    });
    assert!(panicking.join().is_err());
    let late = begin(&recorder);
    assert!(recorder.wait(recorder.close(PATIENCE)));
    late.settle(Outcome::generate());
    assert!(matches!(recorder.wait(recorder.attempt(request(&recorder))), Err(Error::Closed)));
    assert!(recorder.wait(recorder.flush(PATIENCE)));
    drop(recorder);

    let expected = ["DENY", "ERROR abandoned", "ERROR exception", "ERROR recorder_closed"];
    assert_eq!(endings(&records(&log, 4)), expected);
    assert_eq!(*receipts.lock().unwrap(), Vec::from_iter(1..=8));
    let files = fs::read_dir(log.path("outbox")).unwrap().map(|file| file.unwrap().path());
    let newest = files.filter(|path| path.extension().is_some_and(|ending| ending == "cose"));
    log.command(["verify"]).args(newest).run().ok();
}

#[test]
fn a_log_that_is_away_holds_up_no_other_and_then_the_outbox_shrinks() {
    let (log, mut away) = (Log::start(), Log::start());
    let mut issuer = Issuer::default();
    issuer.keys.push(log.trial_key().public_key().clone().into());
    away.register(&away.change_issuer(TRIAL, Some(issuer)));
    away.process.stop();
    let mut config = config(&log);
    config.logs.push(away.client());
    let recorder = Recorder::open(config).unwrap();
    let padding = vec!["x".repeat(1000); 60];
    for _ in 0..80 {
        begin(&recorder).settle(Outcome::generate().claim("padding", padding.clone()));
    }
    let segments = || {
        let files = fs::read_dir(log.path("outbox")).unwrap().flatten();
        files
            .filter(|file| file.path().extension().is_some_and(|ending| ending == "events"))
            .count()
    };
    wait_for("the first log", || (recorder.status().logs[0].pending == 0).then_some(()));
    assert!(!recorder.wait(recorder.flush(Duration::from_millis(300))));
    assert_eq!(recorder.status().logs[1].pending, 160);
    assert!(segments() >= 5);

    away.restart();
    assert!(recorder.wait(recorder.flush(PATIENCE)));
    assert_eq!((log.size(), away.size()), (161, 162));
    wait_for("the outbox to shrink", || (segments() <= 2).then_some(()));
}

#[test]
fn events_are_kept_until_a_receipt_verifies() {
    let (log, other) = (Log::start(), Log::start());
    let key = SigningKey::generate(Algorithm::Es256).unwrap();
    log.write("key.pem", key.to_pem().unwrap());
    let open = |client| {
        let key = SigningKey::from_pem(&fs::read(log.path("key.pem")).unwrap()).unwrap();
        Recorder::open(Config::new("urn:new", key, log.path("outbox"), client)).unwrap()
    };
    let failure = |recorder: &Recorder| {
        assert!(!recorder.wait(recorder.close(PATIENCE)));
        recorder.status().logs[0].error.clone().unwrap()
    };
    let recorder = open(log.client());
    begin(&recorder).settle(Outcome::generate());
    assert!(failure(&recorder).contains("not in the log's policy"));
    drop(recorder);

    log.cli(&["issuer", "add", "urn:new", "--key", "key.pem"]).ok();
    let misled = open(Client::new(log.client().endpoint().clone(), other.trust()));
    assert!(failure(&misled).contains("does not verify"));
    drop(misled);
    let recorder = open(log.client());
    assert!(recorder.wait(recorder.flush(PATIENCE)));
    assert_eq!(endings(&records(&log, 1)), ["GENERATE"]);
}

#[test]
fn an_attempt_that_outlives_its_recorder_is_closed_at_the_next_start() {
    let log = Log::start();
    let recorder = Recorder::open(config(&log)).unwrap();
    let forgotten = begin(&recorder);
    drop(recorder);
    let recorder = Recorder::open(config(&log)).unwrap();
    forgotten.settle(Outcome::generate());
    assert!(recorder.wait(recorder.flush(PATIENCE)));
    assert_eq!(endings(&records(&log, 1)), ["ERROR process_died"]);
}

#[test]
fn a_log_that_is_added_later_gets_whole_pairs_only() {
    let (mut first, added, replacing) = (Log::start(), Log::start(), Log::start());
    for log in [&added, &replacing] {
        let mut issuer = Issuer::default();
        issuer.keys.push(first.trial_key().public_key().clone().into());
        log.register(&log.change_issuer(TRIAL, Some(issuer)));
    }
    let open = |first: &Log, logs: &[&Log]| {
        let mut config = config(first);
        config.logs = logs.iter().map(|log| log.client()).collect();
        Recorder::open(config).unwrap()
    };
    let recorder = open(&first, &[&first]);
    begin(&recorder).settle(Outcome::generate());
    let (split, left_open) = (begin(&recorder), begin(&recorder));
    assert!(recorder.wait(recorder.flush(PATIENCE)));
    first.process.stop();
    split.settle(Outcome::generate());
    begin(&recorder).settle(Outcome::error("undelivered"));
    drop((recorder, left_open));

    let recorder = open(&first, &[&first, &added]);
    begin(&recorder).settle(Outcome::deny());
    assert_eq!(endings(&records(&added, 1)), ["DENY"]);
    drop(recorder);
    let recorder = open(&first, &[&replacing]);
    assert!(recorder.wait(recorder.flush(PATIENCE)));
    assert_eq!(endings(&records(&replacing, 2)), ["ERROR undelivered", "DENY"]);
}

#[test]
fn a_session_is_hashed_under_its_actors_key() {
    let log = Log::start();
    let mut config = config(&log);
    config.actor_keys = Some(log.path("actors"));
    let recorder = Recorder::open(config).unwrap();
    let request = recorder.attribute(request(&recorder), b"ann", Some("chat-1")).unwrap();
    drop(recorder.wait(recorder.attempt(request)).unwrap());
    let file = fs::read_dir(log.path("actors")).unwrap().next().unwrap().unwrap().path();
    let own = Hasher::keyed(&fs::read_to_string(file).unwrap()).unwrap();
    assert_eq!(records(&log, 1)[0].attempt["session-id"], own.hash(b"chat-1").to_string());
}
