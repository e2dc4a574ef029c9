//! `tallylog register`.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::{Value, json};
use tallylog_evidence::{Payload, certnode, goldseal};
use tallylog_scrapi::{Algorithm, Signer, Statement};

use super::forged::{ACME, START, attempt, deny, with};
use super::words;
use crate::support::{Log, Mock, Ran, Reply, Run, TRIAL, pair, vectors};

/// An attempt and its refusal that name no issuer, as JSON Lines.
fn lines(id: &str) -> String {
    let events = [attempt(id, START), deny(&format!("{id}!"), id, START)];
    events.map(|event| format!("{}\n", with(event, "issuer", Value::Null))).concat()
}

fn statuses(ran: &Ran) -> Value {
    ran.json()["results"].as_array().unwrap().iter().map(|line| line["status"].clone()).collect()
}

#[test]
fn the_public_sets_give_their_verdicts() {
    let Some(sets) = vectors("refusal") else { return };
    let log = Log::start();
    let set = |name: &str| format!("cap-spec/completeness/test-00{name}.json");
    for (number, (path, refused, counts, finding)) in [
        (set("1-valid-chain"), 0, [3, 1, 2, 0], None),
        (set("2-missing-outcome"), 0, [2, 0, 1, 0], Some(("missing_outcome", "003"))),
        (set("3-orphan-outcome"), 0, [1, 1, 1, 0], Some(("orphan_outcome", "099"))),
        (set("4-duplicate-outcome"), 0, [3, 1, 3, 0], Some(("multiple_outcomes", "003"))),
        (set("5-gen-error-outcome"), 0, [3, 1, 1, 1], None),
        ("cap-srp".into(), 0, [3, 1, 1, 1], None),
        ("cap-spec/examples".into(), 1, [1, 1, 1, 0], Some(("orphan_outcome", "003"))),
    ]
    .into_iter()
    .enumerate()
    {
        let (issuer, path) = (format!("urn:set:{number}"), sets.join(path));
        let (_, token) = log.add_issuer(&issuer, Algorithm::EdDsa);
        let ran = log.cli(&[
            "register",
            path.to_str().unwrap(),
            "--token",
            &token,
            "--input-type",
            "text",
        ]);
        assert_eq!(
            ran.exits(refused).stderr.contains("0003-gen_attempt.json, line 1"),
            refused == 1
        );
        let audit = log.cli(&["audit", "--json", "--grace", "0s", "--issuer", &issuer]);
        let report = audit.exits(finding.iter().len() as i32).json();
        assert_eq!(
            ["ATTEMPT", "DENY", "GENERATE", "ERROR"].map(|kind| &report["counts"][kind]),
            counts.map(Value::from).each_ref()
        );
        let found = report["findings"].as_array().unwrap().iter();
        let found =
            found.map(|f| (f["kind"].as_str().unwrap(), &f["event_id"].as_str().unwrap()[33..]));
        assert_eq!(found.collect::<Vec<_>>(), Vec::from_iter(finding));

        let question = ["--grace", "0s", "--issuer", &issuer];
        log.cli(&[&["pack", "--out", "pack.zip"], &question[..]].concat()).ok();
        let offline = log.cli(&[&["verify", "pack.zip", "--json"], &question[..]].concat());
        let offline = offline.exits(finding.iter().len() as i32).json();
        for member in ["verdict", "counts", "findings"] {
            assert_eq!(offline[member], report[member]);
        }
    }
}

