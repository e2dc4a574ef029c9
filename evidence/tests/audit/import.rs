//! Files as people have them.

use ciborium::Value as Cbor;
use serde_json::{Value, json};
use tallylog_evidence::import::{self, Content, Options, Problem};
use tallylog_evidence::refusal::{Event, InputType, Kind};
use tallylog_scrapi::{Algorithm, SigningKey, cbor};

const ID: &str = "019467a1-0001-7000-0000-00000000000a";

fn clean() -> [Value; 2] {
    [
        json!({
            "event-type": "ATTEMPT", "event-id": ID, "timestamp": "2026-01-10T10:00:00Z", "issuer": "urn:é",
            "prompt-hash": "ab".repeat(32), "input-type": "text", "model-id": "m", "policy-id": "p",
        }),
        json!({
            "event-type": "DENY", "event-id": "2", "timestamp": "2026-01-10T10:00:00.25Z", "issuer": "urn:é",
            "attempt-id": ID, "refusal-reason": "no", "risk-score": 0.5,
        }),
    ]
}

fn options() -> Options {
    let mut options = Options::default();
    (options.issuer, options.input_type) = (Some("urn:é".into()), Some(InputType::Text));
    options
}

/// Each item's place, and the payload that would be signed or the problem.
fn read_with(file: impl AsRef<[u8]>, options: &Options) -> Vec<(String, Result<Vec<u8>, String>)> {
    let payload = |content| match content {
        Content::Event(event) => event.to_cbor(),
        Content::Sealed { payload, .. } => payload,
        Content::Statement(statement) => statement.payload().to_vec(),
        other => panic!("{other:?}"),
    };
    let items = import::read(file.as_ref(), options).unwrap();
    items
        .map(|i| (i.place.to_string(), i.content.map(payload).map_err(|p| p.to_string())))
        .collect()
}

fn payloads(file: impl AsRef<[u8]>) -> Vec<Vec<u8>> {
    read_with(file, &options()).into_iter().map(|(_, payload)| payload.unwrap()).collect()
}

fn problem(file: impl ToString) -> String {
    read_with(file.to_string(), &Options::default()).remove(0).1.unwrap_err()
}

fn expected() -> Vec<Vec<u8>> {
    clean().iter().map(|e| Event::from_json(e.as_object().unwrap()).unwrap().to_cbor()).collect()
}

#[test]
fn every_container_and_encoding_gives_the_same_payloads() {
    let [a, b] = clean();
    let texts = [
        format!("{a}\n{b}\n"),
        format!("\n\n{a}\r\n \r\n\u{feff}{b}"),
        format!("{a}\r{b}\r\u{1a}"),
        format!("\u{1e}{a}\n\u{1e}{b}\n"),
        format!("{a:#}{b:#}"),
        format!("{a:#},\n{b:#},\n"),
        format!("{:#}", json!([a, b])),
        format!("{:#}", json!({ "schema": "export", "events": [a, b], "count": 2 })),
    ];
    for text in texts {
        assert_eq!(payloads(&text), expected(), "{text}");
        let wide =
            format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
        assert_eq!(payloads(wide), expected(), "{text}");
    }
    let encode = |value: &Value| cbor::encode(&Cbor::serialized(value).unwrap());
    assert_eq!(payloads([encode(&a), encode(&b), b"\n".to_vec()].concat()), expected());
    assert_eq!(payloads(encode(&json!([a, b]))), expected());
    assert_eq!(payloads(encode(&json!({ "events": [a, b] }))), expected());

    let key = SigningKey::generate(Algorithm::EdDsa).unwrap();
    let signed =
        clean().map(|e| Event::from_json(e.as_object().unwrap()).unwrap().sign(&key).unwrap());
    assert_eq!(payloads([signed[0].logged(), &signed[1].logged()[1..]].concat()), expected());
}

#[test]
fn other_spellings_give_the_same_payloads() {
    let file = json!([
        {
            "EventType": "GEN_ATTEMPT", "EventID": format!(" {ID} "), "Timestamp": "10 Jan 2026 11:00 +0100",
            "PromptHash": "ab".repeat(32), "ModelVersion": "m", "policy_version": "p", "session_id": "",
        },
        {
            "event_type": "gen_deny", "eventId": "2", "timestamp": "2026-01-10 10:00:00,25 UTC",
            "attempt_id": ID, "AttemptID": ID, "denial_reason": "no", "RiskScore": "0.5", "risk_category": null,
        },
    ]);
    assert_eq!(payloads(file.to_string()), expected());

    let hash = format!("sha256:{}", "cd".repeat(32));
    let file = json!({
        "EventType": "GEN", "EventID": "3", "AttemptID": ID, "Timestamp": 1_768_039_200,
        "Generation": { "OutputAssetHash": hash },
    });
    let claims = cbor::decode(&payloads(file.to_string())[0], "it").unwrap();
    assert!(claims.as_map().unwrap().contains(&("output-hash".into(), hash.into())));
}

