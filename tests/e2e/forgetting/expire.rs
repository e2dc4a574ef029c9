//! `tallylog expire`, `tallylog hold` and `serve --retain`.

use std::fs;

use serde_json::json;
use tallylog_scrapi::media_type::COSE;
use tallylog_scrapi::{Algorithm, Expiry, Notice, Retention, Role};
use tempfile::TempDir;

use super::{SECRET, figures, gone, leaking_pair};
use crate::support::{Log, TRIAL, block_on, pair, wait_for};

#[test]
fn expiry_drops_a_prefix_but_no_policy_and_no_half_of_a_pair() {
    let mut log = Log::start();
    log.register_all(&leaking_pair(&log));
    log.add_issuer("urn:other", Algorithm::Es256);
    let [[across, its_outcome], [waiting, _]] = [(); 2].map(|()| pair(TRIAL, &log.trial_key()));
    log.register_all(&[across, waiting]);
    let cut = log.next_second();
    log.register(&its_outcome);
    assert_eq!(figures(&log)["risk_categories"][SECRET], 1);

    assert_eq!(log.expire(cut, &["--dry-run"])["size"], 6);
    assert_eq!((gone(&log), log.size()), (vec![], 7));
    let report = log.expire(cut, &[]);
    assert_eq!(json!([report["notice"], report["statements"], report["kept"]]), json!([7, 2, 2]));
    assert_eq!(log.files_with(SECRET).first(), None);
    log.get("/entries/2/statement").refuses(410, "has expired; the notice is entry 7");
    log.get("/entries/2").is(200);
    let counted = figures(&log);
    assert_eq!(json!([counted["expired"], counted["risk_categories"]]), json!([6, { "OTHER": 1 }]));
    assert_eq!(log.expire(cut, &[])["notice"], json!(null));

    log.restart();
    assert_eq!(gone(&log), [1, 2]);
    log.expire(log.next_second(), &[]);
    assert_eq!(gone(&log), [1, 2, 4, 6]);
    log.cli(&["check"]).ok();
}

#[test]
fn a_hold_and_the_retention_period_stop_expiry_unless_it_is_called_early() {
    let log = Log::start();
    log.register_all(&pair(TRIAL, &log.trial_key()));
    let from = log.next_second().to_string();
    log.register_all(&pair(TRIAL, &log.trial_key()));
    let hold = ["hold", "add", "case-7", "--from", &from, "--reason", "a dispute"];
    log.cli(&hold).ok().says("is in force (policy entry 5)");
    log.cli(&hold).ok().says("already said so");
    log.cli(&["hold", "list"]).ok().says("case-7").says("No retention period");

    let cut = log.next_second();
    let expire = || log.cli(&["expire", "--before", &cut.to_string()]);
    expire().ok().says("because of the hold \"case-7\"");
    expire().exits(1).says("Nothing expires");
    assert_eq!(gone(&log), [1, 2]);

    log.cli(&["hold", "release", "case-8"]).exits(2).says("no hold named");
    log.cli(&["hold", "release", "case-7"]).ok();
    log.register(&log.notice(Notice::Retention(Retention::new(86_400))));
    expire().exits(1).says("retention period of 1 day");
    assert_eq!(gone(&log), [1, 2]);

    assert!(log.expire(cut, &["--early"])["breaks"].as_str().unwrap().contains("retention"));
    assert_eq!(gone(&log), [1, 2, 3, 4]);
}

#[test]
fn the_log_refuses_an_expiry_with_false_times() {
    let log = Log::start();
    let entries = log.register_all(&pair(TRIAL, &log.trial_key()));
    let registered = block_on(log.client().head_covering(entries[1].inclusion.index)).unwrap();
    let now = registered.claims().time;
    for (registered, time, cause) in [(1, now, "was registered at"), (now, now + 9000, "dated at")]
    {
        let mut expiry = Expiry::default();
        (expiry.size, expiry.registered, expiry.time) = (3, registered, time);
        let notice = log.notice(Notice::Expired(expiry));
        log.post("/entries", COSE, notice.logged()).refuses(400, cause);
    }
    assert_eq!(gone(&log), [0; 0]);
}

#[test]
fn retain_announces_its_period_and_expires_what_is_older_but_not_what_is_held() {
    let log = Log::start_with(&["--retain", "1s"]);
    wait_for("the announcement", || log.policy().notices().retention());
    log.register_all(&leaking_pair(&log));
    let from = log.next_second().to_string();
    log.cli(&["hold", "add", "case-7", "--from", &from, "--reason", "a dispute"]).ok();
    let held = log.register_all(&pair(TRIAL, &log.trial_key()));
    wait_for("the hold", || log.process.stderr().contains("stops at the hold").then_some(()));
    wait_for("the expiry", || log.files_with(SECRET).is_empty().then_some(()));
    assert_eq!(gone(&log), [2, 3]);

    log.cli(&["hold", "release", "case-7"]).ok();
    wait_for("the rest", || gone(&log).contains(&held[1].inclusion.index).then_some(()));
    assert!(log.policy().notices().expiries().all(|(.., breach)| breach.is_none()));
}

#[test]
fn retain_refuses_an_unclear_period_and_a_server_without_the_operator_key() {
    for (period, cause) in [("400", "unit"), ("6m", "unit"), ("1y", "unit"), ("0s", "a second")] {
        let refused = Log::start_in(TempDir::new().unwrap(), &["--retain", period]).err().unwrap();
        refused.exits(2).says(cause);
    }
    let mut log = Log::start();
    log.process.stop();
    let kid = log.trust().log_keys().unwrap().active(Role::Operator).kid().to_owned();
    fs::remove_file(log.data().path().join(format!("keys/operator-{kid}.pem"))).unwrap();
    let refused = Log::start_in(log.dir, &["--retain", "400d"]).err().unwrap();
    refused.exits(2).says("needs the operator key");
}
