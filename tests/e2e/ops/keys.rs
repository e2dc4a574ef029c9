//! The log's own keys: rotation, revocation and the trust file.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use tallylog_scrapi::{Algorithm, PublicKey, Role, Signer, SigningKey, Statement};

use super::{invalid_entries, keep, post_bare};
use crate::support::{Log, Run, TRIAL, tallylog};

fn active(log: &Log, role: Role) -> String {
    log.trust().log_keys().unwrap().active(role).kid().to_owned()
}

fn fetch_again(log: &Log, index: u64, name: &str) {
    log.write(name, log.get(&format!("/entries/1.{index}/statement")).is(200).body);
}

#[test]
fn a_new_key_is_private_and_never_written_over() {
    let dir = tempfile::tempdir().unwrap();
    let cli = |args: &[&str]| tallylog(args).current_dir(&dir).run();
    for (name, algorithm) in
        [("ES256", Algorithm::Es256), ("es384", Algorithm::Es384), ("ed25519", Algorithm::EdDsa)]
    {
        let made = cli(&["key", "new", name, "--algorithm", name]).ok();
        let file = fs::read(dir.path().join(name)).unwrap();
        let key = SigningKey::from_pem(&file).unwrap();
        assert_eq!(key.public_key().algorithm(), algorithm);
        assert_eq!(&PublicKey::from_pem(made.stdout.as_bytes()).unwrap(), key.public_key());
        assert_eq!(cli(&["key", "public", name]).ok().stdout, made.stdout);
        assert_eq!(
            fs::metadata(dir.path().join(name)).unwrap().permissions().mode() & 0o777,
            0o600
        );
        cli(&["key", "new", name]).exits(2).says("never written over");
        assert_eq!(fs::read(dir.path().join(name)).unwrap(), file);
    }
    cli(&["key", "new", "no/folder.pem"]).exits(2).says("cannot write no/folder.pem");
}

#[test]
fn the_first_trust_file_follows_every_rotation() {
    let mut log = Log::start();
    log.cli(&["trust", "fetch", "--out", "first.json"]).ok();
    keep(&log, "old.cose");
    post_bare(&log, TRIAL, &log.trial_token()).is(201);
    for role in [Role::Receipt, Role::Operator, Role::Gateway, Role::Operator, Role::Receipt] {
        let before = active(&log, role);
        let rotated =
            log.cli(&["key", "rotate", "--role", &role.to_string(), "--json"]).ok().json();
        assert_eq!(
            (&rotated["retired"], &rotated["kid"]),
            (&before.clone().into(), &active(&log, role).into())
        );
        let is_listed = log.get("/.well-known/jwks.json").text().contains(&before);
        assert_eq!(is_listed, role == Role::Receipt);
        // A retired key's private half is needed no more.
        fs::remove_file(log.data().path().join(format!("keys/{role}-{before}.pem"))).unwrap();
    }
    log.restart();
    keep(&log, "new.cose");
    post_bare(&log, TRIAL, &log.trial_token()).is(201);
    log.cli(&["issuer", "add", "urn:late", "--trust", "first.json"]).ok();
    assert_eq!(invalid_entries(&log), [0; 0]);
    log.cli(&["audit", "--trust", "first.json"]).exits(3);
    log.cli(&["key", "list"]).ok().says("retired").says(&active(&log, Role::Receipt));

    log.process.stop();
    for file in ["old.cose", "new.cose"] {
        log.cli(&["verify", file, "--trust", "first.json"]).ok();
        log.cli(&["verify", file]).ok();
    }
}

