//! Issuers come and go on a running log, and their earlier entries stand.

use std::fs;

use serde_json::json;
use tallylog_scrapi::{Algorithm, Jwk, Signer, SigningKey};

use super::{COSE, invalid_entries, post_bare};
use crate::support::{Log, Reply, Run, attempt};

const ACME: &str = "urn:acme:chat";

fn post_signed(log: &Log, key: &SigningKey) -> Reply {
    log.post("/entries", COSE, attempt(ACME).sign(key).unwrap().logged())
}

fn new_token(log: &Log, flags: &[&str]) -> String {
    let printed = log.cli(&[&["issuer", "token", ACME], flags].concat()).ok().stdout;
    assert_eq!(printed.split_whitespace().count(), 1);
    printed.trim().to_owned()
}

#[test]
fn keys_and_tokens_retire_without_harm_to_earlier_entries() {
    let log = Log::start();
    let [old, new] = ["old.pem", "new.pem"].map(|name| {
        log.write(&format!("{name}.pub"), log.cli(&["key", "new", name]).ok().stdout);
        SigningKey::from_pem(&fs::read(log.path(name)).unwrap()).unwrap()
    });
    post_signed(&log, &old).refuses(400, "not in the log's policy");
    log.cli(&["issuer", "add", ACME, "--key", "old.pem.pub"]).ok();
    log.cli(&["issuer", "add", ACME, "--key", "old.pem"]).ok().says("already");
    log.cli(&["issuer", "add", ACME, "--key", "new.pem.pub"]).ok();
    let tokens = [new_token(&log, &[]), new_token(&log, &[])];
    for (key, token) in [(&old, &tokens[0]), (&new, &tokens[1])] {
        post_signed(&log, key).is(201);
        post_bare(&log, ACME, token).is(201);
    }

    let listed = log.cli(&["issuer", "list", "--json"]).ok().json()["issuers"][0].clone();
    assert_eq!(listed["issuer"], ACME);
    for id in [&listed["keys"][0]["kid"], &listed["tokens"][0]].map(|id| id.as_str().unwrap()) {
        log.cli(&["issuer", "list"]).ok().says(id);
        log.cli(&["issuer", "retire", ACME, id]).ok();
        log.cli(&["issuer", "retire", ACME, id]).exits(2).says("no key, token or root");
    }
    post_signed(&log, &old).refuses(400, "does not verify");
    post_bare(&log, ACME, &tokens[0]).refuses(401, "token");
    post_signed(&log, &new).is(201);
    post_bare(&log, ACME, &tokens[1]).is(201);

    let last = new_token(&log, &["--replace"]);
    post_bare(&log, ACME, &tokens[1]).is(401);
    post_bare(&log, ACME, &last).is(201);
    log.cli(&["issuer", "remove", ACME]).ok();
    log.cli(&["issuer", "remove", ACME]).exits(2).says("has no issuer");
    post_signed(&log, &new).is(400);
    post_bare(&log, ACME, &last).is(401);
    assert_eq!(invalid_entries(&log), [0; 0]);
    assert_eq!(log.cli(&["audit", "--json", "--issuer", ACME]).json()["counts"]["ATTEMPT"], 7);
}

#[test]
fn a_key_set_revokes_keys_and_an_older_one_does_not_bring_them_back() {
    let log = Log::start();
    let keys = [Algorithm::Es256, Algorithm::EdDsa]
        .map(|algorithm| SigningKey::generate(algorithm).unwrap());
    let jwks = keys.each_ref().map(|key| Jwk::from(key.public_key().clone()));
    log.write("first.json", json!({ "keys": jwks }).to_string());
    log.write("second.json", json!({ "keys": jwks, "revoked": [jwks[0].kid] }).to_string());
    log.cli(&["issuer", "add", ACME, "--jwks", "first.json"]).ok();
    post_signed(&log, &keys[0]).is(201);
    log.cli(&["issuer", "add", ACME, "--jwks", "second.json"]).ok();
    log.cli(&["issuer", "add", ACME, "--jwks", "first.json"]).exits(2).says("is revoked");
    post_signed(&log, &keys[0]).is(400);
    post_signed(&log, &keys[1]).is(201);
}

#[test]
fn changes_made_at_once_all_arrive() {
    let log = Log::start();
    let mut running = [(); 6].map(|()| log.command(["issuer", "token", ACME]).start());
    for token in running.each_mut().map(|process| process.wait().ok().stdout) {
        post_bare(&log, ACME, token.trim()).is(201);
    }
    assert_eq!(log.policy().sequence(), 6);
}

#[test]
fn a_mistake_is_named_and_changes_nothing() {
    let mut log = Log::start();
    log.write("junk", "hello");
    log.write("empty.json", r#"{"keys": []}"#);
    for (args, cause) in [
        (&[ACME, "--key", "missing"][..], "cannot read missing"),
        (&[ACME, "--key", "junk"], "junk: not a PEM file"),
        (&[ACME, "--jwks", "junk"], "junk: not a JWKS"),
        (&[ACME, "--jwks", "empty.json"], "is empty"),
        (&[ACME, "--x509-root", "junk"], "junk: not a PEM file"),
        (&["did:x509:0:sha256:short::eku:1.2"], "not a valid did:x509"),
        (&["urn:\u{1b}[2J"], "printable"),
        (&[""], "printable"),
    ] {
        let ran = log.cli(&[&["issuer", "add"], args].concat()).exits(2).says(cause);
        assert!(!ran.stderr.contains('\u{1b}'));
    }
    assert_eq!(log.size(), 1);
    log.process.stop();
    assert_eq!(log.cli(&["issuer", "token", ACME]).exits(2).says("cannot reach").stdout, "");
}
