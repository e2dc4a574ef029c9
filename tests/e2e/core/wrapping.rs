use serde_json::json;
use tallylog_scrapi::media_type::{CBOR, JSON, PROBLEM_CBOR, PROBLEM_JSON};
use tallylog_scrapi::{Algorithm, EntryId};

use crate::support::{Log, Reply, TRIAL, attempt, block_on};

fn post(log: &Log, token: &str, content_type: &str, body: impl Into<Vec<u8>>) -> Reply {
    Reply::to(log.posting("/entries", content_type, body).bearer_auth(token))
}

#[test]
fn a_bare_event_is_wrapped_byte_for_byte_and_a_retry_is_the_same_entry() {
    let mut log = Log::start();
    let first = attempt(TRIAL);
    let outcomes =
        [first.deny(), first.generate(), first.error()].map(|outcome| outcome.build().unwrap());
    let mut bodies = vec![(JSON, format!("\u{feff}{:#}\r\n", first.to_json()).into_bytes())];
    bodies.extend(outcomes.iter().map(|outcome| (CBOR, outcome.to_cbor())));
    for _ in 0..2 {
        for (index, (content_type, body)) in (1..).zip(&bodies) {
            let reply = post(&log, &log.trial_token(), content_type, body.clone()).is(201);
            assert!(reply.header("location").ends_with(&format!("/entries/1.{index}")));
            let statement = block_on(log.client().entry(EntryId::Index(index))).unwrap().statement;
            assert_eq!(
                (statement.payload(), statement.content_type()),
                (&body[..], Some(*content_type))
            );
            assert_eq!(
                (statement.issuer(), statement.subject()),
                (Some(TRIAL), Some(&*format!("urn:uuid:{}", first.id())))
            );
        }
        log.restart();
    }
    assert_eq!(log.size(), 5);
}

#[test]
fn the_json_answer_verifies_and_says_that_it_was_wrapped() {
    let log = Log::start();
    let request = log.posting(
        "/entries",
        "application/json; charset=utf-8",
        attempt(TRIAL).to_json().to_string(),
    );
    let reply = Reply::to(request.bearer_auth(log.trial_token()).header("accept", JSON)).is(201);
    assert_eq!((&reply.json()["entry_id"], &reply.json()["index"]), (&json!("1.1"), &json!(1)));
    log.write("answer.json", reply.body);
    assert_eq!(log.cli(&["verify", "answer.json", "--json"]).ok().json()["wrapped"], true);
    log.cli(&["verify", "answer.json"]).ok().says("That is the log operator's word");
}

#[test]
fn a_token_speaks_only_for_its_issuer_and_only_while_it_is_listed() {
    let log = Log::start();
    let (_, token) = log.add_issuer("urn:example:chat", Algorithm::EdDsa);
    let event = |issuer| attempt(issuer).to_json().to_string();
    let refused = log.post("/entries", JSON, event(TRIAL)).refuses(401, "needs its issuer's token");
    assert_eq!(
        (refused.header("www-authenticate"), refused.header("content-type")),
        ("Bearer", PROBLEM_JSON)
    );
    assert_eq!(
        post(&log, "wrong", CBOR, attempt(TRIAL).to_cbor()).is(401).header("content-type"),
        PROBLEM_CBOR
    );
    let auditor = std::fs::read_to_string(log.data().auditor_token()).unwrap();
    post(&log, auditor.trim(), JSON, event(TRIAL)).refuses(401, "not an issuer's");
    post(&log, &token, JSON, event(TRIAL)).refuses(400, "but the sender is \"urn:example:chat\"");
    post(&log, &token, JSON, event("urn:example:chat")).is(201);
    log.register(&log.change_issuer("urn:example:chat", None));
    post(&log, &token, JSON, event("urn:example:chat")).refuses(401, "not an issuer's");
    assert_eq!(log.size(), 4);
}

#[test]
fn a_bad_payload_gets_its_cause_and_changes_nothing() {
    let log = Log::start();
    let but = |claim: &str, value| {
        let mut event = attempt(TRIAL).to_json();
        event[claim] = value;
        event.to_string()
    };
    for (body, cause) in [
        (String::new(), "expected one JSON object"),
        ("[{}]".into(), "expected one JSON object"),
        ("{\"EventType\": \"GEN_ATTEMPT\"}".into(), "maps other spellings"),
        ("{\"event-type\": ".into(), "not valid JSON"),
        (format!("{{\"a\": {}", "[".repeat(10_000)), "recursion limit"),
        (but("timestamp", json!(1_800_000_000_000u64)), "milliseconds"),
        (but("timestamp", json!("2200-01-01T00:00:00Z")), "five minutes"),
        (but("prompt-hash", json!("a secret prompt")), "may be a prompt"),
    ] {
        assert!(
            !post(&log, &log.trial_token(), JSON, body)
                .refuses(400, cause)
                .text()
                .contains("secret")
        );
    }
    assert_eq!(log.size(), 1);
}
