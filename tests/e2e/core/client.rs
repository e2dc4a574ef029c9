//! The client library against other SCRAPI services' flows, and against logs that lie.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::http::{HeaderMap, StatusCode};
use axum::response::AppendHeaders;
use tallylog_client::{Client, Endpoint, Error};
use tallylog_scrapi::{BatchResult, EntryId, Problem, Registration, cbor};

use crate::support::{Log, Mock, TRIAL, attempt, block_on, pair};

type Step = (u16, &'static [(&'static str, &'static str)], Vec<u8>);

/// Gives these answers in turn, and the last one ever after.
fn scripted(log: &Log, steps: Vec<Step>) -> (Mock, Client, Arc<AtomicUsize>) {
    let asked = Arc::new(AtomicUsize::new(0));
    let counter = asked.clone();
    let mock = Mock::serve(Router::new().fallback(move || {
        let (status, headers, body) =
            steps[counter.fetch_add(1, Ordering::SeqCst).min(steps.len() - 1)].clone();
        async move {
            (StatusCode::from_u16(status).unwrap(), AppendHeaders(headers.iter().copied()), body)
        }
    }));
    let client = Client::new(Endpoint::new(&mock.url).unwrap().with_retries(2), log.trust());
    (mock, client, asked)
}

#[test]
fn it_follows_every_revisions_flow_and_tries_again() {
    const THERE: &[(&str, &str)] = &[("location", "/entries/abc"), ("retry-after", "0")];
    let log = Log::start();
    let [statement, _] = pair(TRIAL, &log.trial_key());
    let receipt = log.register(&statement).receipt;
    for flow in [
        &[201][..],
        &[303, 200],
        &[303, 302, 302, 200],
        &[202, 204, 204, 200],
        &[503, 429, 201],
        &[307, 201],
    ] {
        let step = |status: &u16| {
            (*status, THERE, if *status < 202 { receipt.clone() } else { Vec::new() })
        };
        let (_mock, client, asked) = scripted(&log, flow.iter().map(step).collect());
        assert_eq!(block_on(client.register(&statement)).unwrap().inclusion.index, 1, "{flow:?}");
        assert_eq!(asked.load(Ordering::SeqCst), flow.len());
    }
    let (_mock, client, _) = scripted(&log, vec![(404, &[], Vec::new()), (201, &[], receipt)]);
    assert!(
        block_on(client.register_all(&[statement]))[0].is_ok(),
        "a service with no batch route"
    );
}

#[test]
fn it_gives_up_within_its_bounds_and_does_not_repeat_a_refusal() {
    let log = Log::start();
    let [statement, _] = pair(TRIAL, &log.trial_key());
    let refusal = Problem::new(400, "Rejected", "not today");
    for (status, tries) in [(400, 1), (503, 3)] {
        let (_mock, client, asked) = scripted(&log, vec![(status, &[], refusal.to_cbor())]);
        let error = block_on(client.register(&statement)).unwrap_err();
        assert!(error.to_string().contains("not today") && error.is_transient() == (status == 503));
        assert_eq!(asked.load(Ordering::SeqCst), tries);
    }
    let (_mock, client, _) =
        scripted(&log, vec![(202, &[("location", "/later"), ("retry-after", "29")], Vec::new())]);
    let impatient =
        Client::new(client.endpoint().clone().with_timeout(Duration::from_secs(20)), log.trust());
    assert!(
        block_on(impatient.register(&statement))
            .unwrap_err()
            .to_string()
            .contains("still in progress")
    );
}

#[test]
fn it_returns_nothing_that_does_not_verify() {
    let log = Log::start();
    let statements = pair(TRIAL, &log.trial_key());
    let entries = log.register_all(&statements);
    let client_told = |body: Vec<u8>| scripted(&log, vec![(200, &[], body)]);
    let unverified =
        |error: Option<Error>| assert!(matches!(error, Some(Error::Unverified(_))), "{error:?}");

    let (_mock, client, _) = client_told(entries[1].receipt.clone());
    unverified(block_on(client.register(&statements[0])).err());
    unverified(block_on(client.head_at(5)).err());
    unverified(block_on(client.head_covering(3)).err());
    unverified(block_on(Client::new(client.endpoint().clone(), Log::start().trust()).head()).err());

    let (_mock, client, _) = client_told(entries[1].statement.to_bytes());
    unverified(block_on(client.entry(EntryId::Index(1))).err());

    let answer = Registration::new(2, entries[1].receipt.clone(), Some(statements[1].to_bytes()));
    let (_mock, client, _) = client_told(BatchResult(Ok(answer)).to_cbor());
    unverified(block_on(client.register_all(&statements)).remove(1).err());
    unverified(block_on(client.register_bare(&[attempt(TRIAL).to_cbor()])).remove(0).err());

    let (_mock, client, _) =
        client_told(cbor::byte_strings(statements.iter().map(|statement| statement.logged())));
    unverified(block_on(client.unverified_statements(1, 1)).err());
    unverified(block_on(client.policy(entries[0].inclusion.head.as_ref().unwrap())).err());
}

#[test]
fn its_token_does_not_follow_a_redirect_to_another_service() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let record = seen.clone();
    let other = Mock::serve(Router::new().fallback(move |headers: HeaderMap| async move {
        record.lock().unwrap().push(headers.contains_key("authorization"));
    }));
    let location = other.url.clone();
    let first = Mock::serve(
        Router::new().fallback(|| async { (StatusCode::FOUND, [("location", location)]) }),
    );
    for service in [&other, &first] {
        block_on(Endpoint::new(&service.url).unwrap().with_token("secret").unwrap().get("sth", 10))
            .unwrap();
    }
    assert_eq!(*seen.lock().unwrap(), [true, false]);
}