#[test]
fn a_second_run_adds_nothing_whatever_signs_it() {
    let log = Log::start();
    let (key, token) = log.add_issuer(ACME, Algorithm::Es384);
    log.write("key.pem", key.to_pem().unwrap());
    log.write("events.jsonl", lines("a").repeat(2));
    let first = log.cli(&words("register events.jsonl --key key.pem --json")).ok();
    assert_eq!(
        statuses(&first),
        json!(["registered", "registered", "already_registered", "already_registered"])
    );
    for signer in [["--key", "key.pem"], ["--token", &token]] {
        log.cli(&["register", "events.jsonl", signer[0], signer[1]])
            .ok()
            .says("0 registered, 4 already");
    }
    assert_eq!((log.size(), fs::read_dir(log.path("tallylog-receipts")).unwrap().count()), (4, 2));
    log.cli(&["verify", first.json()["results"][1]["receipt"].as_str().unwrap()])
        .ok()
        .says("entry 3 of 4");

    // Another issuer's events, and other claims under the same id, are not the same events.
    log.cli(&words("register events.jsonl")).ok().says("2 registered");
    log.write("events.jsonl", lines("a").replace("OTHER", "HATE_CONTENT"));
    log.cli(&words("register events.jsonl --key key.pem"))
        .ok()
        .says("1 registered, 1 already")
        .says("entry 3 holds event \"a!\" with other claims");
}

#[test]
fn an_event_that_was_posted_as_written_is_not_registered_again_in_another_spelling() {
    let log = Log::start();
    let event = with(with(attempt("a", START), "issuer", TRIAL), "policy_version", "3").to_string();
    Reply::to(
        log.posting("/entries", "application/json", event.clone()).bearer_auth(log.trial_token()),
    )
    .is(201);
    log.write("event.json", event);
    log.cli(&words("register event.json")).ok().says("0 registered, 1 already");
}

#[test]
fn a_server_error_leaves_an_entry_unconfirmed() {
    let log = Log::start();
    let failing = Mock::serve(
        axum::Router::new().fallback(async || axum::http::StatusCode::INTERNAL_SERVER_ERROR),
    );
    log.write("other.pem", log.trial_key().public_key().to_pem());
    log.write("s.cose", pair(TRIAL, &log.trial_key())[0].to_bytes());
    let ran =
        log.cli(&words(&format!("register s.cose --trust other.pem --json --url {}", failing.url)));
    assert_eq!(statuses(&ran), json!(["unconfirmed"]));
}

#[test]
fn it_says_exactly_what_was_not_registered() {
    let log = Log::start();
    let bad = [
        with(attempt("zoneless", START), "timestamp", "2026-01-01 00:00:00").to_string(),
        "{\"event-type\": \"DENY\",".into(),
        with(attempt("future", START * 2), "issuer", TRIAL).to_string(),
        attempt("stranger", START).to_string(),
    ];
    let stdin = log.write("events.jsonl", format!("{}\n{}", bad.join("\n"), lines("../../escape")));
    let ran = log
        .command(words("register - --json --out out"))
        .stdin(fs::File::open(stdin).unwrap())
        .run()
        .exits(1);
    let results = ran.json()["results"].take();
    for (at, cause) in
        ["no time zone", "not valid JSON", "in the future", "not in the log's policy"]
            .into_iter()
            .enumerate()
    {
        assert_eq!(
            (&results[at]["line"], &results[at]["status"]),
            (&json!(at + 1), &json!("not_registered"))
        );
        assert!(results[at]["error"].as_str().unwrap().contains(cause), "{}", results[at]);
    }
    assert_eq!(
        (&results[5]["index"], fs::read_dir(log.path("out")).unwrap().count()),
        (&json!(2), 2)
    );

    log.write("more.jsonl", lines("b"));
    log.write("table.csv", "id,type\n");
    log.write("empty.json", "[]");
    log.write("other.json", super::forged::Forged::new().read("trust.json"));
    for (arguments, code, cause) in [
        ("more.jsonl missing.json", 2, "cannot read missing.json"),
        ("more.jsonl --out table.csv/x", 2, "cannot save receipts"),
        ("more.jsonl --trust other.json", 1, "the trust file is for"),
        ("more.jsonl --issuer urn:x --token wrong", 1, "token"),
        ("events.jsonl --issuer urn:x", 1, "but --issuer is \"urn:x\""),
        ("other.json", 2, "for good, give --subject"),
        ("empty.json", 2, "nothing to register"),
    ] {
        log.cli(&words(&format!("register {arguments}"))).exits(code).says(cause);
    }
    assert_eq!(log.size(), 3);
}

