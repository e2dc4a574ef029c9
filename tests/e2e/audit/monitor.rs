//! `tallylog monitor`.

use std::fs;
use std::sync::{Arc, Mutex};

use axum::http::StatusCode;
use serde_json::{Value, json};
use tallylog_scrapi::Role;

use super::forged::{ACME, Forged, START, deny, with};
use super::words;
use crate::support::{Log, Mock, Reply, Run, TRIAL, block_on, http, pair, repository, wait_for};

fn changes(lines: &str) -> Value {
    let change = |line| {
        let change: Value = serde_json::from_str(line).unwrap();
        json!([change["status"], change["kind"], change["entries"]])
    };
    lines.split_inclusive('\n').filter(|line| line.ends_with('\n')).map(change).collect()
}

#[test]
fn each_entry_is_read_once_and_each_change_reported_once() {
    let log = Forged::new();
    let once = |code| changes(&log.cli("monitor --once").exits(code).stdout);
    log.commit(START, log.pair("a", START).into_iter().chain([log.attempt("slow", START)]));
    assert_eq!(once(3), json!([]));

    // The monitor saw the entry itself, so a log that hides its old heads gains nothing.
    let oldest = log.book().heads[0].clone();
    log.book().head_at = Some(oldest);
    log.commit(START + 300, []);
    assert_eq!(once(1), json!([["new", "missing_outcome", [3]]]));
    assert_eq!(once(1), json!([]));

    // A crash may leave a tail on the journal.
    let journal = "tallylog-monitor/observations.jsonl";
    log.write(journal, [log.read(journal), b"{\"entry\":4,\"ho".to_vec()].concat());
    log.commit(START + 400, [log.deny("at last", "slow", START)]);
    assert_eq!(once(0), json!([["resolved", "missing_outcome", [3]]]));
    log.commit(START + 400, [log.deny("again", "a", START)]);
    assert_eq!(once(1), json!([["new", "multiple_outcomes", [1, 2, 5]]]));
    assert_eq!(log.book().statements_served, 6);
}

#[test]
fn a_lie_raises_an_alarm_and_leaves_the_state_as_it_was() {
    let log = Forged::new();
    log.commit(START, log.pair("a", START));
    log.cli("monitor --once").ok();
    log.commit(START, log.pair("b", START));
    let mut shown = log.book().logged();
    shown[4] = log.deny("made up", "a", START);
    log.book().shown = Some(shown);
    assert_eq!(
        changes(&log.cli("monitor --once").exits(1).stdout),
        json!([["new", "unverifiable", null]])
    );
    log.book().shown = None;
    assert_eq!(log.cli("monitor --once").ok().stdout, "");

    log.book().entries.truncate(2);
    log.book().heads.truncate(1);
    log.commit(START, [log.deny("other", "a", START)]);
    log.cli("monitor --once").exits(1).says("not the one of 5 entries seen before");
    log.commit(START, log.pair("c", START).into_iter().chain(log.pair("d", START)));
    log.cli("monitor --once").exits(1).says("fork-proof.json");
    log.cli("verify tallylog-monitor/fork-proof.json").says("fork");
}

#[test]
fn an_older_head_of_the_same_history_is_lag_until_the_log_goes_on_signing_it() {
    let log = Forged::new();
    for id in 0..11 {
        log.commit(START + id, log.pair(&id.to_string(), START));
    }
    log.cli("monitor --once").ok();
    let (entries, heads) = {
        let book = log.book();
        (book.entries.clone(), book.heads.clone())
    };
    for older in (1..heads.len()).rev() {
        log.book().heads.truncate(older);
        log.book().entries.truncate(2 * older - 1);
        assert_eq!(
            log.cli("monitor --once").ok().says("older head of the same history").stdout,
            ""
        );
    }
    log.commit(START + 11, []);
    log.cli("monitor --once").exits(3);
    log.commit(START + 311, []);
    log.cli("monitor --once").exits(1).says("it has lost entries");

    // Without its leaves the monitor cannot tell, and says neither.
    log.book().heads = heads[..3].to_vec();
    log.book().entries = entries;
    log.write("tallylog-monitor/leaves.bin", [7; 23 * 32]);
    log.cli("monitor --once").exits(2).says("waiting for it to catch up");
}

#[test]
fn one_more_finding_costs_one_more_line_and_an_unread_entry_is_reported() {
    let log = Forged::new();
    log.commit(START, (0..60).map(|id| log.attempt(&id.to_string(), START)));
    let once = || changes(&log.cli("monitor --once --grace 0s").exits(1).stdout);
    assert_eq!(once().as_array().unwrap().len(), 60);
    let before = log.read("tallylog-monitor/told.jsonl");
    log.commit(START, [log.sign(&with(deny("x", "7", START), "event-type", "GEN_WARN"))]);
    assert_eq!(once(), json!([["new", "unread_entry", [61]]]));
    let added = log.read("tallylog-monitor/told.jsonl").strip_prefix(&before[..]).unwrap().to_vec();
    assert_eq!(added.iter().filter(|byte| **byte == b'\n').count(), 1);
    assert!(log.read("tallylog-monitor/state.json").len() < 2000);

    // A line that a crash cut short was never acknowledged.
    log.write("tallylog-monitor/told.jsonl", [&before[..], &added[..20]].concat());
    assert_eq!(once(), json!([["new", "unread_entry", [61]]]));
    assert_eq!(once(), json!([]));
}

