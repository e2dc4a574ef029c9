//! What auditors make of a real log that has forgotten, on both stores.

use std::fs;

use serde_json::{Value, json};
use tallylog_scrapi::{Notice, Retention};

use super::{SECRET, leaking_pair};
use crate::store::cluster;
use crate::support::{Log, TRIAL, attempt, pair};

fn on_both_stores(test: impl Fn(Log)) {
    test(Log::start());
    if let Some(cluster) = cluster() {
        test(Log::start_with(&["--store", &cluster.database("log")]));
    }
}

/// The verdict and the kinds of findings, which an audit, a new monitor and a pack must all give,
/// each in full and scoped.
#[track_caller]
fn judged(log: &Log, flags: &[&str], code: i32) -> Value {
    let mut answers = Vec::new();
    for scope in [&[][..], &["--scoped"]] {
        let run = |command: &[&str]| {
            log.cli(&[command, flags, &["--issuer", TRIAL, "--grace", "0s"]].concat())
        };
        fs::remove_file(log.path("pack.zip")).ok();
        fs::remove_dir_all(log.path("tallylog-monitor")).ok();
        run(&[&["monitor", "--once"], scope].concat()).exits(code);
        run(&[&["pack", "--out", "pack.zip"], scope].concat()).ok();
        for command in
            [&[&["audit", "--json"], scope].concat()[..], &["verify", "pack.zip", "--json"]]
        {
            let report = run(command).exits(code);
            assert!(!report.stdout.contains(SECRET));
            let report = report.json();
            let kinds = report["findings"].as_array().unwrap().iter().map(|one| &one["kind"]);
            answers.push(json!([report["verdict"], Vec::from_iter(kinds)]));
        }
    }
    assert!(answers.iter().all(|answer| *answer == answers[0]), "{answers:?}");
    answers.swap_remove(0)
}

#[test]
fn an_erasure_is_partial_and_hides_no_second_outcome() {
    on_both_stores(|log| {
        log.register_all(&leaking_pair(&log));
        log.erase(&[2]);
        assert_eq!(judged(&log, &[], 3), json!(["partial", []]));
        assert_eq!(judged(&log, &["--accept-erased"], 0), json!(["complete", []]));

        let (twice, key) = (attempt(TRIAL), log.trial_key());
        let outcomes = [twice.deny(), twice.generate()].map(|outcome| outcome.build().unwrap());
        let events = [&twice].into_iter().chain(&outcomes);
        let entries = log.register_all(&Vec::from_iter(events.map(|one| one.sign(&key).unwrap())));
        log.erase(&[entries[2].inclusion.index]);
        let found = judged(&log, &["--accept-erased"], 1);
        assert_eq!(found, json!(["violated", ["multiple_outcomes"]]));
    });
}

#[test]
fn a_later_window_is_complete_after_an_expiry_unless_that_came_early() {
    on_both_stores(|log| {
        let [across, its_outcome] = pair(TRIAL, &log.trial_key());
        log.register_all(&[&leaking_pair(&log)[..], &[across]].concat());
        let cut = log.next_second();
        log.register(&its_outcome);
        log.register_all(&pair(TRIAL, &log.trial_key()));
        log.expire(cut, &[]);
        assert_eq!(judged(&log, &[], 3), json!(["partial", []]));
        assert_eq!(judged(&log, &["--from", &cut.to_string()], 0), json!(["complete", []]));

        log.register(&log.notice(Notice::Retention(Retention::new(86_400))));
        log.expire(log.next_second(), &["--early"]);
        assert_eq!(judged(&log, &[], 1), json!(["violated", ["early_expiry"]]));
    });
}

#[test]
fn a_running_monitor_reports_a_notice_and_bytes_gone_without_one_verify_nothing() {
    let mut log = Log::start();
    log.register_all(&leaking_pair(&log));
    log.cli(&["monitor", "--once"]).ok();
    log.erase(&[2]);
    log.cli(&["monitor", "--once"]).says("erased");

    log.drop_quietly(1);
    for scope in [&[][..], &["--scoped", "--issuer", TRIAL]] {
        let ran = log.cli(&[&["audit", "--json", "--accept-erased"], scope].concat());
        assert_eq!((ran.json()["verdict"].as_str(), ran.code), (Some("unverifiable"), 1));
    }
}