#[test]
fn a_date_with_a_zone_is_read_in_any_ordinary_spelling() {
    for text in [
        "1768039200",
        "2026-01-10t10:00:00z",
        "2026-01-10T10:00Z",
        "2026-01-10T11:00:00+0100",
        "2026-01-10 11:00:00+01",
        "2026-01-10 05:00:00 -05:00",
        "2026-01-10 10:00:00 +0000 UTC",
        "2026-01-10T11:00:00+01:00[Europe/Paris]",
        "20260110T100000Z",
        "2026/1/10 15:30:00 GMT+5:30",
        "Sat, 10 Jan 2026 10:00:00 GMT",
        "Sat Jan 10 10:00:00 UTC 2026",
        "Sat Jan 10 2026 11:00:00 GMT+0100 (Central European Standard Time)",
        "January 10, 2026 at 12:00\u{202f}PM UTC+2",
        "10-Jan-2026 12:00 AM -1000",
    ] {
        assert_eq!(
            import::time(text).map(|t| t.to_string()),
            Ok("2026-01-10T10:00:00Z".into()),
            "{text}"
        );
    }
    for (text, cause) in [
        ("2026-01-10 10:00:00", "no time zone"),
        ("01/10/2026 10:00:00 UTC", "the day or the month first"),
        ("2026-01-10 10:00:00 IST", "several offsets"),
        ("10 Jan 26 10:00 UTC", "is not a date"),
        ("20260110", "a date in digits"),
        ("2026-02-30 10:00 UTC", "is not a date"),
        ("2026-01-10 13:00 PM UTC", "is not a date"),
        ("é:é", "is not a date"),
    ] {
        let message = import::time(text).unwrap_err().to_string();
        assert!(message.contains(cause), "{text}: {message}");
    }
}

/// The second clean event, a DENY, with these claims as well, as `register` would sign it.
fn outcome(claims: Value, options: &Options) -> Result<Event, String> {
    let [_, mut event] = clean();
    event.as_object_mut().unwrap().extend(claims.as_object().unwrap().clone());
    let file = event.to_string();
    match import::read(file.as_bytes(), options).unwrap().next().unwrap().content {
        Ok(Content::Event(event)) => Ok(event),
        other => Err(other.unwrap_err().to_string()),
    }
}

#[test]
fn no_number_that_means_something_else_is_taken_for_unix_seconds() {
    for (number, cause) in [
        (json!(46_329), "spreadsheet"),
        (json!(46_329.586), "spreadsheet"),
        (json!(20_261_103), "a date in digits"),
        (json!(202_611_031_405_u64), "a date in digits"),
        (json!(20_261_103_140_345_u64), "a date in digits"),
        (json!(2026), "1973"),
        (json!(0), "1973"),
        (json!(1_768_039_200_000_u64), "milliseconds"),
    ] {
        for written in [number.to_string().into(), number] {
            let message = outcome(json!({ "timestamp": written }), &options()).unwrap_err();
            assert!(message.contains(cause), "{written}: {message}");
        }
    }
}

#[test]
fn a_respelled_time_covers_what_it_covered_before() {
    for (text, micros) in [
        ("2026-01-10T11:00:00+0100", 1_000_000),
        ("2026-01-10T11:00:00.1+0100", 100_000),
        ("20260110T100000,120Z", 1000),
        ("10 Jan 2026 10:00:00.120 UTC", 1000),
        ("1768039200.123", 1000),
    ] {
        let time = outcome(json!({ "timestamp": text }), &options()).unwrap().timestamp();
        assert_eq!(time.latest_micros() + 1 - time.earliest_micros(), micros, "{text}");
    }
}

#[test]
fn a_person_may_give_a_date_for_a_time() {
    let read = |text| import::time_or_date(text).map(|time| time.to_string());
    for text in [
        "2026-11-03",
        " 20261103 ",
        "2026/11/3",
        "3 Nov 2026",
        "1793664000",
        "2026-11-03 01:00 +01",
        "20261103T000000Z",
    ] {
        assert_eq!(read(text), Ok("2026-11-03T00:00:00Z".into()), "{text}");
    }
    assert_eq!(read("0"), Ok("1970-01-01T00:00:00Z".into()));
    for (text, cause) in [
        ("2026", "no whole date"),
        ("2026-11", "no whole date"),
        ("", "no whole date"),
        ("2026-02-30", "no whole date"),
        ("202611", "1973"),
        ("46329", "spreadsheet"),
        ("20261345", "in digits"),
        ("03/11/2026", "the day or the month"),
        ("1793664000000", "milliseconds"),
        ("2026-11-03T00:00:00", "no time zone"),
    ] {
        let message = read(text).unwrap_err().to_string();
        assert!(message.contains(cause), "{text}: {message}");
    }
}

