//! A data folder made by release 1.0, which every later release must open. Never make it again.

use std::fs;
use std::path::PathBuf;

use tallylog_scrapi::{Receipt, Statement};
use tempfile::TempDir;

use super::{cluster, with_copy_of};
use crate::support::{Log, Run, TRIAL, block_on, pair, repository, tallylog};

#[test]
fn the_first_format_opens_with_and_without_its_index() {
    for has_index in [true, false] {
        let dir = with_copy_of(&fixture("data"));
        if !has_index {
            fs::remove_dir_all(dir.path().join("tallylog-data/store/index")).unwrap();
        }
        let log = is_the_same_log(dir, &[]);
        log.cli(&["check"]).ok();
    }
    let dir = with_copy_of(&fixture("data"));
    let store = tallylog_store::open_local(&dir.path().join("tallylog-data/store")).unwrap();
    let (_, note) = store.last_note("cosignatures").unwrap().unwrap();
    assert!(String::from_utf8_lossy(&note).contains("witness.example/w1"));
}

#[test]
fn the_first_tables_open() {
    let Some(cluster) = cluster() else { return };
    let url = cluster.database("log");
    cluster.sql("log", &fs::read_to_string(fixture("postgresql.sql")).unwrap());
    let dir = with_copy_of(&fixture("data"));
    fs::remove_dir_all(dir.path().join("tallylog-data/store")).unwrap();
    is_the_same_log(dir, &["--store", &url]);
}

fn fixture(name: &str) -> PathBuf {
    repository().join("tests/fixtures/store-v1").join(name)
}

/// The store has the same tree, honours its old receipts, finds its old entries, and grows.
fn is_the_same_log(dir: TempDir, args: &[&str]) -> Log {
    let checked = tallylog(["check", "--json"]).args(args).current_dir(&dir).run().ok().json();
    assert_eq!(checked["root"], "65a1a29ac207edabb6a5ef9d18e32f7c7f3441daeafe312d7b21c094230df669");

    let log = Log::start_in(dir, args).unwrap();
    for index in [1, 9, 19] {
        let path = fixture(&format!("receipts/{index}.cose"));
        log.command(["verify"])
            .arg(&path)
            .arg("--trust")
            .arg(fixture("first-trust.json"))
            .run()
            .ok();
        let statement = Statement::parse(&fs::read(path).unwrap()).unwrap();
        let receipt = Receipt::parse(&statement.receipts()[0]).unwrap();
        let then = log.trust().verify_inclusion(&statement, &receipt).unwrap();
        block_on(log.client().head_extending(then.size, &then.root)).unwrap();
        let digest = hex::encode(statement.digest());
        let now = Receipt::parse(&log.get(&format!("/entries/{digest}")).is(200).body).unwrap();
        assert_eq!(log.trust().verify_inclusion(&statement, &now).unwrap().index, index);
        let about = block_on(log.client().entries_about(statement.subject().unwrap(), 9));
        assert_eq!(about.unwrap().len(), 2);
    }
    assert_eq!(log.register_all(&pair(TRIAL, &log.trial_key()))[0].inclusion.index, 20);
    log
}

#[test]
fn a_later_format_is_refused() {
    let dir = with_copy_of(&fixture("data"));
    let journal = dir.path().join("tallylog-data/store/journal");
    let mut bytes = fs::read(&journal).unwrap();
    bytes[16] = 9;
    fs::write(&journal, &bytes).unwrap();
    for command in [&["serve", "--listen", "127.0.0.1:0"][..], &["check"]] {
        tallylog(command).current_dir(&dir).run().exits(2).says("format version 9");
    }
    assert!(fs::read(&journal).unwrap() == bytes);
}