#[test]
fn several_logs_each_give_a_receipt_and_a_dead_one_stops_no_other() {
    let (one, mut two) = (Log::start(), Log::start_with(&["--private"]));
    let (key, _) = one.add_issuer(ACME, Algorithm::Es512);
    two.register(&two.change_issuer(ACME, one.policy().issuer(ACME).cloned()));
    one.write("key.pem", key.to_pem().unwrap());
    one.write("two.json", two.trust().to_json());
    one.write("a.jsonl", lines("a"));
    let line = format!("register a.jsonl --key key.pem --json --url {} --url {}", two.url, one.url);
    let ran = one.cli(&words(&line)).ok().says("keys that it serves itself").says("is private");
    let receipt = ran.json()["results"][0]["receipt"].as_str().unwrap().to_owned();
    assert_eq!(
        Statement::parse(&fs::read(one.path(&receipt)).unwrap()).unwrap().receipts().len(),
        2
    );
    one.cli(&["verify", &receipt]).ok();
    one.cli(&["verify", &receipt, "--trust", "two.json"]).ok();
    one.cli(&["audit", "--known", &receipt]).ok();
    two.cli(&["audit", "--known", one.path(&receipt).to_str().unwrap()]).ok();
    one.cli(&words(&format!("{line} --token secret"))).exits(2).says("one --token for each --url");

    two.process.stop();
    one.write("a.jsonl", lines("b"));
    assert_eq!(
        statuses(&one.cli(&words(&line)).exits(2)),
        json!(["unconfirmed", "registered", "unconfirmed", "registered"])
    );
}

#[test]
fn seals_receipts_statements_and_other_files_register_and_are_counted() {
    let log = Log::start();
    let (sealer, token) = log.add_issuer("urn:sealer", Algorithm::EdDsa);
    let first = json!({ "prev_hash": "0".repeat(64), "seq_id": 1 });
    let hash = hex::encode(tallylog_scrapi::sha256(first.to_string().as_bytes()));
    let ledger = with(first, "entry_hash", hash).to_string();
    let seal =
        goldseal::Draft::new("a claim", "an agent", 1).mint(ledger.as_bytes(), &sealer).unwrap();
    let seal = format!("\u{feff}{seal}\r\n");
    log.write("seal.json", &seal);
    let ran = log.cli(&["register", "seal.json", "--token", &token, "--json"]).ok();
    let saved = fs::read(log.path(ran.json()["results"][0]["receipt"].as_str().unwrap())).unwrap();
    assert_eq!(Statement::parse(&saved).unwrap().payload(), seal.as_bytes());
    log.cli(&words("register seal.json")).exits(1).says("invalid Gold Seal");

    let receipt =
        certnode::Draft::new(TRIAL, jiff::Timestamp::now()).mint(&log.trial_key()).unwrap();
    fs::create_dir_all(log.path("in/deeper")).unwrap();
    log.write("in/deeper/receipt.JSON", receipt.to_json());
    log.write(
        "in/pair.cose",
        pair(TRIAL, &log.trial_key()).map(|statement| statement.to_bytes()).concat(),
    );
    log.write("in/notes.txt", "model card");
    log.cli(&words("register in --out in/receipts"))
        .ok()
        .says("3 registered")
        .says("notes.txt: skipped");
    log.cli(&words("register in --out in/receipts")).ok().says("0 registered, 3 already");
    log.cli(&words("register in/notes.txt --subject card --content-type text/plain"))
        .ok()
        .says("entry 6");

    let others = log.cli(&words("audit --json")).ok().json()["other_entries"].take();
    assert_eq!(
        others,
        json!({ "policy": 2, "gold_seals": 1, "certnode_receipts": 1, "other": 1, "other_issuers": 0 })
    );
}

