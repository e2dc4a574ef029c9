//! `tallylog erase`.

use std::fs::{self, File};

use serde_json::json;
use tallylog_evidence::erased_entry;
use tallylog_evidence::refusal::Event;
use tallylog_scrapi::media_type::COSE;
use tallylog_scrapi::{Algorithm, ErasedEntry, Erasure, Notice, Receipt, Statement};

use super::{SECRET, figures, gone, leaking_pair, page};
use crate::support::{
    BINARY, Log, Reply, Run, TRIAL, attempt, http, pair, program, wait_for, without_settings,
};

#[test]
fn an_erased_statement_leaves_every_file_and_route_and_keeps_its_receipt() {
    let mut log = Log::start();
    let [first, leak] = leaking_pair(&log);
    let entries = log.register_all(&[first.clone(), leak.clone()]);
    log.register_all(&pair(TRIAL, &log.trial_key()));
    assert_eq!(figures(&log)["risk_categories"][SECRET], 1);
    assert!(log.files_with(SECRET).len() >= 2, "the store and the dashboard have it");

    let shown = log.cli(&["erase", "2", "--reason", "a request", "--dry-run"]).ok();
    assert!(!shown.says("Entry 2: DENY").says("backups").stdout.contains(SECRET));
    assert_eq!((gone(&log), log.size()), (vec![], 5));

    let digest = hex::encode(leak.digest());
    let report = log.cli(&["erase", &digest, "--reason", "a request", "--json"]).ok().json();
    assert_eq!((&report["notices"], &report["entries"][0]["entry"]), (&json!([5]), &json!(2)));
    let id = erased_entry(1, &first).event.unwrap().event_id;
    for _ in ["running", "restarted"] {
        assert_eq!(log.files_with(SECRET).first(), None);
        for entry in ["2", &digest] {
            log.get(&format!("/entries/{entry}/statement")).refuses(410, "notice is entry 5");
        }
        let receipt = Receipt::parse(&log.get("/entries/2").is(200).body).unwrap();
        assert_eq!(log.trust().verify_inclusion(&leak, &receipt).unwrap().index, 2);
        assert_eq!(page(&log, "/statements?start=1&count=2"), [first.logged(), leak.digest()]);
        let proof = log.get("/certnode/inclusion/2").is(200).json();
        assert_eq!((&proof["entry_digest"], proof.get("statement")), (&json!(digest), None));
        let subject = first.subject().unwrap();
        for search in [format!("/statements?subject={subject}"), format!("/attempts?id={id}")] {
            assert_eq!(page(&log, &search), [first.logged()]);
        }
        assert_eq!(log.get(&format!("/dashboard/search?id={id}")).json()["entries"], json!([1]));

        log.next_second();
        let figures = figures(&log);
        assert_eq!(figures["risk_categories"], json!({ "OTHER": 1 }));
        assert_eq!(figures["chosen"]["counts"]["DENY"], 1);
        assert_eq!(
            (&figures["chosen"]["erased"], &figures["chosen"]["findings"]),
            (&json!(1), &json!({}))
        );
        let listed = &log.get("/dashboard/requests").is(200).json()["requests"][1];
        assert_eq!((&listed["outcome"], &listed["forgotten_outcome"]), (&json!(null), &json!(2)));

        assert_eq!(log.register(&leak).inclusion.index, entries[1].inclusion.index);
        assert_eq!((gone(&log), log.size()), (vec![2], 6));
        log.restart();
    }
    assert_eq!(log.erase(&[2])["already_gone"], json!([2]));
    assert_eq!(log.size(), 6);
    log.cli(&["check"]).ok();
}

#[test]
fn the_issuers_trees_are_built_again_without_the_statement() {
    let mut log = Log::start();
    let statements = leaking_pair(&log);
    log.register_all(&statements);
    log.erase(&[2]);
    let proof = |log: &Log| log.get(&format!("/issuers/proof?issuer={TRIAL}")).is(200).json();
    let before = proof(&log)["proof"].clone();
    log.process.stop();
    log.data().derived().iter().for_each(|folder| drop(fs::remove_dir_all(folder)));
    log.restart();
    assert_eq!(proof(&log)["proof"], before);
    let entries = page(&log, &format!("/issuers/entries?issuer={TRIAL}"));
    assert_eq!(entries[2..], [statements[0].logged(), statements[1].digest()]);
}

#[test]
fn the_index_of_attempts_drops_an_entry_that_only_named_one() {
    let log = Log::start();
    let (event, key): (Event, _) = (attempt(TRIAL), log.trial_key());
    let payload = json!({ "attempt-id": event.id().to_string(), "note": SECRET }).to_string();
    let note = |subject| Statement::sign(&key, TRIAL, subject, "text/plain", payload.as_bytes());
    let statements = [event.sign(&key).unwrap(), note("one").unwrap(), note("two").unwrap()];
    log.register_all(&statements);
    let search = format!("/attempts?id={}", event.id());
    assert_eq!(page(&log, &search).len(), 3);
    log.erase(&[2]);
    assert_eq!(page(&log, &search), [statements[0].logged(), statements[2].logged()]);
}

