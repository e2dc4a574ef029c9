//! A server with an archive: a folder, and buckets that are plain, versioned and locked.

use std::fs;
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::Bytes;
use axum::http::{Method, StatusCode};
use rustix::process::Signal;
use serde_json::Value;
use tallylog_scrapi::Statement;
use tempfile::TempDir;

use super::s3::{self, S3};
use crate::support::{
    BINARY, Log, Mock, Run, TRIAL, attempt, files_with, pair, tallylog, wait_for,
};

const SETTINGS: &str = "[storage]\nsegment_bytes = 4096\nlocal_segments = 0\n";
const SECRET: &str = "a prompt that was pasted by mistake";

/// Entry 2 has the secret, and is in a sealed segment.
fn filled(binary: &str, archive: &str) -> Log {
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join("tallylog.toml"), SETTINGS).unwrap();
    let args = ["--config", "tallylog.toml", "--archive", archive];
    let log = Log::start_build(binary, dir, &args).unwrap();
    let attempt = attempt(TRIAL);
    let deny = attempt.deny().claim("refusal-reason", SECRET).build().unwrap();
    log.register_all(&[attempt, deny].map(|event| event.sign(&log.trial_key()).unwrap()));
    grow(&log);
    log
}

/// The same once that segment is in the archive.
fn archived(binary: &str, archive: &str) -> Log {
    let log = filled(binary, archive);
    archive_is(&log, |archive| archive["waiting"] == 0);
    assert_eq!(log.files_with(SECRET).len(), 0);
    assert!(Statement::parse(&log.get("/entries/1.2/statement").is(200).body).is_ok());
    log
}

/// Fills more than one segment.
fn grow(log: &Log) {
    (0..6).for_each(|_| drop(log.register_all(&pair(TRIAL, &log.trial_key()))));
}

#[track_caller]
fn archive_is(log: &Log, is_so: impl Fn(&Value) -> bool) {
    wait_for("the archive", || is_so(&log.get("/healthz").is(200).json()["archive"]).then_some(()));
}

fn metric_is(log: &Log, line: &str) {
    wait_for(line, || log.get("/metrics").text().contains(&format!("\n{line}\n")).then_some(()));
}

#[test]
fn a_folder_is_audited_checked_expired_and_restored_from() {
    let mut log = archived(BINARY, "archive");
    log.cli(&["audit", "--grace", "0s"]).ok();
    log.cli(&["check"]).ok();
    log.cli(&["backup", "--out", "monday"]).ok();
    assert_eq!(files_with(&log.path("archive"), SECRET).len(), 1);

    let cut = log.next_second();
    grow(&log);
    log.expire(cut, &[]);
    assert_eq!(files_with(&log.path("archive"), SECRET).len(), 0);
    log.cli(&["backup", "--out", "tuesday", "--since", "monday"]).ok();
    assert_eq!(files_with(&log.path("tuesday"), SECRET).len(), 0);
    log.cli(&["check", "--data", "tuesday"]).ok();

    // Monday's backup has the statement, and lacks the middle of the log.
    archive_is(&log, |archive| archive["waiting"] == 0);
    let size = log.size();
    log.process.stop();
    fs::remove_dir_all(log.data().store().join("segments")).unwrap();
    fs::remove_file(log.data().store().join("archive")).unwrap();
    log.cli(&["restore", "monday"]).exits(1).says("cannot bring back");
    log.cli(&["restore", "monday", "--archive", "archive"]).ok();
    assert_eq!(log.files_with(SECRET).len(), 0);
    log.cli(&["check"]).ok();
    log.restart();
    assert_eq!(log.size(), size);
    log.get("/entries/1.2/statement").is(410);
}

#[test]
fn registration_goes_on_while_a_bucket_hangs_or_is_away() {
    let Some(mut s3) = S3::start() else { return };
    s3.put("plain", &[], "");
    let mut log = archived(&s3.binary(), "s3://plain/logs/one");
    log.command(["check"]).envs(s3.variables()).run().ok();

    s3.process.signal(Signal::STOP);
    grow(&log);
    archive_is(&log, |archive| archive["waiting"] != 0);
    log.restart();
    grow(&log);
    s3.process.kill();
    archive_is(&log, |archive| archive["status"] == "slow or away");
    metric_is(&log, "tallylog_archive_trouble 1");
    log.get("/entries/1.2/statement").refuses(503, "try again later");
    log.command(["check"]).envs(s3.variables()).run().exits(2).says("archive");
    grow(&log);

    s3.restart();
    archive_is(&log, |archive| archive["status"] == "ok" && archive["waiting"] == 0);
    metric_is(&log, "tallylog_archive_waiting 0");
    log.cli(&["audit", "--grace", "0s"]).ok();
    log.erase(&[2]);
    assert_eq!(files_with(s3.dir.path(), SECRET).len(), 0);
}

