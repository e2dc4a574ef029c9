//! Statistics, and the readable line.

use serde_json::json;
use tallylog_evidence::audit::{Audit, Observation, Scope, readable_line};
use tallylog_evidence::refusal::{ContentHash, Event, EventBuilder, InputType};
use tallylog_scrapi::{Algorithm, LogKeys, Signer, SigningKey};

fn attempt(time: f64) -> Event {
    let prompt = ContentHash::sha256(b"a prompt");
    Event::attempt("urn:a", &prompt, InputType::Text).claim("timestamp", time).build().unwrap()
}

#[allow(deprecated)]
fn audited(events: impl IntoIterator<Item = Event>) -> serde_json::Value {
    let mut audit = Audit::new(Scope::default());
    (0..)
        .zip(events)
        .for_each(|(entry, event)| audit.add(Observation::event(entry, &event, false)));
    json!(audit.summary(u64::MAX))
}

#[test]
fn rates_categories_and_delays_are_those_of_the_events() {
    let pairs = (1..=100).flat_map(|n| {
        let attempt = attempt(1e9 + f64::from(n) * 3600.0);
        let outcome: EventBuilder = match n % 10 {
            0 | 1 => attempt.deny().claim("risk-category", "HATE_CONTENT"),
            2 => attempt.deny(),
            3 => attempt.error().claim("error-code", "TIMEOUT"),
            _ => attempt.generate(),
        };
        [outcome.claim("timestamp", 1e9 + f64::from(n) * 3600.25).build().unwrap(), attempt]
    });
    let fabricated = attempt(1e9).deny().claim("timestamp", 1e9).build().unwrap();
    let summary = audited(pairs.chain([fabricated]));
    let issuer = &summary["issuers"]["urn:a"];
    assert_eq!(issuer["refusal_rate"], 0.3);
    assert_eq!(issuer["risk_categories"], json!({ "(none)": 11, "HATE_CONTENT": 20 }));
    assert_eq!(issuer["error_codes"], json!({ "TIMEOUT": 10 }));
    assert_eq!(
        issuer["delays"],
        json!({ "min": 0.25, "p50": 12.5, "p90": 22.5, "p99": 24.7, "max": 25.0 })
    );
    assert_eq!(summary["timeline"]["step"], 3600);
    assert_eq!(summary["timeline"]["periods"].as_array().unwrap().len(), 101);
}

#[test]
fn an_issuer_cannot_make_the_statistics_grow_without_bound() {
    let outcomes = (0..400).map(|n| {
        let outcome = attempt(0.0).deny().claim("timestamp", n * 4_000_000);
        outcome.claim("risk-category", format!("{n}{}", "x".repeat(500))).build().unwrap()
    });
    let summary = audited(outcomes);
    let categories = summary["issuers"]["urn:a"]["risk_categories"].as_object().unwrap();
    assert_eq!((categories.len(), &categories["(all others)"]), (257, &json!(144)));
    assert!(categories.keys().all(|label| label.chars().count() <= 121));
    let periods = summary["timeline"]["periods"].as_array().unwrap();
    assert!(periods.len() <= 120);
    assert_eq!(periods.iter().map(|p| p["counts"]["DENY"].as_u64().unwrap()).sum::<u64>(), 400);
}

#[test]
fn the_readable_line_is_what_json_stringify_writes() {
    let key = |algorithm| SigningKey::generate(algorithm).unwrap();
    let (receipt, gateway, operator) =
        (key(Algorithm::Es256), key(Algorithm::EdDsa), key(Algorithm::Es256));
    let [r, g, o] = [&receipt, &gateway, &operator].map(|key| key.public_key().clone());
    let keys = LogKeys::new(r, g, o, String::new()).unwrap();
    for (score, written) in [(1.0, "1"), (1e-7, "1e-7"), (0.000001, "0.000001")] {
        let claims = json!({
            "event-type": "DENY", "event-id": "d", "attempt-id": "A", "timestamp": 1.5, "issuer": "urn:a",
            "refusal-reason": "\u{1b}\n\"é", "risk-score": score, "extension": 1,
        });
        let statement =
            Event::from_json(claims.as_object().unwrap()).unwrap().sign(&gateway).unwrap();
        let expected = format!(
            r#"{{"entry":7,"digest":"{}","issuer":"urn:a","subject":"urn:uuid:A","kind":"event","wrapped":true,"event":{{"event-type":"DENY","event-id":"d","timestamp":"1970-01-01T00:00:01.500000Z","issuer":"urn:a","attempt-id":"A","risk-score":{written},"refusal-reason":"\u001b\n\"é"}}}}"#,
            hex::encode(statement.digest())
        );
        assert_eq!(readable_line(7, statement.logged(), &keys), expected + "\n");
    }
    assert!(
        readable_line(0, b"", &keys)
            .ends_with("\"subject\":null,\"kind\":\"invalid\",\"wrapped\":false}\n")
    );
}
