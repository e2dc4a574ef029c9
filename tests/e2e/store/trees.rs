//! The issuers' trees on several servers, and on stores from before there were any.

use std::fs;

use tallylog_scrapi::{SignedHead, cbor};

use super::traffic::Promises;
use super::{cluster, with_copy_of};
use crate::support::{Log, TRIAL, pair, repository, wait_for};

fn await_trees(log: &Log) {
    let whole = format!("\ntallylog_issuer_trees_size {}\n", log.size());
    wait_for("the trees", || log.get("/metrics").text().contains(&whole).then_some(()));
}

/// A scoped audit finds what a full one does, which computes the trees again. So does `check`.
fn has_right_trees(log: &Log, store: &[&str]) {
    await_trees(log);
    let audit =
        |flags: &[&str]| log.cli(&[&["audit", "--json", "--grace", "0s"], flags].concat()).json();
    let (full, scoped) = (audit(&[]), audit(&["--scoped", "--issuer", TRIAL]));
    assert_eq!((&full["index"], &scoped["scoped"]), (&"recomputed".into(), &true.into()));
    assert!(scoped["counts"]["ATTEMPT"].as_u64() > Some(0), "{scoped}");
    assert_eq!(scoped["counts"], full["issuers"][TRIAL]["counts"]);
    assert_eq!(scoped["findings"], full["findings"]);
    log.cli(&[&["check"], store].concat()).ok();
}

#[test]
fn servers_on_one_database_sign_the_same_trees() {
    let Some(cluster) = cluster() else { return };
    let store = ["--store", &cluster.database("log")];
    let first = Log::start_with(&store);
    let mut second = Log::start_in(with_copy_of(first.data().path()), &store).unwrap();
    let (key, _) = second.add_issuer("urn:other", tallylog_scrapi::Algorithm::EdDsa);
    for round in 0..3 {
        std::thread::scope(|scope| {
            for log in [&first, &second] {
                scope.spawn(|| {
                    for _ in 0..5 {
                        Promises::default().add(log, 3);
                        log.register_all(&pair("urn:other", &key));
                    }
                });
            }
        });
        if round == 0 {
            second.process.kill();
            second.restart();
        }
    }
    let heads = cbor::parse_byte_strings(&first.get("/heads").is(200).body, "heads").unwrap();
    assert!(
        heads.iter().all(|head| SignedHead::parse(head).unwrap().claims().issuers_root.is_some())
    );
    for log in [&first, &second] {
        has_right_trees(log, &store);
    }
}

#[test]
fn the_released_stores_get_their_trees() {
    let fixture = repository().join("tests/fixtures/store-v1");
    let grows = |log: Log, store: &[&str]| {
        has_right_trees(&log, store);
        Promises::default().add(&log, 2);
        has_right_trees(&log, store);
    };
    grows(Log::start_in(with_copy_of(&fixture.join("data")), &[]).unwrap(), &[]);

    let Some(cluster) = cluster() else { return };
    let (store, dir) = (["--store", &cluster.database("log")], with_copy_of(&fixture.join("data")));
    cluster.sql("log", &fs::read_to_string(fixture.join("postgresql.sql")).unwrap());
    fs::remove_dir_all(dir.path().join("tallylog-data/store")).unwrap();
    grows(Log::start_in(dir, &store).unwrap(), &store);
}

#[test]
fn a_build_that_is_interrupted_goes_on() {
    let (mut log, promises) = (Log::start(), Promises::default());
    let snapshot = log.data().path().join("issuers/snapshot");
    let saved = || u64::from_be_bytes(*fs::read(&snapshot).unwrap().first_chunk().unwrap());
    promises.add(&log, 100);
    await_trees(&log);
    log.process.stop();
    let part_way = fs::read(&snapshot).unwrap();
    log.restart();
    promises.add(&log, 1100);
    log.process.stop();

    // This is what a kill leaves: an early snapshot, and blocks of leaves that go past it.
    fs::write(&snapshot, part_way).unwrap();
    assert_eq!(saved(), 201);
    log.restart();
    log.process.kill();
    log.restart();
    log.process.stop();
    assert!(saved() > 201);
    log.restart();
    has_right_trees(&log, &[]);

    log.cli(&["backup", "--out", "copy"]).ok();
    assert!(!log.path("copy/issuers").exists());
}
