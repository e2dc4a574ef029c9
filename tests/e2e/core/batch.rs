use serde_json::Value;
use tallylog_scrapi::media_type::{CBOR_SEQ, JSON, JSON_LINES};
use tallylog_scrapi::{Algorithm, BatchResult, Issuer, Signer, SigningKey, Statement};

use crate::support::{Log, Reply, TRIAL, attempt, block_on, pair};

/// The index of each item, or its status.
fn post(log: &Log, items: &[&[u8]]) -> Vec<Result<u64, u16>> {
    let results =
        BatchResult::parse_all(&log.post("/entries/batch", CBOR_SEQ, items.concat()).is(200).body)
            .unwrap();
    results
        .into_iter()
        .map(|result| result.0.map(|taken| taken.index).map_err(|problem| problem.status))
        .collect()
}

#[test]
fn each_item_gets_its_own_result_in_order() {
    let log = Log::start();
    let [one, two] = pair(TRIAL, &log.trial_key());
    let [stranger, _] = pair("urn:example:stranger", &log.trial_key());
    let bare = attempt(TRIAL).to_cbor();
    let results =
        post(&log, &[one.logged(), stranger.logged(), &[0x07], one.logged(), &bare, two.logged()]);
    assert_eq!(results, [Ok(1), Err(400), Err(400), Ok(1), Err(401), Ok(2)]);
    assert_eq!(post(&log, &[two.logged(), one.logged()]), [Ok(2), Ok(1)]);
}

#[test]
fn a_batch_shares_one_signature() {
    let log = Log::start();
    let key = log.trial_key().randomized();
    let entries = log.register_all(&(0..150).flat_map(|_| pair(TRIAL, &key)).collect::<Vec<_>>());
    assert!(entries.iter().map(|entry| entry.inclusion.index).eq(1..=300));
    assert!(entries.iter().all(|entry| entry.inclusion.head == entries[0].inclusion.head));
}

#[test]
fn a_policy_change_is_in_force_from_the_next_item() {
    let log = Log::start();
    let (old, new) = (log.trial_key(), SigningKey::generate(Algorithm::EdDsa).unwrap());
    let mut issuer = Issuer::default();
    issuer.keys.push(new.public_key().clone().into());
    let change = log.change_issuer(TRIAL, Some(issuer));
    let rival = log.change_issuer(TRIAL, None);
    let ([old_before, old_after], [new_before, new_after]) = (pair(TRIAL, &old), pair(TRIAL, &new));
    let items =
        [&old_before, &new_before, &change, &rival, &old_after, &new_after].map(Statement::logged);
    assert_eq!(post(&log, &items), [Ok(1), Err(400), Ok(2), Err(409), Err(400), Ok(3)]);
}

#[test]
fn json_lines_and_arrays_are_wrapped_alike() {
    let log = Log::start();
    let first = attempt(TRIAL);
    let [one, two] = [first.to_json(), first.generate().build().unwrap().to_json()];
    let post = |content_type, accept, body: String| {
        let request = log.posting("/entries/batch", content_type, body).header("accept", accept);
        Reply::to(request.bearer_auth(log.trial_token())).is(200)
    };
    let lines =
        post("application/x-ndjson", "*/*", format!("\u{feff}{one}\r\n\r\n{{oops\r\n{two}"));
    assert_eq!(lines.header("content-type"), JSON_LINES);
    let lines: Vec<Value> = lines.text().lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(lines.iter().map(|line| &line["status"]).collect::<Vec<_>>(), [201, 400, 201]);
    let array = post(JSON, JSON, format!("[{two}, {one}]")).json();
    assert_eq!([&array[0]["index"], &array[1]["index"]], [2, 1]);
    let entries = block_on(log.client_with(&log.trial_token()).register_bare(&[two.to_string()]));
    assert_eq!(entries[0].as_ref().unwrap().inclusion.index, 2);
}

#[test]
fn a_batch_that_cannot_be_split_or_is_too_long_registers_nothing() {
    let log = Log::start();
    let [good, _] = pair(TRIAL, &log.trial_key());
    let post = |body: Vec<u8>| log.post("/entries/batch", CBOR_SEQ, body);
    post([good.logged(), &good.logged()[..40]].concat()).refuses(400, "item 2 of the batch");
    post(Vec::new()).refuses(400, "empty");
    post(good.logged().repeat(1001)).refuses(413, "1000 items");
    log.post("/entries/batch", "text/csv", "a").refuses(415, "application/cbor-seq");
    log.post("/entries/batch", JSON_LINES, "{}").refuses(401, "token");
    assert_eq!(log.size(), 1);
}
