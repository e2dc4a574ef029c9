//! Every flag of `verify` is applied, or keeps the file from passing.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ciborium::Value as Cbor;
use coset::{CoseSign1Builder, HeaderBuilder, TaggedCborSerializable, iana};
use serde_json::{Value, json};
use tallylog_evidence::refusal::{ContentHash, Event, InputType};
use tallylog_scrapi::{Algorithm, Jwk, Signer, SigningKey, Statement, sha256};

use super::forged::{START, attempt, event, with};
use super::words;
use crate::support::{self, Log, Run, TRIAL, repository};

fn hex_key(key: &SigningKey) -> String {
    hex::encode(key.public_key().as_ed25519().unwrap())
}

/// A log with one good file of each kind, and the flags that make that file pass.
fn good_files() -> (Log, Vec<(&'static str, String)>) {
    let log = Log::start();
    let run = |line: &str| log.cli(&words(line)).ok();
    let (key, attempt) = (log.trial_key(), support::attempt(TRIAL));
    let events = [&attempt, &attempt.deny().build().unwrap()].map(|e| e.sign(&key).unwrap());
    log.write("statement", log.register_all(&events)[0].statement.to_bytes());
    log.write("head", log.get("/sth").body);
    log.write("certnode_head", log.get("/certnode/sth").body);
    run(&format!("record {} --out record", attempt.id()));
    run("pack --out pack");
    let sealer = SigningKey::generate(Algorithm::EdDsa).unwrap();
    log.write("key.pem", sealer.to_pem().unwrap());
    let mut entry = json!({ "prev_hash": "0".repeat(64), "seq_id": 1 });
    entry["entry_hash"] = hex::encode(sha256(entry.to_string().as_bytes())).into();
    log.write("ledger", entry.to_string());
    run("seal mint ledger --claim done --key key.pem --out gold_seal");
    for name in ["ber-indefinite.tst", "stamped.txt", "tsa-root.pem"] {
        std::fs::copy(repository().join("tests/fixtures/tokens").join(name), log.path(name))
            .unwrap();
    }
    std::fs::rename(log.path("ber-indefinite.tst"), log.path("rfc3161_token")).unwrap();
    let files = ["statement", "head", "certnode_head", "record", "pack"];
    let mut files = Vec::from(files.map(|kind| (kind, String::new())));
    files.push(("gold_seal", format!(" --pubkey {}", hex_key(&sealer))));
    files.push(("rfc3161_token", " --content stamped.txt --tsa-root tsa-root.pem".into()));
    (log, files)
}

#[test]
fn no_file_passes_a_demand_that_it_does_not_meet() {
    let (log, files) = good_files();
    let other = Log::start();
    log.write("other.json", other.trust().to_json());
    log.write("other.cose", other.get("/sth").body);
    log.write("text", "other content");
    log.write("headers.json", "{}");
    let stranger = SigningKey::generate(Algorithm::EdDsa).unwrap();
    let witness = tallylog_scrapi::c2sp::WitnessKey::new("w", stranger.public_key()).unwrap();
    let demands = [
        "--trust other.json".to_owned(),
        "--trust absent.json".into(),
        format!("--pubkey {}", hex_key(&stranger)),
        format!("--witness {witness}"),
        "--tsa-root tsa-root.pem".into(),
        "--content text".into(),
        format!("--content-hash {}", "0".repeat(64)),
        "--receipt other.cose".into(),
        "--known other.cose".into(),
        "--hmac-key-file text".into(),
        "--anchors text".into(),
        "--id other".into(),
        "--jws-issuer other".into(),
        "--entry text".into(),
        "--sth text".into(),
        "--headers headers.json".into(),
        format!("--url {}", other.url),
        "--issuer urn:nobody".into(),
        "--from 2001-01-01 --to 2001-01-02".into(),
        "--kind fork-proof".into(),
    ];
    for (kind, flags) in files {
        log.cli(&words(&format!("verify {kind} --kind {kind}{flags}"))).ok();
        log.cli(&words(&format!("verify {kind} --kind receipt{flags}")))
            .exits(1)
            .says("was expected");
        for demand in demands.iter().filter(|demand| !flags.contains(words(demand)[0])) {
            let ran = log.cli(&words(&format!("verify {kind}{flags} {demand}")));
            assert_ne!(ran.code, 0, "{kind} {demand}");
        }
    }
    log.cli(&words("verify text --kind record")).exits(1);
    log.cli(&words("verify record --kind recrod")).exits(2).says("the kinds are statement");
}

#[test]
fn what_nobody_signed_is_never_verified() {
    let (log, files) = good_files();
    let mut seal: Value =
        serde_json::from_slice(&std::fs::read(log.path("gold_seal")).unwrap()).unwrap();
    seal.as_object_mut().unwrap().remove("seal");
    log.write("stripped", with(seal, "schema", "korgex-receipt@v1").to_string());
    for file in ["ledger", "stripped"] {
        log.cli(&["verify", file]).exits(3);
        log.cli(&["verify", file, "--trust", "tallylog-data/trust.json"]).exits(3);
        log.cli(&["verify", file, "--trust", "absent.json"]).exits(2).says("absent.json");
    }
    // A seal is not on the log because the log's keys were given.
    let pinned = format!("verify gold_seal{}", files[5].1);
    log.cli(&words(&format!("{pinned} --trust tallylog-data/trust.json")))
        .exits(3)
        .says("no receipt");
    for (line, code) in [(&pinned[..], 0), ("verify gold_seal", 3)] {
        log.command(words(line))
            .env("TALLYLOG_TRUST", "tallylog-data/trust.json")
            .run()
            .exits(code);
    }

    let key = SigningKey::generate(Algorithm::Es256).unwrap();
    log.write("p256.pem", key.to_pem().unwrap());
    log.write("jwks.json", json!({ "keys": [Jwk::from(key.public_key().clone())] }).to_string());
    log.write("claims.json", r#"{"kind":"note"}"#);
    log.cli(&words("certnode mint claims.json --key p256.pem --out receipt")).ok();
    log.cli(&words("verify receipt --jwks jwks.json")).ok();
    log.cli(&words("verify receipt --jwks jwks.json --tsa-root tsa-root.pem"))
        .exits(3)
        .says("stamped");
}

#[test]
fn content_is_checked_against_a_hash_envelope() {
    let log = Log::start();
    let (key, _) = log.add_issuer("urn:files", Algorithm::EdDsa);
    let claims = vec![(1.into(), "urn:files".into()), (2.into(), "model".into())];
    let header = HeaderBuilder::new()
        .algorithm(iana::Algorithm::EdDSA)
        .key_id(Jwk::from(key.public_key().clone()).kid.into_bytes())
        .value(15, Cbor::Map(claims))
        .value(258, (-16).into());
    let envelope = CoseSign1Builder::new()
        .protected(header.build())
        .payload(sha256(b"weights").to_vec())
        .create_signature(b"", |message| key.sign(message).unwrap());
    let statement = Statement::parse(&envelope.build().to_tagged_vec().unwrap()).unwrap();
    log.write("s.cose", log.register(&statement).statement.to_bytes());
    log.write("right", "weights");
    log.write("wrong", sha256(b"weights"));
    log.cli(&words("verify s.cose")).ok().says("content was not given");
    log.cli(&words("verify s.cose --content right")).ok().says("for this content");
    log.cli(&words("verify s.cose --content wrong")).exits(1).says("for other content");
    log.cli(&words("verify s.cose --content absent")).exits(2).says("cannot read absent");
}

#[test]
fn a_callers_headers_are_checked_against_the_request_and_the_log() {
    let log = Log::start();
    let (key, _) = log.add_issuer("urn:gateway", Algorithm::EdDsa);
    let (salt, body) = ([7; 16], br#"{"prompt":"hello"}"#);
    log.write("body", body);
    log.write("other", "{}");
    let commitment = ContentHash::sha256(&[&salt[..], body].concat()).to_string();
    let fresh = Event::attempt("urn:gateway", &ContentHash::sha256(b"hello"), InputType::Text);
    let fresh = fresh.claim("request-commitment", commitment.as_str()).build().unwrap();
    let old = with(attempt("old", START), "request-commitment", commitment);
    let old = event(&with(old, "issuer", "urn:gateway"));
    let save = |attempt: &Event, key: &SigningKey| {
        let statement = attempt.sign(key).unwrap();
        let [signed, salt] =
            [&statement.to_bytes()[..], &salt].map(|b| BASE64_URL_SAFE_NO_PAD.encode(b));
        let id = attempt.id();
        log.write("h", format!(
            "HTTP/1.1 200 OK\r\ntallylog-attempt: {id}\r\nTallylog-Statement: {signed}\r\ntallylog-salt: {salt}\r\n\r\n"
        ));
        log.write("h.json", json!({ "tallylog-attempt": id.to_string(), "tallylog-statement": signed, "Tallylog-Salt": salt }).to_string());
        statement
    };
    let verify = |flags: &str| log.cli(&words(&format!("verify {flags}")));
    let (pinned, asking) = (format!("--pubkey {}", hex_key(&key)), format!("--url {}", log.url));
    let statement = save(&fresh, &key);
    verify(&format!("h --content body {pinned} --kind attempt-headers")).ok();
    verify(&format!("h.json --content body {pinned}")).ok();
    verify(&format!("h --content other {pinned}")).exits(1).says("not for this body");
    verify(&format!("h {pinned}")).exits(3);
    verify("h --content body").exits(3);
    verify(&format!("h --content body {asking}")).exits(3).says("not have it yet");
    log.register(&statement);
    verify(&format!("h --content body {asking}")).ok();

    save(&old, &key);
    verify(&format!("h --content body {asking}"))
        .exits(1)
        .says("passed       issuer_signature")
        .says("does not have");
    save(&fresh, &SigningKey::generate(Algorithm::EdDsa).unwrap());
    verify(&format!("h --content body {pinned}")).exits(1);
    verify(&format!("h --content body {asking}")).exits(1).says("FAILED       issuer_signature");
    let text = std::fs::read_to_string(log.path("h")).unwrap();
    log.write("h", text.replace(&fresh.id().to_string(), "another"));
    verify("h").exits(1).says("not \"another\"");
}
