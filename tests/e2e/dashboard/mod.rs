//! The dashboard's routes. The pages themselves are tested in a browser, under `web/`.

mod requests;

use std::fs;

use serde_json::{Value, json};
use tallylog_scrapi::{Algorithm, Role, Statement, media_type};

use crate::store::cluster::Cluster;
use crate::support::{Log, Reply, TRIAL, attempt, http, pair, skip, wait_for};

const CACHE: &str = "tallylog-data/dashboard-v1";

/// The answer once the server has read all its entries.
fn counted(log: &Log, path: &str) -> Value {
    wait_for("the count to catch up", || {
        Some(log.get(path).is(200).json()).filter(|answer| answer["counted"] == answer["size"])
    })
}

/// Looks at the figures, and gives the file that they are then saved in.
fn saved(log: &Log) -> String {
    counted(log, "/dashboard/figures");
    let path = log.path(CACHE).join("figures.json");
    wait_for("the figures to be saved", || fs::read_to_string(&path).ok())
}

/// Entries 1 and 2 are a refusal, and entry 3 is an attempt without an outcome.
fn fill(log: &Log) {
    let key = log.trial_key();
    let [first, deny] = pair(TRIAL, &key);
    log.register_all(&[first, deny, attempt(TRIAL).sign(&key).unwrap()]);
}

fn counts(attempts: u64, refusals: u64) -> Value {
    json!({ "ATTEMPT": attempts, "DENY": refusals, "GENERATE": 0, "ERROR": 0 })
}

#[test]
fn the_pages_come_under_a_strict_policy() {
    let log = Log::start();
    for (path, connect) in [("/", "connect-src 'self'"), ("/verify.html", "connect-src 'none'")] {
        let page = log.get(path).is(200);
        assert_eq!(page.header("content-type"), "text/html; charset=utf-8");
        let policy = page.header("content-security-policy");
        for part in ["default-src 'none'", "script-src 'sha256-", "frame-ancestors 'none'", connect]
        {
            assert!(policy.contains(part) && !policy.contains("unsafe"), "{policy}");
        }
    }
}

#[test]
fn figures_are_counted_only_when_someone_looks() {
    let log = Log::start();
    fill(&log);
    log.get("/").is(200);
    log.get("/dashboard/status").is(200);
    assert!(!log.path(CACHE).exists());

    let figures = counted(&log, "/dashboard/figures");
    assert_eq!(figures["chosen"]["counts"], counts(2, 1));
    assert_eq!(
        (&figures["chosen"]["pending"], &figures["newest_findings"]),
        (&json!(1), &json!([]))
    );
    assert_eq!(figures["risk_categories"], json!({ "OTHER": 1 }));
    assert_eq!(figures["issuers"][0]["issuer"], TRIAL);

    let late = counted(&log, "/dashboard/figures?grace=0");
    assert_eq!(late["chosen"]["findings"], json!({ "missing_outcome": 1 }));
    assert_eq!(late["newest_findings"][0]["entries"], json!([3]));
    assert_eq!(counted(&log, "/dashboard/figures?issuer=nobody")["chosen"]["counts"], counts(0, 0));
    log.get("/dashboard/figures?grace=soon").refuses(400, "grace");
}

#[test]
fn what_keeps_an_audit_from_saying_complete_shows_in_the_figures() {
    let log = Log::start();
    let (key, request) = (log.trial_key(), attempt(TRIAL));
    let note = format!("request {} was answered after all", request.id());
    let note = Statement::sign(&key, TRIAL, "a note", "text/plain", note.as_bytes()).unwrap();
    let events = [request.clone(), request.deny().build().unwrap()];
    log.register_all(&events.map(|event| event.sign(&key).unwrap()));
    assert_eq!(counted(&log, "/dashboard/figures")["chosen"]["unread"], 0);
    log.register(&note);

    let audit = log.cli(&["audit", "--json"]).exits(3).json();
    let figures = counted(&log, "/dashboard/figures");
    assert_eq!([&audit["unread"], &figures["chosen"]["unread"]], [1, 1]);
    assert_eq!(figures["newest_unread"][0]["entries"], json!([3]));
    assert_eq!(figures["chosen"]["findings"], json!({}));

    assert_eq!(figures["gateway_key_revoked"], false);
    let gateway = log.trust().log_keys().unwrap().active(Role::Gateway).kid().to_owned();
    log.cli(&["key", "rotate", "--role", "gateway"]).ok();
    log.cli(&["key", "revoke", "--", &gateway]).ok();
    assert_eq!(counted(&log, "/dashboard/figures")["gateway_key_revoked"], true);
}

