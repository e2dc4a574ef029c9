//! The real binary is killed, runs out of disk, and finds its files changed.

use std::fs;

use tallylog_scrapi::{SignedHead, media_type};

use super::traffic::Promises;
use super::{damage, journal};
use crate::support::{Log, Run, TRIAL, block_on, pair, wait_for};

#[test]
fn killed_under_load_it_keeps_every_promise() {
    let (mut log, promises) = (Log::start(), Promises::default());
    let traffic = promises.under_load(&[&log]);
    traffic.during(|| {
        for round in 0..5 {
            traffic.flows_through(&[0]);
            log.process.kill();
            if round == 2 {
                fs::remove_dir_all(log.data().store().join("index/sled")).unwrap();
            }
            log.restart();
        }
    });
    assert!(promises.count() >= 60);
    promises.are_kept_by(&log);
    log.process.kill();
    log.cli(&["check"]).ok();
}

#[cfg(target_os = "linux")]
#[test]
fn on_a_full_disk_it_stops_signing_and_later_goes_on() {
    let (mut log, promises) = (Log::start(), Promises::default());
    promises.add(&log, 30);
    log.restart();
    log.process.limit_files_to(Some(journal(&log).metadata().unwrap().len() + 333));
    let [statement, _] = pair(TRIAL, &log.trial_key());
    let post = |log: &Log| log.post("/entries", media_type::COSE, statement.to_bytes());
    post(&log).refuses(503, "no room");
    log.get("/healthz").is(503);
    assert!(log.process.stderr().contains("free space"));
    assert!(log.get("/metrics").text().contains("\ntallylog_halted 1\n"));
    log.get("/entries/1.60/statement").is(200);

    log.process.limit_files_to(None);
    wait_for("the store to open again", || (log.get("/healthz").status == 200).then_some(()));
    assert!(log.get("/metrics").text().contains("\ntallylog_halted 0\n"));
    post(&log).is(201);
    assert_eq!(log.size(), 62);
    log.process.kill();
    log.cli(&["check"]).ok();
    log.restart();
    promises.are_kept_by(&log);
}

#[test]
fn a_second_server_on_the_folder_is_refused() {
    let (log, promises) = (Log::start(), Promises::default());
    log.command(["serve", "--listen", "127.0.0.1:0"])
        .run()
        .exits(2)
        .says("in use by another process");
    promises.add(&log, 1);
    promises.are_kept_by(&log);
}

#[test]
fn check_names_the_first_damaged_entry_and_the_server_refuses_to_start() {
    let (mut log, promises) = (Log::start(), Promises::default());
    let statements = promises.add(&log, 10);
    promises.add(&log, 1);
    let sound = log.cli(&["check", "--json"]).ok().json();
    assert_eq!((&sound["entries"], &sound["valid"]), (&23.into(), &true.into()));
    log.process.kill();

    damage(&log, statements[15].logged());
    damage(&log, statements[6].logged());
    let damaged = fs::read(journal(&log)).unwrap();
    let index = promises.0.lock().unwrap()[6].inclusion.index;
    log.cli(&["check"]).exits(1).says(&format!("entry {index},"));
    assert_eq!(log.cli(&["check", "--json"]).exits(1).json()["first_damaged_entry"], index);
    log.try_restart().unwrap_err().exits(2).says(&format!("entry {index},")).says("tallylog check");
    log.cli(&["backup", "--out", "copy"]).exits(1).says("damaged");
    assert!(fs::read(journal(&log)).unwrap() == damaged && !log.path("copy").exists());
}

#[test]
fn check_finds_a_damaged_index_and_its_advice_works() {
    let (mut log, promises) = (Log::start(), Promises::default());
    promises.add(&log, 10);
    log.process.stop();
    log.cli(&["check"]).ok().says("right for 21 entries");
    let index = log.data().store().join("index");
    fs::write(index.join("leaves"), [7; 924]).unwrap();
    log.cli(&["check"]).exits(1).says("delete");
    fs::remove_dir_all(index).unwrap();
    log.restart();
    promises.are_kept_by(&log);
}

#[test]
fn damage_to_the_index_that_only_reading_the_policy_shows_is_mended_in_the_same_start() {
    let (mut log, promises) = (Log::start(), Promises::default());
    promises.add(&log, 15);
    log.register(&pair(TRIAL, &log.trial_key())[0]);
    log.process.stop();
    fs::remove_file(log.data().store().join("index/leaves")).unwrap();
    log.restart();
    assert_eq!(log.size(), 32);
    promises.are_kept_by(&log);
}

#[test]
fn check_believes_only_signatures_and_the_trust_file() {
    let (mut log, other) = (Log::start(), Log::start());
    log.cli(&["key", "rotate"]).ok();
    log.process.stop();
    log.cli(&["check"]).ok();
    let foreign = other.data().trust_file();
    log.cli(&["check", "--trust", foreign.to_str().unwrap()])
        .exits(1)
        .says("the trust file is for");
    log.cli(&["check", "--data", "absent", "--trust", foreign.to_str().unwrap()])
        .exits(2)
        .says("holds no log");

    // A store with sound checksums and roots, as someone with access to the files could make.
    let real = tallylog_store::open_local(&log.data().store()).unwrap();
    let forge =
        |name: &str,
         size: u64,
         change: fn(&mut tallylog_store::NewEntry, &mut tallylog_store::Head)| {
            let store = tallylog_store::open_local(&log.path(name).join("store")).unwrap();
            for index in 0..size {
                let entry = real.entries(index, 1, 0).unwrap().remove(0);
                let statement = tallylog_scrapi::Statement::parse(&entry.statement).unwrap();
                let subject = tallylog_scrapi::sha256(statement.subject().unwrap().as_bytes());
                let mut new =
                    tallylog_store::NewEntry { entry, digest: *statement.digest(), subject };
                let mut head = real.head_covering(index + 1).unwrap().unwrap();
                if index == 1 {
                    change(&mut new, &mut head);
                }
                store.append(&[new], &head).unwrap();
            }
            log.cli(&["check", "--data", name, "--trust", "tallylog-data/trust.json"])
        };
    forge("same", 2, |_, _| ()).ok();
    forge("stale", 1, |_, _| ()).exits(1).says("stale");
    forge("time", 2, |_, head| head.time += 1).exits(1).says("signed for another");
    forge("subject", 2, |new, _| new.subject[3] ^= 1).exits(1).says("entry 1: it is filed under");
    let spoil = |_: &mut _, head: &mut tallylog_store::Head| {
        let mut signed = head.signed.to_vec();
        *signed.last_mut().unwrap() ^= 1;
        head.signed = signed.into();
    };
    forge("signature", 2, spoil).exits(1).says("signature does not verify");
}

#[test]
fn a_clock_that_steps_back_does_no_harm() {
    let (mut log, promises) = (Log::start(), Promises::default());
    log.process.stop();
    // To the server this is the same as a system clock that has gone back a day.
    let store = tallylog_store::open_local(&log.data().store()).unwrap();
    let tomorrow = store.tip().unwrap().unwrap().clock + 86_400;
    store.advance_clock(1, tomorrow).unwrap();
    drop(store);
    fs::remove_dir_all(log.data().store().join("index")).unwrap();

    log.restart();
    assert_eq!(block_on(log.client().head()).unwrap().claims().time, tomorrow);
    promises.add(&log, 1);
    let receipt = promises.0.lock().unwrap()[0].receipt.clone();
    assert_eq!(SignedHead::parse(&receipt).unwrap().claims().time, tomorrow);
    promises.are_kept_by(&log);
}