#[test]
fn state_of_the_first_version_keeps_what_it_told_and_is_checked_by_the_new_rules() {
    let log = Forged::new();
    let unread = log.sign(&with(deny("x", "lonely", START), "event-type", "GEN_WARN"));
    log.commit(START, [log.attempt("lonely", START), unread]);
    let once = || changes(&log.cli("monitor --once --grace 0s").exits(1).stdout);
    once();
    let mut state: Value =
        serde_json::from_slice(&log.read("tallylog-monitor/state.json")).unwrap();
    let told =
        json!({ "kind": "missing_outcome", "issuer": ACME, "event_id": "lonely", "entries": [1] });
    (state["version"], state["told"]) = (1.into(), json!({ "stdout": [told] }));
    log.write("tallylog-monitor/state.json", state.to_string());
    assert_eq!(once(), json!([["new", "unread_entry", [2]]]));
    assert_eq!(once(), json!([]));
    assert_eq!(log.book().statements_served, 6);
}

#[test]
fn it_outlasts_a_dead_log_and_a_dead_webhook() {
    let log = Forged::new();
    let posted: Arc<Mutex<Option<Vec<Value>>>> = Arc::default();
    let inbox = posted.clone();
    let hook = Mock::serve(axum::Router::new().fallback(async move |body: String| {
        match &mut *inbox.lock().unwrap() {
            Some(all) => {
                all.push(serde_json::from_str(&body).unwrap());
                StatusCode::OK
            }
            None => StatusCode::FORBIDDEN,
        }
    }));
    log.book().is_down = true;
    let line = format!(
        "monitor --grace 0s --interval 50ms --metrics 127.0.0.1:0 --webhook {}/s3cret",
        hook.url
    );
    let mut monitor = log.command(&line).start();
    let url = wait_for("the address", || {
        Some(monitor.stderr().split_once("Metrics at ")?.1.split_once('\n')?.0.to_owned())
    });
    let metric = |line: &str| {
        wait_for(line, || Reply::to(http().get(&url)).text().contains(line).then_some(()))
    };
    wait_for("the outage", || monitor.stderr().contains("warning").then_some(()));
    log.cli("monitor --once").exits(2).says("in use by another monitor");

    log.commit(START, [log.attempt("lonely", START)]);
    log.book().is_down = false;
    metric("tallylog_monitor_findings{kind=\"missing_outcome\"} 1\n");
    wait_for("the webhook to fail", || monitor.stderr().contains("it answered 403").then_some(()));
    log.book().is_down = true;
    metric("tallylog_monitor_up 0\n");
    let first = monitor.kill();
    assert_eq!(changes(&first.stdout), json!([["new", "missing_outcome", [1]]]));
    assert!(!first.stderr.contains("s3cret"));

    log.book().is_down = false;
    *posted.lock().unwrap() = Some(Vec::new());
    let mut monitor = log.command(&line).start();
    let body = wait_for("the webhook", || posted.lock().unwrap().as_mut()?.pop());
    assert_eq!(body["changes"][0]["event_id"], "lonely");
    assert_eq!(monitor.stop().ok().stdout, "");
}

#[test]
fn a_revoked_gateway_key_reaches_back_to_entries_already_checked() {
    let log = Log::start();
    let bare = pair(TRIAL, &log.trial_key()).map(|statement| statement.payload().to_vec());
    block_on(log.client_with(&log.trial_token()).register_bare(&bare));
    log.cli(&words("monitor --once")).ok();
    let kid = log.trust().log_keys().unwrap().active(Role::Gateway).kid().to_owned();
    log.cli(&words("key rotate --role gateway")).ok();
    log.cli(&["key", "revoke", "--", &kid]).ok();
    let found = changes(&log.cli(&words("monitor --once")).exits(1).stdout);
    assert_eq!(found, json!([["new", "invalid_entry", [1]], ["new", "invalid_entry", [2]]]));
}

#[test]
fn state_of_the_first_version_opens_and_any_other_is_left_untouched() {
    let (log, fixture) = (Forged::new(), repository().join("tests/fixtures/evidence-v1"));
    let [state, journal] = ["state.json", "observations.jsonl"]
        .map(|name| fs::read_to_string(fixture.join("monitor").join(name)).unwrap());
    fs::create_dir(log.dir.path().join("m")).unwrap();
    log.book().is_down = true;
    let opens = |state: &str, journal: &str, flags: &str, cause| {
        log.write("m/state.json", state);
        log.write("m/observations.jsonl", journal);
        log.cli(&format!("monitor --once --state m{flags}")).exits(2).says(cause);
        assert_eq!(
            (log.read("m/state.json"), log.read("m/observations.jsonl")),
            (state.into(), journal.into())
        );
    };
    opens(&state, &journal, "", "is for another log");
    log.write("trust.json", fs::read(fixture.join("trust.json")).unwrap());
    opens(&state, &journal, "", "warning: ");
    opens(&state, &journal, " --issuer urn:x", "another choice of issuer");
    opens(&state.replace("\"version\":1", "\"version\":3"), &journal, "", "has version 3");
    opens(&state, &journal.replacen("DENY", "DENZ", 1), "", "is damaged");
    opens(&state, &journal[..journal.find('\n').unwrap() + 1], "", "is damaged");
}
