//! One issuer's evidence from the real server.

use std::fs;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use tallylog_scrapi::{Algorithm, Role, SignedHead, Signer, SigningKey, Statement};

use super::files::Pack;
use super::words;
use crate::support::{self, Log, Ran, Reply, http, pair};

const OURS: &str = "urn:ours";
const THEIRS: &str = "urn:rival-secret";

fn cli(log: &Log, line: &str) -> Ran {
    log.cli(&words(line))
}

/// Registers pairs of both issuers in turn, and gives their keys and the id of our last attempt.
fn two_tenants(log: &Log, pairs: usize) -> ([SigningKey; 2], String) {
    let keys = [OURS, THEIRS].map(|name| log.add_issuer(name, Algorithm::EdDsa).0);
    let both = |_| [pair(OURS, &keys[0]), pair(THEIRS, &keys[1])].concat();
    log.register_all(&(1..pairs).flat_map(both).collect::<Vec<_>>());
    let attempt = support::attempt(OURS);
    log.register_all(
        &[&attempt, &attempt.deny().build().unwrap()].map(|e| e.sign(&keys[0]).unwrap()),
    );
    (keys, attempt.id().to_string())
}

/// Whether the bytes hold the text, as it is or in any base64 string.
fn shows(bytes: &[u8], text: &str) -> bool {
    let has = |bytes: &[u8]| bytes.windows(text.len()).any(|window| window == text.as_bytes());
    let mut strings =
        bytes.split(|byte| *byte == b'"').filter_map(|s| BASE64_STANDARD.decode(s).ok());
    has(bytes) || strings.any(|decoded| has(&decoded))
}

#[track_caller]
fn scoped_audit(log: &Log) -> Value {
    cli(log, "audit --json --scoped --issuer urn:ours").ok().json()["counts"]["ATTEMPT"].take()
}

#[test]
fn scoped_evidence_shows_nothing_of_another_issuer() {
    let log = Log::start();
    let (keys, id) = two_tenants(&log, 150);
    assert_eq!(scoped_audit(&log), 150);
    assert_eq!(cli(&log, "audit --json").ok().json()["index"], "recomputed");
    cli(&log, "audit --scoped --issuer urn:nobody").exits(3).says("EMPTY");
    cli(&log, "audit --scoped").exits(2).says("--scoped needs --issuer");
    cli(&log, "pack --out pack.zip").ok().says("exposes 2 other");
    for (flag, exposed) in [("", 2), (" --scoped", 0)] {
        let made = cli(&log, &format!("record {id} --out record.json{flag}")).ok();
        assert_eq!(made.stderr.contains("exposes 2 other"), exposed > 0);
        cli(&log, &format!("pack --issuer urn:ours --out pack.zip{flag}")).ok();
        let pack = Pack::open(fs::read(log.path("pack.zip")).unwrap());
        let pack = pack.0.into_iter().flat_map(|(_, bytes)| bytes).collect();
        for (name, bytes) in
            [("record.json", fs::read(log.path("record.json")).unwrap()), ("pack.zip", pack)]
        {
            let verdict = cli(&log, &format!("verify {name} --json")).ok().json();
            assert_eq!(verdict["other_issuers_exposed"], exposed);
            for secret in [THEIRS, keys[1].public_key().kid(), "urn:tallylog:trial"] {
                assert_eq!(shows(&bytes, secret), exposed > 0, "{name} {secret}");
            }
        }
    }
    let mut record: Value =
        serde_json::from_slice(&fs::read(log.path("record.json")).unwrap()).unwrap();
    record["issuer"]["changes"][0]["terms"] = "{}".into();
    log.write("edited.json", record.to_string());
    cli(&log, "verify edited.json").exits(1).says("FAILED       policy");
}