#[test]
fn no_local_copy_goes_if_the_archive_gives_back_other_bytes() {
    let kept = Arc::new(Mutex::new(Vec::new()));
    let bucket = Mock::serve(Router::new().fallback(async move |method: Method, body: Bytes| {
        let mut kept = kept.lock().unwrap();
        if method == Method::PUT {
            *kept = body.into();
            kept[100] ^= 1;
        }
        let status = if kept.is_empty() { StatusCode::NOT_FOUND } else { StatusCode::OK };
        let headers = [("etag", "\"1\""), ("last-modified", "Thu, 01 Jan 2026 00:00:00 GMT")];
        (status, headers, if method == Method::PUT { Vec::new() } else { kept.clone() })
    }));
    let dir = TempDir::new().unwrap();
    let log = filled(&s3::binary(dir.path(), &bucket.url), "s3://bucket");
    archive_is(&log, |archive| archive["status"] == "slow or away" && archive["waiting"] != 0);
    wait_for("its reason", || log.process.stderr().contains("did not keep").then_some(()));
    assert_eq!(log.files_with(SECRET).len(), 1);
    log.cli(&["audit", "--grace", "0s"]).ok();
}

#[test]
fn erasure_deletes_every_version_in_a_versioned_bucket() {
    let Some(s3) = S3::start() else { return };
    s3.put("versioned", &[], "");
    let enable = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
    s3.put("versioned?versioning=", &[], enable);
    let log = archived(&s3.binary(), "s3://versioned");
    // Someone writes the object a second time.
    let object = files_with(s3.dir.path(), SECRET).remove(0);
    let key = object.strip_prefix(s3.dir.path().join("buckets")).unwrap().to_str().unwrap();
    s3.put(key, &[], fs::read(&object).unwrap());
    assert!(!files_with(&s3.dir.path().join("versions"), SECRET).is_empty());

    log.erase(&[2]);
    assert_eq!(files_with(s3.dir.path(), SECRET).len(), 0);
    assert_eq!(log.get("/healthz").json()["archive"]["undeleted"], 0);
}

#[test]
fn erasure_says_what_a_locked_bucket_keeps_and_deletes_it_once_it_may() {
    let Some(s3) = S3::start() else { return };
    s3.put("locked", &["x-amz-bucket-object-lock-enabled: true"], "");
    let mut log = archived(&s3.binary(), "s3://locked");
    let object = files_with(s3.dir.path(), SECRET).remove(0);
    let key = object.strip_prefix(s3.dir.path().join("buckets")).unwrap().display();
    let lock = |status: &str| {
        let body = format!("<LegalHold><Status>{status}</Status></LegalHold>");
        s3.put(&format!("{key}?legal-hold="), &[], &body);
    };
    lock("ON");

    log.cli(&["erase", "2", "--reason", "a request"]).ok().says("still has 1 replaced object");
    log.get("/entries/1.2/statement").is(410);
    metric_is(&log, "tallylog_archive_undeleted 1");
    assert_eq!(files_with(s3.dir.path(), SECRET), std::slice::from_ref(&object));
    log.command(["check"]).envs(s3.variables()).run().ok();

    lock("OFF");
    log.restart();
    wait_for("the object to go", || files_with(s3.dir.path(), SECRET).is_empty().then_some(()));
}

#[test]
fn an_archive_that_cannot_work_is_refused_at_the_start() {
    // It stands in for both the bucket and the instance metadata, and must not be asked.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let dir = TempDir::new().unwrap();
    let refused = |args: &[&str], cause: &str| {
        let mut serve = tallylog(["serve", "--listen", "127.0.0.1:0", "--archive"]);
        serve.envs([("AWS_METADATA_ENDPOINT", &url), ("AWS_ENDPOINT_URL", &url)]);
        serve.args(args).current_dir(&dir).run().exits(2).says(cause);
    };
    refused(&["s3://bucket"], "needs AWS_ACCESS_KEY_ID");
    refused(&["gs://bucket"], "s3://BUCKET/PREFIX");
    refused(&["tallylog-data/archive"], "inside the data folder");
    refused(&["archive", "--store", "postgres://127.0.0.1:1/log"], "not for PostgreSQL");
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());
}
