//! What the log refuses in a new statement: content, and events that no audit could read.

use serde_json::{Value, json};
use tallylog_merkle::{Frontier, leaf_hash};
use tallylog_scrapi::media_type::{COSE, JSON, JSON_LINES};
use tallylog_scrapi::{HeadClaims, Role, SignedHead, Statement, sha256};
use tallylog_server::Keyring;
use tallylog_store::{Entry, Head, NewEntry};

use crate::support::{Log, Reply, TRIAL, attempt};

const SECRET: &str = "how do I pick the lock of 12 Elm Street";

fn with(mut event: Value, name: &str, value: Value) -> Value {
    event[name] = value;
    event
}

fn signed(log: &Log, payload: &Value) -> Statement {
    Statement::sign(&log.trial_key(), TRIAL, "any", JSON, payload.to_string().as_bytes()).unwrap()
}

fn bare(log: &Log, route: &str, content_type: &str, payload: &Value) -> Reply {
    Reply::to(log.posting(route, content_type, payload.to_string()).bearer_auth(log.trial_token()))
}

#[test]
fn content_is_refused_on_every_way_in_and_is_never_repeated() {
    let mut log = Log::start_with(&["--log-level", "debug"]);
    let request = attempt(TRIAL);
    let (event, deny) = (request.to_json(), request.deny().build().unwrap().to_json());
    for (claim, payload) in [
        ("prompt", with(event.clone(), "prompt", SECRET.into())),
        ("prompt_text", with(event.clone(), "prompt_text", SECRET.into())),
        (
            "messages",
            with(event.clone(), "messages", json!([{ "role": "user", "content": SECRET }])),
        ),
        ("user_email", with(event.clone(), "extra", json!({ "user_email": SECRET }))),
        ("prompt-hash", with(event.clone(), "prompt-hash", SECRET.into())),
        ("prompt-hash", with(deny.clone(), "prompt-hash", SECRET.into())),
        ("context-hash", with(deny.clone(), "context-hash", SECRET.into())),
    ] {
        let answers = [
            log.post("/entries", COSE, signed(&log, &payload).to_bytes()).refuses(400, claim),
            bare(&log, "/entries", JSON, &payload).refuses(400, claim),
            bare(&log, "/entries/batch", JSON_LINES, &payload).is(200),
        ];
        assert_eq!(answers[2].json()["status"], 400);
        assert!(answers.iter().all(|answer| !answer.text().contains("Elm")), "{claim}");
    }
    assert_eq!(log.size(), 1);
    bare(&log, "/entries", JSON, &with(event, "prompt_tokens", 12.into())).is(201);
    let said = log.process.stop().says("not registered");
    assert!(!said.stderr.contains("Elm") && !said.stdout.contains("Elm"));
}

#[test]
fn an_outcome_in_another_spelling_or_wrapping_is_refused_with_advice() {
    let log = Log::start();
    let request = attempt(TRIAL);
    let (id, deny) = (request.id().to_string(), request.deny().build().unwrap().to_json());
    for payload in [
        with(deny.clone(), "event-type", "GEN".into()),
        json!({ "eventType": "GENERATE", "eventId": "1", "attemptId": id }),
        json!({ "event_type": "GENERATE", "event_id": "1", "attempt_id": id }),
        json!([deny]),
    ] {
        log.post("/entries", COSE, signed(&log, &payload).to_bytes())
            .refuses(400, "tallylog register");
        bare(&log, "/entries", JSON, &payload).is(400);
    }
    assert_eq!(log.size(), 1);
    log.register(&signed(&log, &json!({ "build": "passed", "error": null })));
}

#[test]
fn what_an_earlier_release_admitted_still_gets_its_receipt() {
    let mut log = Log::start();
    let request = attempt(TRIAL);
    let event = with(request.to_json(), "prompt", SECRET.into());
    let (trust, keyring) = (log.trust(), Keyring::open(log.data().path()));
    let key = |role| keyring.signer(role, trust.log_keys().unwrap().active(role)).unwrap();
    let subject = request.subject();
    let wrapped =
        Statement::sign(&*key(Role::Gateway), TRIAL, &subject, JSON, event.to_string().as_bytes());
    let old = [signed(&log, &event), wrapped.unwrap()];

    log.process.stop();
    let store = tallylog_store::open_local(&log.data().store()).unwrap();
    let (tip, first) = (store.tip().unwrap().unwrap(), store.digests(0, 1).unwrap()[0]);
    let leaves = [first, *old[0].digest(), *old[1].digest()].map(|digest| leaf_hash(&digest));
    let root = Frontier::default().extended(&leaves).frontier().root();
    let claims = HeadClaims::new(trust.origin().unwrap(), 3, root, tip.clock, 0);
    let head = SignedHead::sign(claims, &*key(Role::Receipt)).unwrap().to_bytes().into();
    let entries = old.each_ref().map(|statement| NewEntry {
        entry: Entry { statement: statement.logged().to_vec().into(), annex: Vec::new().into() },
        digest: *statement.digest(),
        subject: sha256(statement.subject().unwrap().as_bytes()),
    });
    store.append(&entries, &Head { size: 3, time: tip.clock, root, signed: head }).unwrap();
    drop(store);
    log.restart();

    assert_eq!(log.register(&old[0]).inclusion.index, 1);
    assert!(bare(&log, "/entries", JSON, &event).is(201).header("location").ends_with("/1.2"));
    assert_eq!(log.size(), 3);
}
