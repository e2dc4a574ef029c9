use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::Value;
use tallylog_scrapi::{Algorithm, Signer, SigningKey, Statement};

use crate::support::{Log, Reply, Run, TRIAL, attempt, pair, tallylog};

/// `name: status` for each layer, after asserting the exit code.
#[track_caller]
fn layers(log: &Log, args: &[&str], code: i32) -> Vec<String> {
    let verdict = log.cli(&[&["verify", "--json"], args].concat()).exits(code).json();
    assert_eq!(verdict["valid"], code == 0);
    let layer = |check: &Value| {
        format!("{}: {}", check["name"].as_str().unwrap(), check["status"].as_str().unwrap())
    };
    verdict["checks"].as_array().unwrap().iter().map(layer).collect()
}

#[test]
fn each_layer_is_shown_as_passed_failed_or_not_checked() {
    let (log, other) = (Log::start(), Log::start());
    let (key, _) = log.add_issuer("urn:example:chat", Algorithm::EdDsa);
    let entry = log.register(&pair("urn:example:chat", &key)[1]);
    log.write("s.cose", entry.statement.to_bytes());
    let hex_key = hex::encode(key.public_key().as_ed25519().unwrap());
    log.write("wrong.pem", SigningKey::generate(Algorithm::EdDsa).unwrap().public_key().to_pem());

    assert_eq!(
        layers(&log, &["s.cose"], 0),
        ["receipt: passed", "issuer_signature: not_checked", "payload: passed"]
    );
    assert_eq!(layers(&log, &["s.cose", "--pubkey", &hex_key], 0)[1], "issuer_signature: passed");
    assert_eq!(
        layers(&log, &["s.cose", "--pubkey", "wrong.pem"], 1)[1],
        "issuer_signature: failed"
    );
    assert_eq!(
        layers(&log, &["s.cose", "--trust", other.data().trust_file().to_str().unwrap()], 1)[0],
        "receipt: failed"
    );
    assert_eq!(
        layers(&log, &["s.cose", "--data", "nowhere", "--pubkey", &hex_key], 3)[0],
        "receipt: not_checked"
    );
    log.cli(&["verify", "s.cose"]).ok().says("Not proved").says("That the issuer signed it");
}

#[test]
fn a_wrapped_event_does_not_pass_for_the_issuers_own_nor_lend_its_receipt() {
    let log = Log::start();
    let request = log.posting("/entries", "application/json", attempt(TRIAL).to_json().to_string());
    let request = request.bearer_auth(log.trial_token()).header("accept", "application/json");
    let mut answer = Reply::to(request).is(201).json();
    log.write("answer.json", answer.to_string());
    log.write("trial.pem", log.trial_key().public_key().to_pem());
    assert_eq!(layers(&log, &["answer.json"], 0)[2], "issuer_signature: not_checked");
    assert_eq!(
        layers(&log, &["answer.json", "--pubkey", "trial.pem"], 1)[2],
        "issuer_signature: failed"
    );

    (answer["data"], answer["hash"]) = (serde_json::json!({ "amount": 1 }), "00".into());
    log.write("forged.json", answer.to_string());
    assert!(layers(&log, &["forged.json"], 1).contains(&"hash: failed".into()));
}

#[test]
fn a_receipt_may_be_a_file_of_its_own_but_proves_nothing_alone() {
    let log = Log::start();
    let entries = log.register_all(&pair(TRIAL, &log.trial_key()));
    log.write("bare.cose", entries[0].statement.logged());
    log.write("whole.cose", entries[0].statement.to_bytes());
    log.write("own.txt", BASE64_STANDARD.encode(&entries[0].receipt) + "\r\n");
    log.write("other.cose", &entries[1].receipt);
    assert_eq!(layers(&log, &["bare.cose"], 1)[0], "receipt: failed");
    assert_eq!(layers(&log, &["bare.cose", "--receipt", "own.txt"], 0)[0], "receipt: passed");
    assert_eq!(layers(&log, &["whole.cose", "--receipt", "other.cose"], 1)[0], "receipt: failed");
    assert_eq!(layers(&log, &["other.cose"], 3), ["head: passed", "proof: not_checked"]);

    let mut head = log.get("/sth").body;
    log.write("head.cose", &head);
    assert_eq!(layers(&log, &["head.cose"], 0), ["head: passed"]);
    log.cli(&["verify", "head.cose", "--id", "any"]).exits(2).says("--id does not apply");
    log.cli(&["verify", "head.cose", "--pubkey", "any"]).exits(2).says("do not apply to a head");
    *head.last_mut().unwrap() ^= 1;
    log.write("head.cose", &head);
    assert_eq!(layers(&log, &["head.cose"], 1), ["head: failed"]);
}

#[test]
fn an_altered_file_fails_and_an_unreadable_one_cannot_be_checked() {
    let log = Log::start();
    let bytes = log.register(&pair(TRIAL, &log.trial_key())[1]).statement.to_bytes();
    for at in (2..bytes.len()).step_by(37) {
        let mut altered = bytes.clone();
        altered[at] ^= 1;
        log.write("altered.cose", altered);
        log.cli(&["verify", "altered.cose"]).exits(1).says("FAILED");
    }
    log.write("s.cose", bytes);
    log.write("empty", "");
    log.write("note.txt", "a note");
    log.cli(&["verify", "empty"]).exits(2).says("empty");
    log.cli(&["verify", "note.txt"]).exits(2).says("note.txt is not a statement");
    log.cli(&["verify", "s.cose", "--trust", "note.txt"])
        .exits(2)
        .says("note.txt: not a trust file");
    log.cli(&["verify", "s.cose", "--pubkey", "abcd"]).exits(2).says("32 bytes");
    assert!(
        log.cli(&["verify", "absent", "--json"]).exits(2).json()["error"]
            .as_str()
            .unwrap()
            .contains("absent")
    );
}

#[test]
fn inspect_shows_an_issuers_text_as_text_and_claims_no_check() {
    let log = Log::start();
    let sly = "\u{1b}[2J\u{9b}\u{202e}\nVerified";
    let payload = serde_json::json!({ sly: sly }).to_string();
    let statement = Statement::sign(&log.trial_key(), TRIAL, sly, sly, payload.as_bytes()).unwrap();
    let file = log.write("s.cose", log.register(&statement).statement.to_bytes());
    for args in [&["inspect"][..], &["inspect", "--json"], &["verify"], &["verify", "--json"]] {
        let shown = log.command(args).arg(&file).run().ok().stdout;
        assert!(!shown.contains(['\u{1b}', '\u{9b}', '\u{202e}']), "{shown}");
    }
    let shown = tallylog(["inspect", "--json"]).arg(&file).run().ok().json();
    assert_eq!((&shown["subject"], &shown["verified"]), (&sly.into(), &false.into()));
    assert_eq!(
        (&shown["receipts"][0]["index"], &shown["receipts"][0]["size"]),
        (&1.into(), &2.into())
    );
    log.cli(&["inspect", "tallylog-data/trust.json"]).exits(2).says("not a COSE");
}