#[test]
fn nothing_verifies_under_a_revoked_receipt_key() {
    let log = Log::start();
    log.cli(&["trust", "fetch", "--out", "pinned.json"]).ok();
    keep(&log, "old.cose");
    let stolen = active(&log, Role::Receipt);
    log.cli(&["key", "rotate"]).ok();
    log.cli(&["verify", "old.cose"]).ok();
    log.cli(&["key", "revoke", &stolen]).ok();
    log.cli(&["verify", "old.cose"]).exits(1).says("revoked");
    log.get(&format!("/.well-known/scitt-keys/{stolen}")).is(404);

    log.cli(&["trust", "fetch", "--out", "pinned.json"]).ok().says("revoked");
    log.cli(&["verify", "old.cose", "--trust", "pinned.json"]).exits(1).says("revoked");
    fetch_again(&log, 1, "fresh.cose");
    log.cli(&["verify", "fresh.cose", "--trust", "pinned.json"]).ok();
    assert_eq!(invalid_entries(&log), [0; 0]);

    let size = log.size();
    log.cli(&["key", "revoke", &stolen]).ok().says("already");
    let file = format!("tallylog-data/keys/receipt-{stolen}.pem");
    log.cli(&["key", "rotate", "--key", &file]).exits(2).says("already has key");
    log.cli(&["key", "revoke", "-not-a-kid"]).exits(2).says("has no key \"-not-a-kid\"");
    assert_eq!(log.size(), size);
}

#[test]
fn revoking_a_key_in_use_replaces_it() {
    let log = Log::start();
    let stolen = [Role::Gateway, Role::Operator, Role::Receipt].map(|role| active(&log, role));
    let operator = log.data().path().join(format!("keys/operator-{}.pem", stolen[1]));
    let operator = SigningKey::from_pem(&fs::read(operator).unwrap()).unwrap();
    post_bare(&log, TRIAL, &log.trial_token()).is(201);
    for kid in &stolen {
        log.cli(&["key", "revoke", kid]).ok().says("is now");
    }
    post_bare(&log, TRIAL, &log.trial_token()).is(201);
    assert_eq!(invalid_entries(&log), [1]);
    let change: Statement =
        tallylog_scrapi::PolicyChange::default().sign_next(&log.policy(), &operator).unwrap();
    log.post("/entries", super::COSE, change.logged()).refuses(400, "operator key");
}

#[test]
fn a_rotation_from_elsewhere_waits_until_the_server_has_the_key() {
    let log = Log::start();
    let operator = format!("keys/operator-{}.pem", active(&log, Role::Operator));
    fs::create_dir_all(log.path("laptop/keys")).unwrap();
    fs::copy(log.data().trust_file(), log.path("laptop/trust.json")).unwrap();
    log.cli(&["issuer", "add", "urn:a", "--data", "laptop"]).exits(2).says("operator key");
    fs::rename(log.data().path().join(&operator), log.path("laptop").join(&operator)).unwrap();
    log.cli(&["issuer", "add", "urn:a", "--data", "laptop"]).ok();

    log.cli(&["key", "rotate", "--data", "laptop"]).exits(1).says("cannot sign with the new key");
    log.cli(&["key", "new", "ed.pem", "--algorithm", "ed25519"]).ok();
    log.cli(&["key", "rotate", "--data", "laptop", "--key", "ed.pem"])
        .exits(2)
        .says("must be for ES256");
    assert_eq!(log.size(), 2);
    keep(&log, "still.cose");

    let made = log.cli(&["key", "new", "next.pem", "--json"]).ok().json();
    let kid = made["kid"].as_str().unwrap();
    fs::copy(log.path("next.pem"), log.data().path().join(format!("keys/receipt-{kid}.pem")))
        .unwrap();
    log.cli(&["key", "rotate", "--data", "laptop", "--key", "next.pem"]).ok();
    assert_eq!(active(&log, Role::Receipt), kid);
}

#[test]
fn fetching_trust_never_swaps_the_pinned_keys_unasked() {
    let (log, other) = (
        Log::start_with(&["--origin", "log.example"]),
        Log::start_with(&["--origin", "log.example"]),
    );
    let own = fs::read_to_string(log.data().trust_file()).unwrap();
    assert_eq!(log.cli(&["trust", "fetch"]).ok().says("server's own word").stdout, own);
    let pinned = log.write("pinned.json", &own);
    let fetch = ["trust", "fetch", "--out", "pinned.json", "--url", &other.url, "--force"];
    log.cli(&fetch[..6]).exits(1).says("left as it is");
    assert_eq!(fs::read_to_string(&pinned).unwrap(), own);
    log.cli(&fetch).ok();
    assert_eq!(fs::read(&pinned).unwrap(), fs::read(other.data().trust_file()).unwrap());
    log.cli(&["trust", "fetch", "--out", "tallylog-data/trial-issuer.token"])
        .exits(2)
        .says("left as it is");
}
