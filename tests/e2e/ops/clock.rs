//! A log whose clock ran ahead, and the operator's way back.

use std::time::SystemTime;

use serde_json::json;
use tallylog_scrapi::{ClockReset, HeadClaims, PolicyChange, Role, SignedHead, Statement};
use tallylog_server::Keyring;
use tallylog_store::Store;

use super::{COSE, metric, statement};
use crate::core::heads::heads;
use crate::store::cluster::Cluster;
use crate::support::{Log, Reply, Run, http, skip, wait_for};

const YEAR: u64 = 365 * 86_400;

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

fn head(log: &Log, query: &str) -> HeadClaims {
    SignedHead::parse(&log.get(&format!("/sth?{query}")).is(200).body).unwrap().claims().clone()
}

/// Leaves the store as a server does that was started while its system was a year ahead.
fn run_ahead(store: &dyn Store) {
    let tip = store.tip().unwrap().unwrap();
    store.advance_clock(tip.head.size, tip.clock + YEAR).unwrap();
}

fn restart_ahead(log: &mut Log) {
    log.process.stop();
    run_ahead(&*tallylog_store::open_local(&log.data().store()).unwrap());
    log.restart();
}

fn reset(log: &Log, from: u64, to: u64) -> Statement {
    let (policy, mut change) = (log.policy(), PolicyChange::default());
    let operator = policy.log_keys().active(Role::Operator);
    let operator = Keyring::open(log.data().path()).signer(Role::Operator, operator).unwrap();
    change.clock_reset = Some(ClockReset::new(from, to));
    change.sign_next(&policy, &*operator).unwrap()
}

#[test]
fn a_clock_that_ran_ahead_is_reported_and_set_back_on_the_record() {
    let mut log = Log::start();
    assert_eq!(log.cli(&["clock", "reset", "--json"]).ok().json()["entry"], json!(null));
    for (resets, entry) in [(1, 2), (2, 5)] {
        restart_ahead(&mut log);
        assert!(log.process.stderr().contains("tallylog clock reset"));
        assert!(log.get("/healthz").is(200).text().contains("tallylog clock reset"));
        assert!(metric(&log, "clock_offset_seconds") > (YEAR / 2) as f64);
        let early = log.register(&statement(&log));
        let ahead = early.inclusion.head.unwrap().claims().time;
        assert!(ahead > now() + YEAR / 2);

        log.cli(&["clock", "reset"]).ok().says(&format!("policy entry {entry}"));
        let policy = log.policy();
        let &(index, recorded) = policy.clock_resets().last().unwrap();
        assert_eq!((policy.clock_resets().len(), index, recorded.from), (resets, entry, ahead));
        assert!((recorded.to..=now()).contains(&head(&log, "").time));
        assert_eq!(log.get("/healthz").is(200).json().get("clock"), None);

        // What was signed stays as it was, and the clock runs again, also after a restart.
        log.restart();
        log.register(&statement(&log));
        let registered = head(&log, &format!("covering={}", entry + 1)).time;
        wait_for("a later head", || (head(&log, "").time > registered).then_some(()));
        assert_eq!(head(&log, &format!("covering={}", entry - 1)).time, ahead);
        assert_eq!(head(&log, &format!("at={registered}")).size, entry + 2);
        let listed = heads(&log, &format!("start={}", entry - 1));
        assert_eq!((listed[0].time, listed.last().unwrap().time), (ahead, registered));
    }
    log.cli(&["check"]).ok();
    let copied = log.cli(&["backup", "--out", "copy", "--json"]).ok().json();
    assert!(copied["head"]["time"].as_u64().unwrap() <= now());
    log.write("last.cose", log.get("/sth").body);
    log.process.stop();
    std::fs::remove_dir_all(log.data().store()).unwrap();
    log.cli(&["restore", "copy", "--last-head", "last.cose"]).ok();
    log.restart();
    assert!(log.register(&statement(&log)).inclusion.head.unwrap().claims().time <= now());
}

#[test]
fn a_reset_must_be_true_and_stands_alone_under_its_head() {
    let mut log = Log::start();
    let post = |log: &Log, from, to| log.post("/entries", COSE, reset(log, from, to).to_bytes());
    post(&log, head(&log, "").time, now() - 3600).refuses(400, "the server's own clock");
    restart_ahead(&mut log);
    let from = head(&log, "").time;
    post(&log, from, now() + 3600).refuses(400, "the server's own clock");
    post(&log, from - 1, now()).refuses(400, "the log is at");
    post(&log, from, from).refuses(400, "must set the clock back");

    log.register_all(&[statement(&log), reset(&log, from, now()), statement(&log)]);
    let [before, own, after] = [1, 2, 3].map(|index| head(&log, &format!("covering={index}")));
    assert_eq!((before.size, before.time, own.size), (2, from, 3));
    assert!(own.time <= after.time && after.time <= now());
}

#[test]
fn all_servers_on_one_database_follow_a_reset() {
    let Some(cluster) = Cluster::start().or_else(|| skip("PostgreSQL")) else { return };
    let store = cluster.database("clock");
    let first = Log::start_with(&["--store", &store]);
    let data = first.data().path().to_str().unwrap().to_owned();
    let second = Log::start_with(&["--store", &store, "--data", &data]);
    let born = head(&first, "covering=0").time;
    wait_for("the next second", || (now() > born).then_some(()));
    run_ahead(&*tallylog_store::open_postgres(&store).unwrap());
    second.post("/entries", COSE, statement(&first).to_bytes()).is(201);
    assert!(head(&second, "covering=1").time > now() + YEAR / 2);

    first.cli(&["clock", "reset"]).ok();
    second.post("/entries", COSE, statement(&first).to_bytes()).is(201);
    for log in [&first, &second] {
        assert!(head(log, "covering=3").time <= now() && head(log, "").time <= now());
        assert_eq!(head(log, &format!("at={born}")).size, 1);
    }
    first.cli(&["check", "--store", &store]).ok();
}

#[test]
fn a_witness_sees_an_idle_log_alive_again_after_a_reset() {
    let mut log = Log::start();
    restart_ahead(&mut log);
    let follow = format!("{}=tallylog-data/trust.json", log.url);
    let args = ["witness", "--listen=127.0.0.1:0", "--interval=200ms", "--patience=2s", "--follow"];
    let mut witness = log.command(args).arg(follow).start();
    let status = format!("{}/status", witness.listening().unwrap());
    let report = || Reply::to(http().get(&status)).json()["logs"][0].clone();
    wait_for("a stall", || (report()["status"] == "stalled").then_some(()));
    log.cli(&["clock", "reset"]).ok();
    wait_for("the reset", || (report()["size"] == 2).then_some(()));
    let seen = now();
    wait_for("an idle log to pass for alive", || {
        (now() > seen + 3 && report()["status"] == "ok").then_some(())
    });
}