#[test]
fn a_restart_goes_on_from_what_was_saved() {
    let mut log = Log::start();
    let (key, open) = (log.trial_key(), attempt(TRIAL));
    log.register(&open.sign(&key).unwrap());
    // A count from the start would not come to this.
    let marked = saved(&log).replace("\"ERROR\":0", "\"ERROR\":7");
    log.process.stop();
    fs::write(log.path(CACHE).join("figures.json"), marked).unwrap();
    log.restart();
    log.register(&open.deny().build().unwrap().sign(&key).unwrap());
    let chosen = &counted(&log, "/dashboard/figures?grace=0")["chosen"];
    assert_eq!((&chosen["counts"]["ERROR"], &chosen["counts"]["DENY"]), (&json!(7), &json!(1)));
    assert_eq!((&chosen["findings"], &chosen["refusal_rate"]), (&json!({}), &json!(1.0)));
}

#[test]
fn saved_figures_that_do_not_fit_are_counted_again() {
    let (mut log, other) = (Log::start(), Log::start());
    fill(&log);
    other.register_all(&pair(TRIAL, &other.trial_key()));
    let others = saved(&other).into_bytes();
    let damage =
        [("figures.json", &others[..]), ("figures.json", b"{"), ("table", b""), ("requests", b"")];
    for (name, bytes) in damage {
        saved(&log);
        log.process.stop();
        fs::write(log.path(CACHE).join(name), bytes).unwrap();
        log.restart();
        assert_eq!(counted(&log, "/dashboard/figures")["chosen"]["counts"], counts(2, 1));
        assert_eq!(counted(&log, "/dashboard/totals")["counts"], counts(2, 1));
    }
}

#[test]
fn a_data_folder_with_no_room_for_the_cache_still_has_figures() {
    let log = Log::start();
    log.write(CACHE, "a file in the folder's place");
    fill(&log);
    assert_eq!(counted(&log, "/dashboard/figures")["chosen"]["counts"], counts(2, 1));
}

#[test]
fn search_finds_both_halves_whatever_subject_their_signer_chose() {
    let log = Log::start();
    let (key, _) = log.add_issuer("urn:own", Algorithm::EdDsa);
    let request = attempt("urn:own");
    let deny = request.deny().build().unwrap();
    let sign =
        |payload: Vec<u8>| Statement::sign(&key, "urn:own", "any", media_type::CBOR, &payload);
    log.register_all(&[request.to_cbor(), deny.to_cbor()].map(|payload| sign(payload).unwrap()));
    let found =
        |query: String| counted(&log, &format!("/dashboard/search?{query}"))["entries"].clone();
    assert_eq!(found(format!("id={}", request.id().to_string().to_uppercase())), json!([2, 3]));
    assert_eq!(found(format!("id={}", deny.id())), json!([3]));
    assert_eq!(found(format!("id={}&issuer={TRIAL}", request.id())), json!([]));
    log.get("/dashboard/search").refuses(400, "`id`");
}

#[test]
fn a_private_log_shows_no_figure_without_an_auditors_token() {
    let log = Log::start_with(&["--private"]);
    fill(&log);
    let token = fs::read_to_string(log.data().auditor_token()).unwrap();
    for path in ["/dashboard/figures", "/dashboard/search?id=1"] {
        let with =
            |token: &str| Reply::to(http().get(format!("{}{path}", log.url)).bearer_auth(token));
        log.get(path).refuses(401, "private");
        with(&log.trial_token()).refuses(401, "private");
        assert_eq!(with(token.trim()).is(200).header("cache-control"), "no-store");
    }
    let status = log.get("/dashboard/status").is(200).json();
    assert_eq!(status, json!({ "private": true, "halted": null, "witnesses": [] }));
}

#[test]
fn servers_on_one_database_each_count_what_the_other_registered() {
    let Some(cluster) = Cluster::start().or_else(|| skip("PostgreSQL")) else { return };
    let store = cluster.database("dashboard");
    let first = Log::start_with(&["--store", &store]);
    let data = first.data().path().to_str().unwrap().to_owned();
    let second = Log::start_with(&["--store", &store, "--data", &data]);
    fill(&first);
    for log in [&second, &first] {
        let chosen = &counted(log, "/dashboard/figures?grace=0")["chosen"];
        assert_eq!(chosen["counts"], counts(2, 1));
        assert_eq!(chosen["findings"], json!({ "missing_outcome": 1 }));
    }
}