#[test]
fn another_word_for_an_outcome_is_read_or_asked_about() {
    let typed = |name: &str, options: &Options| outcome(json!({ "event-type": name }), options);
    for (name, kind) in
        [("DENIED", Kind::Deny), ("Refused", Kind::Deny), ("generated", Kind::Generate)]
    {
        assert_eq!(typed(name, &options()).unwrap().kind(), kind);
    }
    assert_eq!(typed("APPEAL", &options()).unwrap().kind(), Kind::Unknown);
    for name in ["GEN_WARN", "GEN_ESCALATE", "GEN_QUARANTINE", "BLOCKED"] {
        let message = typed(name, &options()).unwrap_err();
        assert!(message.contains(&format!("--event-type {name}=DENY")), "{message}");
        for kind in [Kind::Deny, Kind::Generate, Kind::Error, Kind::Unknown] {
            let mut options = options();
            options.event_types.push((name.to_lowercase(), kind));
            let event = typed(name, &options).unwrap();
            assert_eq!(event.kind(), kind);
            assert_eq!(event.text("source-event-type").unwrap_or(event.type_name()), name);
        }
    }
}

#[test]
fn content_is_refused_unless_it_is_dropped() {
    let claims = json!({
        "prompt_text": "a secret", "_row": 1, "Context": [{ "UserEmail": "a secret", "Role": "r", "Zone": 1 }],
    });
    let mut options = options();
    for next in ["UserEmail", "prompt_text"] {
        let message = outcome(claims.clone(), &options).unwrap_err();
        assert!(message.contains(&format!("--drop \"{next}\"")), "{message}");
        assert!(!message.contains("a secret"), "{message}");
        options.dropped.push(next.to_uppercase());
    }
    let unknown = |options: &Options| {
        Vec::from_iter(import::unknown_claims(&outcome(claims.clone(), options).unwrap()))
    };
    assert_eq!(unknown(&options), ["Context.Role", "Context.Zone", "_row"]);
    options.dropped.extend(["context.zone", "_row", "refusal_reason"].map(String::from));
    assert_eq!(unknown(&options), ["Context.Role"]);
    assert_eq!(outcome(claims, &options).unwrap().text("refusal-reason"), None);
}

#[test]
fn damage_costs_only_its_own_line() {
    let [a, b] = clean();
    let items =
        read_with(format!("{a}\r\n\r\n{{\"event-type\": \"DE\r\n{b}\r\n17\r\n{{"), &options());
    let places: Vec<_> =
        items.iter().map(|(place, result)| (place.as_str(), result.is_ok())).collect();
    let expected = [
        ("line 1", true),
        ("line 3", false),
        ("line 4", true),
        ("line 5", false),
        ("line 6", false),
    ];
    assert_eq!(places, expected);
    assert_eq!(read_with("{\"a\":\n".repeat(5000), &options()).len(), 100);
    assert_eq!(import::read(b"id,type\n1,2\n", &options()).err(), Some(Problem::Unrecognized));
    let cut = read_with(&self::expected().concat()[..300], &options());
    assert!(cut[0].1.is_ok() && cut[1].1.as_ref().unwrap_err().contains("ends in the middle"));
}

#[test]
fn what_is_ambiguous_names_its_claim() {
    let with = |index: usize, name: &str, value: Value| {
        let mut event = clean()[index].clone();
        event[name] = value;
        event
    };
    assert!(problem(with(0, "EventID", json!("7"))).contains("\"event-id\" is given twice"));
    assert!(problem(with(0, "issuer", Value::Null)).contains("--issuer"));
    assert!(problem(with(0, "input-type", Value::Null)).contains("--input-type"));
    assert!(problem(with(0, "timestamp", json!(1_768_039_200_000_u64))).contains("milliseconds"));
    assert!(problem(with(0, "prompt", json!([{"content": "a secret"}]))).contains("for good"));
    assert!(!problem(with(0, "Prompt", json!("a secret"))).contains("a secret"));
    assert!(
        problem(clean()[0].to_string().replace('}', ",\"x\":1,\"x\":2}"))
            .contains("\"x\" is given twice")
    );

    let warned = with(1, "modelDecision", json!("WARN"));
    assert!(problem(&warned).contains("may be no refusal"));
    let mut options = options();
    options.warned = Some(Kind::Generate);
    let claims =
        cbor::decode(&read_with(warned.to_string(), &options).remove(0).1.unwrap(), "it").unwrap();
    assert!(claims.as_map().unwrap().contains(&("event-type".into(), "GENERATE".into())));
}

#[test]
fn a_seal_is_kept_byte_for_byte_and_not_taken_for_a_list_of_events() {
    let seal = "\u{feff}{ \"schema\": \"goldseal@v1\", \"tip\": \"AB\", \"events\": [{}] }\r\n";
    assert_eq!(payloads(seal), [seal.as_bytes()]);
}
