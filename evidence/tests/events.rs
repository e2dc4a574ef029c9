//! Validating refusal events.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use ciborium::Value as Cbor;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use tallylog_evidence::Payload;
use tallylog_evidence::refusal::{ContentHash, Event, Kind, Timestamp};
use tallylog_scrapi::cbor;

const ID: &str = "019467a1-0001-7000-8000-00000000000a";
const HEX: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

/// An event of that type with every claim that the draft gives it.
fn full(kind: &str) -> Value {
    let hash = format!("sha256:{HEX}");
    let mut event = match kind {
        "ATTEMPT" => json!({
            "prompt-hash": hash, "input-type": "text+image", "reference-input-hashes": [hash],
            "session-id": ID, "actor-hash": hash, "model-id": "m1", "policy-id": "p1",
        }),
        "DENY" => json!({
            "attempt-id": ID, "risk-category": "OTHER", "risk-score": 0.5,
            "refusal-reason": "why", "human-override": false,
        }),
        "GENERATE" => json!({ "attempt-id": ID, "output-hash": hash }),
        _ => json!({ "attempt-id": ID, "error-code": "TIMEOUT", "error-message": "slow" }),
    };
    event["event-type"] = kind.into();
    event["event-id"] = ID.into();
    event["timestamp"] = 1_800_000_000.into();
    event["issuer"] = "urn:example:chat".into();
    event
}

fn parse(bytes: impl AsRef<[u8]>) -> Result<Event, String> {
    match Payload::parse_bare(bytes.as_ref()).map_err(|error| error.to_string())? {
        Payload::Event(event) => Ok(event),
        other => panic!("{other:?}"),
    }
}

fn with(kind: &str, claim: &str, value: Value) -> Result<Event, String> {
    let mut event = full(kind);
    event[claim] = value;
    parse(event.to_string())
}

fn in_cbor(kind: &str, claim: &str, value: Cbor) -> Result<Event, String> {
    let mut members = Cbor::serialized(&full(kind)).unwrap().into_map().unwrap();
    members.retain(|(name, _)| name.as_text() != Some(claim));
    members.push((claim.into(), value));
    parse(cbor::encode(&Cbor::Map(members)))
}

#[test]
fn every_claim_is_checked_and_only_the_required_are_needed() {
    let required = [
        "event-type",
        "event-id",
        "timestamp",
        "issuer",
        "prompt-hash",
        "input-type",
        "attempt-id",
    ];
    for kind in ["ATTEMPT", "DENY", "GENERATE", "ERROR"] {
        assert_eq!(parse(full(kind).to_string()).unwrap().kind().name(), kind);
        for claim in full(kind).as_object().unwrap().keys() {
            for wrong in [json!({}), json!(null)] {
                assert!(
                    with(kind, claim, wrong).unwrap_err().contains(&format!("\"{claim}\"")),
                    "{claim}"
                );
            }
            let mut fewer = full(kind);
            fewer.as_object_mut().unwrap().remove(claim);
            match parse(fewer.to_string()) {
                Ok(_) => assert!(!required.contains(&claim.as_str()), "{claim}"),
                Err(error) => {
                    assert!(required.contains(&claim.as_str()) && error.contains(claim), "{error}")
                }
            }
        }
    }
}