#[test]
fn policy_statements_notices_and_bad_requests_erase_nothing() {
    let log = Log::start();
    log.register_all(&leaking_pair(&log));
    log.erase(&[1]);
    for (entry, reason, cause) in [
        ("0", "a request", "never erased"),
        ("3", "a request", "never erased"),
        ("2", " ", "--reason"),
        ("2", "two\nlines", "--reason"),
    ] {
        log.cli(&["erase", "2", entry, "--reason", reason]).exits(2).says(cause);
    }
    log.cli(&["erase", "2", "9", "--reason", "a request"]).exits(1).says("nothing was erased");
    assert_eq!((gone(&log), log.size()), (vec![1], 4));
}

#[test]
fn the_log_refuses_a_notice_that_is_not_true() {
    let log = Log::start();
    let [_, leak] = leaking_pair(&log);
    log.register(&leak);
    let true_one = erased_entry(1, &leak);
    let mut other_type = true_one.clone();
    other_type.event.as_mut().unwrap().event_type = "GENERATE".into();
    for (issuer, listed, cause) in [
        ("urn:other", true_one.clone(), "is not of issuer"),
        (TRIAL, other_type, "another digest, type"),
        (TRIAL, ErasedEntry::new(1, *leak.digest(), None), "another digest, type"),
        (TRIAL, ErasedEntry::new(1, [0; 32], true_one.event), "another digest, type"),
        (TRIAL, ErasedEntry::new(7, *leak.digest(), None), "not yet logged"),
    ] {
        let notice = log.notice(Notice::Erased(Erasure::new(issuer, "a request", vec![listed])));
        log.post("/entries", COSE, notice.logged()).refuses(400, cause);
    }
    assert_eq!(gone(&log), [0; 0]);
}

#[test]
fn a_scoped_token_learns_of_its_own_issuer_s_erasures_only() {
    let log = Log::start_with(&["--private"]);
    let (key, _) = log.add_issuer("urn:other", Algorithm::Es256);
    log.register_all(&[pair("urn:other", &key), leaking_pair(&log)].concat());
    assert_eq!(log.erase(&[3, 5])["notices"], json!([6, 7]));
    let added = log.cli(&["auditor", "token", "theirs", "--issuer", "urn:other"]).ok();
    let status = |path: &str| {
        Reply::to(http().get(format!("{}{path}", log.url)).bearer_auth(added.stdout.trim())).status
    };
    let paths = ["/entries/3/statement", "/entries/5/statement", "/forgetting"];
    assert_eq!(paths.map(status), [410, 403, 403]);
    log.get("/entries/3/statement").is(401);
}

#[test]
fn a_restore_from_an_older_backup_does_not_bring_it_back() {
    let mut log = Log::start();
    log.register_all(&leaking_pair(&log));
    log.cli(&["backup", "--out", "backup"]).ok();
    log.erase(&[2]);
    log.process.stop();
    log.cli(&["restore", "backup"]).ok();
    assert_eq!(log.files_with(SECRET).first(), None);
    log.restart();
    assert_eq!(gone(&log), [2]);
}

#[test]
fn a_server_that_is_killed_at_the_notice_finishes_at_its_next_start() {
    let mut log = Log::start();
    let [_, leak] = leaking_pair(&log);
    log.register(&leak);
    figures(&log);
    let erasure = Erasure::new(TRIAL, "a request", vec![erased_entry(1, &leak)]);
    log.register(&log.notice(Notice::Erased(erasure)));
    log.process.kill();
    log.restart();
    assert_eq!(gone(&log), [1]);
    wait_for("the work", || (log.get("/forgetting").json()["pending"] == json!([])).then_some(()));
    assert_eq!(log.files_with(SECRET).first(), None);
}

#[test]
fn a_statement_that_is_dropped_with_no_notice_fails_the_check_and_shows_on_the_dashboard() {
    let mut log = Log::start();
    log.register(&leaking_pair(&log)[0]);
    log.drop_quietly(1);
    log.get("/entries/1/statement").refuses(410, "knows of no notice");
    log.cli(&["check"]).exits(1).says("no notice on the log names it");
    assert_eq!(figures(&log)["chosen"]["findings"], json!({ "invalid_entry": 1 }));
}

#[test]
#[cfg(target_os = "linux")]
fn on_a_terminal_it_asks_first() {
    let Some(script) = program("script") else { return };
    let log = Log::start();
    log.register_all(&leaking_pair(&log));
    let answering = |answer: &str| {
        let args =
            ["--quiet", "--return", "--command", r#""$BINARY" erase 2 --reason x"#, "screen"];
        let mut command = without_settings(script.to_str().unwrap(), args);
        command.current_dir(&log.dir).envs([("TALLYLOG_URL", &*log.url), ("BINARY", BINARY)]);
        command.stdin(File::open(log.write("answer", answer)).unwrap()).run()
    };
    answering("\n").exits(2).says("cannot be undone").says("nothing was changed");
    assert_eq!(gone(&log), [0; 0]);
    answering("yes\n").ok();
    assert_eq!(gone(&log), [2]);
}
