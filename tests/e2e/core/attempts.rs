//! `/attempts`.

use std::fs;

use serde_json::json;
use tallylog_evidence::refusal::Event;
use tallylog_scrapi::{Statement, media_type};

use super::{all_pages, page};
use crate::store::cluster::Cluster;
use crate::support::{Log, Reply, TRIAL, attempt, http, pair, skip};

fn sign(log: &Log, subject: &str, content_type: &str, payload: &[u8]) -> Statement {
    Statement::sign(&log.trial_key(), TRIAL, subject, content_type, payload).unwrap()
}

/// Registers entries about a new attempt, each filed another way, among others. Gives their bytes.
fn fill(log: &Log) -> (Event, Vec<Vec<u8>>) {
    let (request, key) = (attempt(TRIAL), log.trial_key());
    let (id, deny) = (request.id(), request.deny().build().unwrap());
    let about = [
        sign(log, "elsewhere", media_type::CBOR, &request.to_cbor()),
        deny.sign(&key).unwrap(),
        sign(log, "elsewhere", media_type::CBOR, &deny.to_cbor()),
        sign(log, &id.subject(), "text/plain", b"a note"),
        sign(
            log,
            "notes",
            media_type::JSON,
            json!({ "see": id.to_string() }).to_string().as_bytes(),
        ),
    ];
    for statement in &about {
        log.register(statement);
        log.register_all(&pair(TRIAL, &key));
    }
    (request, about.iter().map(|statement| statement.logged().to_vec()).collect())
}

fn about(log: &Log, request: &Event) -> Vec<Vec<u8>> {
    page(&log.get(&format!("/attempts?id={}", request.id())).is(200))
}

#[test]
fn every_entry_about_an_attempt_is_found_in_pages_whatever_its_subject() {
    let log = Log::start();
    let (request, logged) = fill(&log);
    let route = format!("/attempts?id={}", request.id().to_string().to_uppercase());
    assert_eq!(all_pages(log.get(&format!("{route}&count=2"))), Vec::from_iter(logged.chunks(2)));
    assert_eq!(page(&log.get(&format!("{route}&start=5"))), logged[2..]);
    for empty in [format!("{route}&count=0"), format!("{route}&start=99"), "/attempts?id=7".into()]
    {
        assert_eq!(all_pages(log.get(&empty).is(200)), [Vec::<Vec<u8>>::new()]);
    }
    log.get("/attempts").refuses(400, "`id`");

    let late = sign(&log, "later", media_type::CBOR, &request.to_cbor());
    log.register(&late);
    assert_eq!(about(&log, &request), [logged, vec![late.logged().to_vec()]].concat());
}

#[test]
fn a_private_log_answers_only_an_auditor() {
    let log = Log::start_with(&["--private"]);
    let (request, logged) = fill(&log);
    let route = format!("/attempts?id={}", request.id());
    let with =
        |token: &str| Reply::to(http().get(format!("{}{route}", log.url)).bearer_auth(token));
    log.get(&route).refuses(401, "private");
    with(&log.trial_token()).refuses(401, "private");
    assert_eq!(page(&with(fs::read_to_string(log.data().auditor_token()).unwrap().trim())), logged);
    log.get("/heads").is(200);
}

#[test]
fn an_index_that_is_lost_damaged_or_another_logs_is_made_again() {
    let (mut log, mut other) = (Log::start(), Log::start());
    let (request, logged) = fill(&log);
    about(&other, &fill(&other).0);
    other.process.stop();
    let file = "tallylog-data/attempts/rows/db";
    let changes: [&dyn Fn(Vec<u8>) -> Vec<u8>; 5] = [
        &|same| same,
        &|_| Vec::new(),
        &|bytes| bytes[..bytes.len().min(300)].to_vec(),
        &|bytes| bytes.into_iter().map(|byte| byte ^ 1).collect(),
        &|_| fs::read(other.path(file)).unwrap(),
    ];
    for change in changes {
        assert_eq!(about(&log, &request), logged);
        log.process.stop();
        log.write(file, change(fs::read(log.path(file)).unwrap()));
        log.restart();
    }
    assert_eq!(about(&log, &request), logged);
}

#[test]
fn servers_on_one_database_each_find_what_the_other_registered() {
    let Some(cluster) = Cluster::start().or_else(|| skip("PostgreSQL")) else { return };
    let store = cluster.database("attempts");
    let first = Log::start_with(&["--store", &store]);
    let data = first.data().path().to_str().unwrap().to_owned();
    let second = Log::start_with(&["--store", &store, "--data", &data]);
    for _ in 0..2 {
        let (request, logged) = fill(&first);
        assert_eq!(about(&second, &request), logged);
        assert_eq!(about(&first, &request), logged);
    }
}
