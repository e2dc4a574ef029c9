//! Payloads, and the files that `register` reads. An event keeps its meaning through every form.

use ciborium::Value;
use serde_json::json;
use tallylog_evidence::Payload;
use tallylog_evidence::audit::{Audit, Observation, Scope, readable_line};
use tallylog_evidence::import::{self, Content, Options};
use tallylog_evidence::refusal::Event;
use tallylog_scrapi::{Statement, cbor, text};

use super::log::{ISSUER, ISSUER_KEY, LOG, ed25519};
use super::small::utf16;
use super::{shown, vectors};

pub fn check(input: &[u8]) -> bool {
    let (payload, bare) = (shown(Payload::parse(input)), shown(Payload::parse_bare(input)));
    let subject = payload.as_ref().and_then(Payload::subject);
    assert_eq!(subject, bare.and_then(|bare| bare.subject()), "the log and its auditor differ");

    let mut events = imported(input);
    if let Some(text) = text::decode(input).ok().filter(|text| text.starts_with(['{', '['])) {
        let prints = |events: &[Event]| Vec::from_iter(events.iter().map(Event::fingerprint));
        assert_eq!(prints(&imported(&utf16(&text))), prints(&events));
    }
    if let Some(Payload::Event(event)) = payload {
        let statement = Statement::sign(&ed25519(ISSUER_KEY), ISSUER, "it", "text/plain", input);
        let statement = statement.expect("a key in memory");
        let line = readable_line(0, statement.logged(), LOG.policy.log_keys());
        assert_eq!(line.trim_end().lines().count(), 1);
        events.push(event);
    }

    let mut audit = Audit::new(Scope::default());
    for (entry, event) in (0..).zip(&events) {
        let Ok(Payload::Event(again)) = Payload::parse(&event.to_cbor()) else {
            panic!("the log would refuse what `register` makes of {event:?}");
        };
        assert_eq!((again.fingerprint(), again.to_json()), (event.fingerprint(), event.to_json()));
        #[allow(deprecated)]
        audit.add(Observation::event(entry, event, false));
    }
    let summary = audit.summary(u64::MAX);
    if json!(summary.verdict) == "complete" {
        assert_eq!(summary.counts.attempt, summary.counts.outcomes());
    }
    !events.is_empty()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let [attempt, deny] = pair();
    let tagged = Value::Tag(55799, Box::new(Value::serialized(&attempt).expect("plain values")));
    let lines = format!("{attempt}\r\n\r\n{deny}\n");
    let respelled = lines.replace("event-", "Event").replace("-hash", "_hash");
    let sequence = imported(lines.as_bytes()).iter().flat_map(Event::to_cbor).collect();
    let texts = [deny.to_string(), format!("{:#}", json!([attempt, deny])), lines, respelled];
    let binary = vec![cbor::encode(&tagged), sequence, LOG.entries[3].to_bytes()];
    [texts.map(Vec::from).into(), binary, vectors("refusal", ".json")].concat()
}

/// An ATTEMPT and its DENY.
pub fn pair() -> [serde_json::Value; 2] {
    let id = "019467a1-0001-7000-8000-000000000001";
    let attempt = json!({
        "event-type": "ATTEMPT", "event-id": id, "timestamp": "2026-01-29T14:03:45Z",
        "issuer": ISSUER, "prompt-hash": format!("sha256:{}", hex::encode([7; 32])),
        "input-type": "text", "model-id": "model", "extra": [1.5, null, { "a": true }],
    });
    let deny = json!({
        "event-type": "DENY", "event-id": id.replace("01", "02"), "timestamp": 1_769_695_426,
        "issuer": ISSUER, "attempt-id": id, "risk-category": "OTHER", "risk-score": 0.5,
    });
    [attempt, deny]
}

fn imported(file: &[u8]) -> Vec<Event> {
    let mut options = Options::default();
    options.issuer = Some(ISSUER.into());
    let items = shown(import::read(file, &options)).into_iter().flatten();
    let events = items.filter_map(|item| match shown(item.content)? {
        Content::Event(event) => Some(event),
        _ => None,
    });
    events.collect()
}
