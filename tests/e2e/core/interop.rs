//! Other people's clients and files.

use std::fs;
use std::process::Command;

use serde_json::Value;
use tallylog_scrapi::media_type::COSE;
use tallylog_scrapi::{Algorithm, Role};

use crate::support::{Log, Run, TRIAL, pair, python, repository, tallylog, vectors};

#[test]
fn scitt_cose_signs_for_the_log_and_verifies_its_receipts() {
    let Some(python) = python() else { return };
    let log = Log::start();
    let script = repository().join("tests/interop/scitt_cose_peer.py");
    let peer =
        |args: &[&str]| Command::new(&python).arg(&script).args(args).current_dir(&log.dir).run();
    log.write("log.pem", log.trust().log_keys().unwrap().active(Role::Receipt).to_pem());
    for (algorithm, index) in [(Algorithm::Es256, 2), (Algorithm::EdDsa, 4)] {
        let (key, _) = log.add_issuer("urn:example:python", algorithm);
        log.write("key.pem", key.to_pem().unwrap());
        peer(&["sign", &algorithm.to_string(), "key.pem", "urn:example:python", "s.cose"]).ok();
        log.post("/entries", COSE, fs::read(log.path("s.cose")).unwrap()).is(201);
        log.write("t.cose", log.get(&format!("/entries/1.{index}/statement")).body);
        peer(&["verify", "s.cose", "t.cose", "log.pem"])
            .ok()
            .says(&format!("entry {index} of {}", index + 1));
    }
    peer(&["verify", "key.pem", "t.cose", "log.pem"]).exits(1).says("not verified");
}

#[test]
fn pyscitt_submits_unchanged() {
    let Some(python) = python() else { return };
    let log = Log::start();
    let scitt = |args: &str| {
        Command::new(python.with_file_name("scitt"))
            .args(args.split(' '))
            .current_dir(&log.dir)
            .run()
    };
    log.write("s.cose", pair(TRIAL, &log.trial_key())[0].logged());
    let submit = |rest: &str| scitt(&format!("submit --url {} {rest}", log.url));
    submit("s.cose --transparent-statement t.cose").ok().says("transaction 1.1");
    log.cli(&["verify", "t.cose", "--pubkey", "tallylog-data/trial-issuer.pem"]).ok();
    submit("s.cose --wait-for-commit").ok().says("transaction 1.1");
    log.write("bad.cose", "{}");
    submit("bad.cose").exits(1).says("looks like JSON");
}

#[test]
fn the_scitt_cose_vectors_give_their_results() {
    let Some(folder) = vectors("scitt-cose") else { return };
    let log = Log::start();
    let cases = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_dir());
    let checked = cases.map(|case| {
        let expected: Value = serde_json::from_slice(&fs::read(case.join("expected.json")).unwrap()).unwrap();
        let args = "verify statement.cose --receipt receipt.cose --trust log-key.pub --pubkey issuer-key.pub --json";
        let ran = tallylog(args.split(' ')).current_dir(&case).run();
        let verdict = ran.json();
        let passed = |name: &str| {
            verdict["checks"].as_array().unwrap().iter().any(|check| check["name"] == name && check["status"] == "passed")
        };
        assert_eq!(verdict["digest"], expected["leaf_entry"], "{case:?}");
        assert_eq!(passed("issuer_signature"), expected["statement_signature_valid"], "{case:?}");
        if expected["protected_header"]["receipt"]["vds"] == 1 {
            assert_eq!(passed("receipt"), expected["receipt_valid"], "{case:?}");
            ran.exits((expected["result"] != "VALID").into());
        } else {
            ran.exits(1).says("unsupported");
        }
        log.post("/entries", COSE, fs::read(case.join("statement.cose")).unwrap()).refuses(400, "need");
    });
    assert_eq!(checked.count(), 6);
}