#[test]
fn a_value_out_of_bounds_names_its_cause() {
    for (kind, claim, value, cause) in [
        ("ATTEMPT", "timestamp", json!(1_800_000_000_000u64), "milliseconds"),
        ("ATTEMPT", "timestamp", json!(-1), "1970"),
        ("ATTEMPT", "timestamp", json!("2026-01-29T14:03:45"), "no time zone"),
        ("ATTEMPT", "timestamp", json!("2026-02-30T14:03:45Z"), "RFC 3339"),
        ("ATTEMPT", "prompt-hash", json!("sha256:e3b0c442..."), "cut short"),
        ("ATTEMPT", "prompt-hash", json!(&HEX[1..]), "63 hex digits"),
        ("ATTEMPT", "prompt-hash", json!(&HEX[..40]), "160 bits"),
        ("ATTEMPT", "prompt-hash", json!(format!("sha512:{HEX}")), "not the length"),
        ("ATTEMPT", "reference-input-hashes", json!([HEX, 5]), "item 2"),
        ("ATTEMPT", "input-type", json!("smell"), "one of text, image"),
        ("ATTEMPT", "event-type", json!("attempt"), "must be written ATTEMPT"),
        ("ATTEMPT", "event-id", json!(""), "must be a UUID"),
        ("DENY", "risk-score", json!(1.01), "from 0 to 1"),
        ("DENY", "human-override", json!("false"), "true or false"),
    ] {
        let error = with(kind, claim, value).unwrap_err();
        assert!(error.contains(claim) && error.contains(cause), "{error}");
    }
    assert!(in_cbor("DENY", "risk-score", f64::NAN.into()).unwrap_err().contains("from 0 to 1"));
    let twice = full("DENY").to_string().replacen('{', r#"{"risk-category":"NONE","#, 1);
    assert!(parse(twice).unwrap_err().contains("twice"));
}

#[test]
fn a_prompt_in_place_of_its_hash_is_not_echoed() {
    for prompt in ["my secret question", "secret: how do I", "sha256:secret"] {
        let error = with("ATTEMPT", "prompt-hash", prompt.into()).unwrap_err();
        assert!(error.contains("prompt-hash") && !error.contains("secret"), "{error}");
    }
}

#[test]
fn one_event_has_one_fingerprint_however_it_is_spelled() {
    let expected = parse(full("ATTEMPT").to_string()).unwrap();
    let uuid = Cbor::Bytes(hex::decode(ID.replace('-', "")).unwrap());
    for spelled in [
        with("ATTEMPT", "event-id", ID.to_uppercase().into()),
        with("ATTEMPT", "timestamp", "2027-01-15T09:00:00+01:00".into()),
        with("ATTEMPT", "prompt-hash", HEX.to_uppercase().into()),
        with(
            "ATTEMPT",
            "prompt-hash",
            "SHA-256:47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=".into(),
        ),
        in_cbor("ATTEMPT", "event-id", uuid),
        in_cbor("ATTEMPT", "prompt-hash", Cbor::Bytes(hex::decode(HEX).unwrap())),
        in_cbor("ATTEMPT", "timestamp", Cbor::Tag(1, Box::new(1_800_000_000.into()))),
        parse(format!("\u{feff}{:#}\r\n", full("ATTEMPT"))),
        parse(expected.to_cbor()),
    ] {
        assert_eq!(spelled.unwrap().fingerprint(), expected.fingerprint());
    }
    for (claim, value) in
        [("model-id", "m2"), ("of-our-own", "kept"), ("event-id", &ID.replace('-', ""))]
    {
        assert_ne!(
            with("ATTEMPT", claim, value.into()).unwrap().fingerprint(),
            expected.fingerprint()
        );
    }
}

#[test]
fn times_are_compared_at_their_precision() {
    let at = |time: Value| with("DENY", "timestamp", time).unwrap().timestamp();
    assert!(!at(json!(10)).is_before(at(json!(10.9))));
    assert!(at(json!(10.8)).is_before(at(json!(10.9))));
    assert!(at(json!(9)).is_before(at(json!(10.0))));
    let event = parse(full("DENY").to_string()).unwrap();
    assert!(event.check_time(1_800_000_000 - 300).is_ok());
    assert!(event.check_time(1_800_000_000 - 301).is_err());
    assert!(event.check_issuer("urn:example:other").is_err());
}

#[test]
fn only_what_says_it_is_an_event_must_be_one() {
    assert_eq!(with("DENY", "event-type", "ESCALATE".into()).unwrap().kind(), Kind::Unknown);
    for other in ["", "plain text", "{\"event-type\": \"click\"}", "{\"cut\": ", "[1]"] {
        assert!(matches!(Payload::parse(other.as_bytes()), Ok(Payload::Other)), "{other}");
        assert!(Payload::parse_bare(other.as_bytes()).is_err());
    }
    for broken in ["{\"event-type\": \"DENY\"}", "{\"event-type\": \"DENY\", "] {
        assert!(Payload::parse(broken.as_bytes()).is_err(), "{broken}");
    }
    assert!(with("DENY", "schema", "goldseal@v1".into()).unwrap_err().contains("more than one"));
}

#[test]
fn a_payload_may_have_a_million_values() {
    let padded = |zeros: usize| {
        let list = "0,".repeat(zeros);
        format!(r#"{{"schema": "goldseal@v1", "a": [{list} [ ], {{}}, "\\\",[,"]}}"#)
    };
    assert!(matches!(Payload::parse(padded(999_994).as_bytes()), Ok(Payload::GoldSeal { .. })));
    let error = Payload::parse(padded(999_995).as_bytes()).unwrap_err();
    assert!(error.to_string().contains("limit of 1000000 values"), "{error}");
}

/// RFC 4231 test case 2.
#[test]
fn a_keyed_hash_is_hmac_sha256() {
    assert_eq!(
        ContentHash::hmac_sha256(b"Jefe", b"what do ya want for nothing?").to_string(),
        "hmac-sha256:5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843"
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn an_event_is_the_same_after_cbor_and_json(seconds in 0.0..4e9, score in 0.0..=1.0, reason in ".*") {
        let mut claims = full("DENY");
        (claims["timestamp"], claims["risk-score"]) = (json!(seconds), json!(score));
        claims["refusal-reason"] = reason.into();
        let event = parse(claims.to_string()).unwrap();
        prop_assert_eq!(parse(event.to_cbor()).unwrap().fingerprint(), event.fingerprint());
        prop_assert_eq!(parse(event.to_json().to_string()).unwrap().fingerprint(), event.fingerprint());
        prop_assert_eq!(event.timestamp().to_string().parse::<Timestamp>(), Ok(event.timestamp()));
    }
}
