use std::fs;

use tempfile::TempDir;

use crate::support::{Log, Run, TRIAL, pair, tallylog};

#[test]
fn a_new_folder_gets_a_log_whose_first_entry_is_its_policy() {
    let mut log = Log::start_with(&["--origin", "log.example/refusals"]);
    let trust: serde_json::Value =
        serde_json::from_slice(&fs::read(log.data().trust_file()).unwrap()).unwrap();
    assert_eq!(trust["origin"], "log.example/refusals");
    assert!(trust["checkpoint_key"].as_str().unwrap().starts_with("log.example/refusals+"));
    assert_eq!((log.size(), log.policy().newest().0), (1, 0));

    log.process.stop().ok();
    log.cli(&["serve", "--listen", "127.0.0.1:0", "--origin", "other"])
        .exits(2)
        .says("cannot become \"other\"");
    let pinned = log.trust();
    fs::remove_file(log.data().trust_file()).unwrap();
    log.restart();
    assert_eq!(log.trust(), pinned);
}

#[test]
fn a_logs_keys_never_start_a_second_history() {
    let mut log = Log::start();
    log.register_all(&pair(TRIAL, &log.trial_key()));
    log.process.stop().ok();
    fs::remove_dir_all(log.data().store()).unwrap();
    log.try_restart().unwrap_err().exits(2).says("would be a fork");
    fs::remove_file(log.data().trust_file()).unwrap();
    log.try_restart().unwrap_err().exits(2).says("would be a fork");
}

#[test]
fn a_first_start_that_broke_off_can_be_repeated() {
    let dir = TempDir::new().unwrap();
    let mut bad = tallylog(["serve", "--listen", "127.0.0.1:0", "--origin", "no spaces"]);
    bad.current_dir(&dir).run().exits(2).says("origin");
    assert_eq!(Log::start_in(dir, &[]).unwrap().size(), 1);
}

#[test]
fn another_logs_trust_file_is_not_overwritten() {
    let (mut log, other) = (Log::start(), Log::start());
    fs::copy(other.data().trust_file(), log.data().trust_file()).unwrap();
    log.try_restart().unwrap_err().exits(2).says("is another log's");
    assert_eq!(log.trust(), other.trust());
}

#[test]
fn the_demo_leaves_evidence_that_gives_the_verdicts_it_told() {
    let dir = TempDir::new().unwrap();
    let cli = |args: &str| tallylog(args.split(' ')).current_dir(&dir).run();
    cli("demo --keep kept").ok().says("Audit: complete").says("missing_outcome at entry 7");
    cli("verify kept/refusal.cose --trust kept/log/trust.json").ok();
    cli("verify kept/altered.cose --trust kept/log/trust.json").exits(1);
    assert_eq!(
        cli("verify kept/fork-proof.json --trust kept/split-view/log/trust.json --json").json()["valid"],
        true
    );
    cli("verify kept/gateway/answer.headers --content kept/gateway/request.json --pubkey kept/gateway/issuer.pub.pem").ok();
    cli("demo --keep kept").exits(2).says("new folder");
}