/// `count` attempts, each with this claim too.
fn attempts_with(count: usize, claim: &str, value: Value) -> String {
    let event =
        |n| with(with(attempt(&format!("a{n}"), START), "issuer", TRIAL), claim, value.clone());
    (0..count).map(|n| format!("{}\n", event(n))).collect()
}

#[test]
fn content_never_leaves_the_machine_in_any_wrapping() {
    let (log, posts) = (Log::start(), Arc::new(AtomicUsize::new(0)));
    let counted = Arc::clone(&posts);
    let lax = Mock::serve(axum::Router::new().fallback(async move || {
        counted.fetch_add(1, Ordering::SeqCst);
        axum::http::StatusCode::BAD_REQUEST
    }));
    log.write("key.pem", log.trial_key().to_pem().unwrap());
    let register = |arguments: &str| {
        let flags = format!("--key key.pem --trust key.pem --issuer {TRIAL} --url {}", lax.url);
        log.cli(&words(&format!("register --json {flags} {arguments}"))).exits(1)
    };
    for (claim, value) in [
        ("prompt_text", json!("a secret")),
        ("messages", json!([{ "role": "user", "content": "a secret" }])),
        ("user_email", json!("a secret")),
        ("prompt-hash", json!("a secret")),
        ("context-hash", json!("a secret")),
    ] {
        let event = attempts_with(1, claim, value);
        let signed = Statement::sign(&log.trial_key(), TRIAL, "s", "text/plain", event.as_bytes());
        log.write("event.json", &event);
        log.write("event.cose", signed.unwrap().to_bytes());
        for arguments in ["event.json", "event.cose", "event.json --subject s"] {
            let ran = register(arguments).says(claim);
            assert!(!format!("{ran:?}").contains("a secret"), "{ran:?}");
        }
    }
    register("event.cose --drop context-hash").says("--drop cannot change it");
    assert_eq!(posts.load(Ordering::SeqCst), 0);
    register("event.json --drop context-hash");
    assert_eq!(posts.load(Ordering::SeqCst), 1);
}

#[test]
fn a_dry_run_shows_what_a_real_run_then_makes_public() {
    let mut log = Log::start();
    log.write("e.jsonl", attempts_with(1, "Context", json!({ "Tenant": "t-7", "Email": "a@b" })));
    let register = |log: &Log, flags: &str| {
        log.cli(&words(&format!("register e.jsonl --drop email {flags}"))).ok()
    };
    register(&log, "--dry-run").says("\"Tenant\":\"t-7\"").says("1 would be sent");
    let preview = register(&log, "--dry-run --json").json();
    assert_eq!((log.size(), log.path("tallylog-receipts").exists()), (1, false));

    let real = register(&log, "--json").says("for good: \"Context.Tenant\".").json();
    assert_eq!(real["unknown_claims"], json!(["Context.Tenant"]));
    let saved = fs::read(log.path(real["results"][0]["receipt"].as_str().unwrap())).unwrap();
    let logged = Statement::parse(&saved).unwrap();
    let Ok(Payload::Event(event)) = Payload::parse(logged.payload()) else { panic!("no event") };
    let public = json!({
        "issuer": logged.issuer(), "subject": logged.subject(), "content_type": logged.content_type(),
        "payload_bytes": logged.payload().len(), "claims": event.to_json(),
    });
    assert_eq!(preview["results"][0]["public"], public);
    assert_eq!(public["claims"]["Context"], json!({ "Tenant": "t-7" }));

    log.process.stop();
    assert_eq!(register(&log, "--dry-run --json").says("cannot reach").json(), preview);
}

