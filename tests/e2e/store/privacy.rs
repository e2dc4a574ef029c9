//! Privacy belongs to the log, not to one start.

use std::fs;

use super::{cluster, with_copy_of};
use crate::support::Log;

const STATEMENTS: &str = "/statements";

fn again(mut log: Log, args: &[&str]) -> Log {
    log.process.stop();
    Log::start_in(log.dir, args).unwrap()
}

#[test]
fn a_log_stays_private_until_it_is_told_to_be_public() {
    let log = again(Log::start_with(&["--private"]), &[]);
    log.get(STATEMENTS).refuses(401, "auditor's token");
    assert!(log.process.stdout().contains("private: reading them needs"));
    assert_eq!(log.get("/dashboard/status").json()["private"], true);
    // This is how release 1.0 begins a start.
    let lock = log.data().path().join("start.lock");
    let open_as_released = || fs::File::options().create(true).append(true).open(&lock);
    assert!(open_as_released().is_err());

    log.write("off.toml", "private = false");
    let log = again(log, &["--config", "off.toml"]);
    log.get(STATEMENTS).is(401);
    log.cli(&["serve", "--private", "--public"]).exits(2).says("keep one");

    log.cli(&["backup", "--out", "private"]).ok();
    let mut log = again(again(log, &["--public"]), &[]);
    log.get(STATEMENTS).is(200);
    assert!(open_as_released().is_ok());
    log.process.stop();
    log.cli(&["restore", "private"]).ok();
}

#[test]
fn a_backup_is_private_by_its_store_or_by_its_folder() {
    let log = Log::start();
    log.cli(&["backup", "--out", "before"]).ok();
    let log = again(log, &["--private"]);
    log.cli(&["backup", "--out", "after"]).ok();

    fs::remove_dir_all(log.path("after/start.lock")).unwrap();
    let after = Log::start_in(with_copy_of(&log.path("after")), &[]).unwrap();
    after.get(STATEMENTS).is(401);
    // A backup's store is never written, so this lasts for one run.
    let after = again(after, &["--public"]);
    after.get(STATEMENTS).is(200);
    again(after, &[]).get(STATEMENTS).is(401);

    let before = Log::start_in(with_copy_of(&log.path("before")), &["--private"]).unwrap();
    again(before, &[]).get(STATEMENTS).is(401);
}

#[test]
fn one_server_makes_the_log_private_on_all() {
    let Some(cluster) = cluster() else { return };
    let url = cluster.database("log");
    let running = Log::start_with(&["--store", &url]);
    let [second, third] = [(); 2].map(|()| with_copy_of(running.data().path()));
    running.get(STATEMENTS).is(200);
    let second = Log::start_in(second, &["--store", &url, "--private"]).unwrap();
    running.get(STATEMENTS).is(401);
    let third = Log::start_in(third, &["--store", &url]).unwrap();
    third.get(STATEMENTS).is(401);

    let second = again(second, &["--store", &url, "--public"]);
    again(third, &["--store", &url]).get(STATEMENTS).is(401);
    second.get(STATEMENTS).is(200);
}
