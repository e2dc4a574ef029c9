//! `tallylog compare`, and `verify` on what it writes.

use std::fs;

use serde_json::{Value, json};
use tallylog_scrapi::Role;

use super::{grow, new_log, twins};
use crate::support::{Log, Ran, Run, repository, tallylog};

/// Grows `log` to `size`, and saves that tree in each form in the folder of `home`.
fn save(log: &Log, size: u64, home: &Log, name: &str) {
    let statement = grow(log, size).pop().unwrap();
    home.write(&format!("{name}.statement"), statement.to_bytes());
    home.write(
        &format!("{name}.receipt"),
        log.get(&format!("/entries/1.{}", size - 1)).is(200).body,
    );
    home.write(&format!("{name}.head"), log.get("/sth").body);
    home.write(&format!("{name}.checkpoint"), log.get("/checkpoint").body);
}

fn offline(log: &Log, args: &[&str]) -> Ran {
    log.command(args).env_remove("TALLYLOG_URL").run()
}

#[test]
fn heads_checkpoints_and_receipts_compare_in_any_mix() {
    let (log, twin) = twins();
    save(&log, 4, &log, "a4");
    save(&twin, 4, &log, "b4");
    save(&twin, 5, &log, "b5");
    save(&log, 7, &log, "a7");
    let proof = log.path("fork-proof.json");
    let forms = ["head", "checkpoint", "receipt", "statement", "head"];
    for (one, other) in forms.iter().zip(&forms[1..]) {
        let pair = |a: &str, b: &str| [format!("{a}.{one}"), format!("{b}.{other}")];
        let compare = |[a, b]: [String; 2]| log.cli(&["compare", &a, &b, "--json"]);
        assert_eq!(compare(pair("a4", "a4")).ok().json()["result"], "consistent");
        assert_eq!(compare(pair("a7", "a4")).ok().json()["result"], "consistent");
        // This copy never signed the larger tree.
        assert_eq!(compare(pair("a4", "b5")).exits(3).json()["result"], "unproven");
        assert!(!proof.exists());
        for (a, b) in [("a4", "b4"), ("b4", "a7"), ("a7", "b5")] {
            assert_eq!(compare(pair(a, b)).exits(1).json()["proof"], "fork-proof.json");
            let verdict = offline(&log, &["verify", "fork-proof.json", "--json"]).ok().json();
            assert_eq!((&verdict["kind"], &verdict["valid"]), (&json!("fork_proof"), &json!(true)));
            fs::remove_file(&proof).unwrap();
        }
    }

    offline(&log, &["compare", "a4.head", "a7.head"]).exits(3).says("--url");
    log.write("from4", log.get("/consistency?first=4").body);
    log.write("from5", log.get("/consistency?first=5").body);
    offline(&log, &["compare", "a4.head", "from4"]).ok();
    offline(&log, &["compare", "b5.head", "from5", "--out", "p"]).exits(1).says("FORKED");
    offline(&log, &["verify", "p"]).ok().says("has FORKED");
    offline(&log, &["compare", "a4.head", "b4.head", "--out", "no/p"])
        .exits(1)
        .says("cannot write");
    offline(&log, &["compare", "a4.head", "tallylog.toml"])
        .exits(2)
        .says("tallylog.toml: not a head");
}

#[test]
fn another_log_of_the_same_name_and_a_revoked_key_convict_nobody() {
    let ((log, thief), namesake) = (twins(), new_log());
    save(&log, 4, &log, "honest");
    save(&namesake, 4, &log, "namesake");
    for form in ["namesake.head", "namesake.checkpoint"] {
        log.cli(&["compare", "honest.head", form]).exits(2).says(form);
    }
    assert!(!log.path("fork-proof.json").exists());

    save(&thief, 4, &log, "stolen");
    log.cli(&["compare", "honest.checkpoint", "stolen.head"]).exits(1);
    let namesake_trust = namesake.data().trust_file();
    log.cli(&["verify", "fork-proof.json", "--trust", namesake_trust.to_str().unwrap()]).exits(1);
    log.write("old-trust.json", log.trust().to_json());
    let kid = log.trust().log_keys().unwrap().active(Role::Receipt).kid().to_owned();
    log.cli(&["key", "rotate"]).ok();
    log.cli(&["verify", "fork-proof.json"]).ok();
    log.cli(&["key", "revoke", "--", &kid]).ok();
    log.cli(&["verify", "fork-proof.json"]).exits(1).says("revoked");
    log.write("now.head", log.get("/sth").body);
    let old_trust = ["compare", "stolen.head", "now.head", "--trust", "old-trust.json"];
    log.cli(&old_trust).exits(2).says("revoked");
    // No change of keys undoes a proof by checkpoints.
    log.cli(&["compare", "honest.checkpoint", "stolen.checkpoint"]).exits(1);
    log.cli(&["verify", "fork-proof-2.json"]).ok();
}

#[test]
fn the_first_release_s_proof_verifies_and_no_changed_one_does() {
    let fixture = repository().join("tests/fixtures/witness-v1");
    let dir = tempfile::tempdir().unwrap();
    let verify = |proof: &Value| {
        fs::write(dir.path().join("proof"), proof.to_string()).unwrap();
        let trust = fixture.join("trust.json");
        tallylog(["verify", "proof", "--trust"]).arg(trust).current_dir(&dir).run()
    };
    let proof: Value =
        serde_json::from_slice(&fs::read(fixture.join("fork-proof.json")).unwrap()).unwrap();
    verify(&proof).ok();
    let zeros = json!("00".repeat(32));
    for (pointer, value, code, cause) in [
        ("/prefix/root", zeros.clone(), 1, "different root"),
        ("/prefix/path/0", zeros, 1, "different root"),
        ("/first", proof["second"].clone(), 1, "no prefix"),
        ("/origin", json!("\u{1b}[2J"), 1, "\\u{1b}[2J"),
        ("/second", json!({}), 1, "not a fork proof"),
        ("/version", json!(2), 2, "later release"),
    ] {
        let mut changed = proof.clone();
        *changed.pointer_mut(pointer).unwrap() = value;
        verify(&changed).exits(code).says(cause);
    }
}