#[test]
fn a_scoped_token_reads_its_issuer_and_hears_of_a_new_key() {
    let log = Log::start_with(&["--private"]);
    let (keys, id) = two_tenants(&log, 2);
    // The rival files many entries under our attempt's subject.
    let subject = format!("urn:uuid:{id}");
    let noise =
        |at: u32| Statement::sign(&keys[1], THEIRS, &subject, "text/plain", &at.to_be_bytes());
    log.register_all(&(0..300).map(|at| noise(at).unwrap()).collect::<Vec<_>>());
    let token = cli(&log, "auditor token tenant --issuer urn:ours").ok().stdout.trim().to_owned();
    let run = |line: &str| cli(&log, &format!("{line} --token {token}"));
    assert_eq!(run("audit --json").ok().json()["scoped"], true);
    run(&format!("audit --issuer {THEIRS}")).exits(1).says("only its own issuers");
    run(&format!("record {id} --out record.json")).ok();
    run("pack --out pack.zip").ok();
    let get = |path: &str| Reply::to(http().get(format!("{}{path}", log.url)).bearer_auth(&token));
    for path in ["/policy", "/statements", "/entries/1.0/statement", "/entries/1.5/statement"] {
        get(path).is(403);
    }
    assert!(!shows(&get(&format!("/attempts?id={id}")).is(200).body, THEIRS));
    let late = Statement::sign(&keys[0], OURS, &subject, "text/plain", b"answered").unwrap();
    log.register(&late);
    run(&format!("record {id} --out record.json")).exits(3);

    run("monitor --once --allow-unread").ok().says(keys[0].public_key().kid());
    assert_eq!(run("monitor --once --allow-unread").ok().stdout, "");
    let (new, _) = log.add_issuer(OURS, Algorithm::Es256);
    let heard = run("monitor --once --allow-unread").ok().says(new.public_key().kid());
    assert_eq!(
        (heard.json()["kind"].take(), heard.stdout.lines().count()),
        (json!("issuer_changed"), 1)
    );

    cli(&log, "auditor list").ok().says("tenant (only urn:ours)");
    cli(&log, "auditor token operator --issuer urn:ours").exits(2).says("could not read");
    cli(&log, "auditor remove tenant").ok();
    get("/issuers/proof?issuer=urn:ours").is(401);
}

#[test]
fn the_trees_outlast_a_stop_a_kill_damage_and_their_loss() {
    let mut log = Log::start();
    let (keys, _) = two_tenants(&log, 140);
    let folder = log.data().path().join("issuers");
    let flip = |name: &str| {
        let mut bytes = fs::read(folder.join(name)).unwrap();
        bytes[100] ^= 1;
        fs::write(folder.join(name), bytes).unwrap();
    };
    for round in 0..5 {
        if round == 1 {
            log.process.kill()
        } else {
            log.process.stop()
        };
        match round {
            2 => flip("snapshot"),
            3 => flip("leaves"),
            4 => fs::remove_dir_all(&folder).unwrap(),
            _ => {}
        }
        log.restart();
        log.register_all(&pair(OURS, &keys[0]));
        assert_eq!(scoped_audit(&log), 141 + round);
    }
    assert_eq!(cli(&log, "audit --json").ok().json()["index"], "recomputed");
    cli(&log, "check").ok();
}

#[test]
fn the_log_serves_vouches_for_older_heads_and_after_a_restart() {
    let mut log = Log::start();
    let (keys, _) = two_tenants(&log, 3);
    let key = SigningKey::generate(Algorithm::Es256).unwrap();
    log.write("monitor.pem", key.to_pem().unwrap());
    log.write("monitor.pub", key.public_key().to_pem());
    let vouched = "audit --json --scoped --issuer urn:ours --vouched-by monitor.pub";
    cli(&log, vouched).exits(3);
    cli(&log, "monitor --once --vouch monitor.pem").ok();
    log.process.stop();
    log.restart();
    assert_eq!(cli(&log, vouched).ok().json()["index"], "vouched");
    log.register_all(&pair(OURS, &keys[0]));
    let report = cli(&log, vouched).exits(3).json();
    assert_eq!((&report["unvouched"], &report["counts"]["ATTEMPT"]), (&json!(2), &json!(3)));
    cli(&log, "monitor --once --vouch monitor.pem").ok();
    cli(&log, vouched).ok();

    log.post("/vouches", "application/cose", log.get("/sth").body).refuses(400, "no vouch");
    let other = Log::start();
    let served = tallylog_scrapi::cbor::parse_byte_strings(&log.get("/vouches").body, "vouches");
    other
        .post("/vouches", "application/cose", served.unwrap().remove(0))
        .refuses(400, "another log");
}

#[test]
fn a_revocation_cannot_be_kept_from_a_scoped_packs_verifier() {
    let log = Log::start();
    log.write("first.json", log.trust().to_json());
    let (key, token) = log.add_issuer(OURS, Algorithm::EdDsa);
    let bare = pair(OURS, &key).map(|statement| statement.payload().to_vec());
    support::block_on(log.client_with(&token).register_bare(&bare));
    let kid = log.trust().log_keys().unwrap().active(Role::Gateway).kid().to_owned();
    cli(&log, "key rotate --role gateway").ok();
    assert_eq!(scoped_audit(&log), 1);
    log.cli(&["key", "revoke", "--", &kid]).ok();
    cli(&log, "pack --scoped --issuer urn:ours --out pack.zip").ok();
    cli(&log, "verify pack.zip --trust first.json").exits(1).says("invalid_entry");
    let mut pack = Pack::open(fs::read(log.path("pack.zip")).unwrap());
    let head = SignedHead::parse(pack.file("head.cose")).unwrap();
    *pack.file("head.cose") = head.with_key_changes(Default::default()).to_bytes();
    log.write("stripped.zip", pack.relisted().zipped());
    cli(&log, "verify stripped.zip --trust first.json").exits(1).says("has changed its keys");
}