#[test]
fn like_failures_are_summed_up_and_a_table_gets_no_advice_to_publish_it() {
    let log = Log::start();
    log.write("e.jsonl", attempts_with(500, "timestamp", json!(46_329.5)));
    let ran = log.cli(&words("register e.jsonl")).exits(1).says("497 more like this");
    assert_eq!(ran.says("line 4;").says("500 not registered").stderr.lines().count(), 5);
    assert_eq!(
        statuses(&log.cli(&words("register e.jsonl --json"))).as_array().unwrap().len(),
        500
    );

    for (name, contents) in [
        ("a.csv", &b"prompt\nhello\n"[..]),
        ("a.txt", b"id;prompt\n1;h\xe9\n"),
        ("a.xlsx", b"PK\x03\x04\xff"),
    ] {
        log.write(name, contents);
        let ran = log.cli(&["register", name]).exits(2).says("a table");
        assert!(!ran.stderr.contains("--subject"), "{ran:?}");
    }
}

#[test]
fn the_user_says_what_another_type_of_outcome_is() {
    let log = Log::start();
    let typed = |id, name| lines(id).replace("\"DENY\"", &format!("\"{name}\""));
    log.write(
        "e.jsonl",
        [typed("a", "GEN_WARN"), typed("b", "GEN_QUARANTINE"), typed("c", "DENIED")].concat(),
    );
    log.cli(&words("register e.jsonl"))
        .exits(1)
        .says("--event-type GEN_WARN=")
        .says("4 registered");
    log.cli(&words("register e.jsonl --event-type GEN_WARN=maybe")).exits(2).says("write TYPE=");
    log.cli(&words(
        "register e.jsonl --event-type GEN_WARN=GENERATE --event-type gen_quarantine=deny",
    ))
    .ok();
    let counts = log.cli(&words("audit --json --grace 0s")).ok().json()["counts"].take();
    assert_eq!([&counts["ATTEMPT"], &counts["GENERATE"], &counts["DENY"]], [3, 1, 2]);
    log.cli(&words("audit --from 2026")).exits(2).says("no whole date");
}

#[test]
fn an_http_address_that_redirects_to_https_is_followed_under_the_systems_roots() {
    let dir = tempfile::tempdir().unwrap();
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    fs::write(dir.path().join("cert.pem"), certified.cert.pem()).unwrap();
    fs::write(dir.path().join("key.pem"), certified.signing_key.serialize_pem()).unwrap();
    let log = Log::start_in(dir, &words("--tls-cert cert.pem --tls-key key.pem")).unwrap();
    let secure = log.url.clone();
    let proxy = Mock::serve(axum::Router::new().fallback(async move |uri: axum::http::Uri| {
        (axum::http::StatusCode::MOVED_PERMANENTLY, [("location", format!("{secure}{uri}"))])
    }));
    log.write("e.jsonl", lines("a"));
    let other = rcgen::generate_simple_self_signed(["other.example".to_owned()]).unwrap();
    log.write("other.pem", other.cert.pem());
    let register = |roots: &str| {
        let mut command = log.command(["register", "e.jsonl", "--url", &proxy.url]);
        command.env("SSL_CERT_FILE", log.path(roots)).env_remove("SSL_CERT_DIR").run()
    };
    register("other.pem").exits(2).says("certificate");
    register("cert.pem").ok().says("2 registered");
}

#[test]
fn a_url_that_does_not_parse_is_shown_without_its_password() {
    let log = Log::start();
    log.write("e.jsonl", lines("a"));
    log.write("key.pem", log.trial_key().to_pem().unwrap());
    for command in [
        "register e.jsonl --url URL",
        "audit --url URL",
        "trust fetch --url URL",
        "serve --data other --listen 127.0.0.1:0 --tsa URL",
        "certnode mint --content e.jsonl --key key.pem --tsa URL",
        "certnode mint --content e.jsonl --key key.pem --calendar URL",
    ] {
        let command = command.replace("URL", "https://me:hunter2@127.0.0.1:99999/");
        let ran = log.cli(&words(&command)).exits(2).says("127.0.0.1:99999");
        assert!(!format!("{ran:?}").contains("hunter2"), "{ran:?}");
    }
}
