//! Second outcomes in forms that the audit cannot read.

use ciborium::Value as Cbor;
use serde_json::json;
use tallylog_evidence::refusal::EventId;
use tallylog_scrapi::{Statement, sha256};

use super::forged::{ACME, Forged, START, deny, event, with};
use super::words;
use crate::support::{self, Log, TRIAL};

pub const ID: &str = "019467a1-0001-7000-8000-000000000001";
const JSON: &str = "application/json";

/// A GENERATE for the attempt `ID` in each of many forms.
pub fn disguises(log: &Forged, time: u64, subject: Option<&str>) -> Vec<Vec<u8>> {
    let own = EventId::from(ID).subject();
    let sign = |subject: &str, kind, payload: &[u8]| {
        Statement::sign(&log.key, ACME, subject, kind, payload).unwrap().to_bytes()
    };
    let plain = with(deny("second", ID, time), "event-type", "GENERATE");
    let text = plain.to_string();
    let texts = [
        text.replace("GENERATE", "GEN"),
        text.replace("GENERATE", "ANSWERED"),
        text.replace("event-type", "eventType").replace("attempt-id", "attemptId"),
        text.replace("t-t", "t_t").replace("t-i", "t_i"),
        format!("[{text}]"),
        json!({ "batch": text }).to_string(),
    ];
    let labels = [Cbor::from("GENERATE"), "second".into(), time.into(), ACME.into(), ID.into()];
    let mut numbered = Vec::new();
    ciborium::into_writer(&Cbor::Map((1..).map(Cbor::from).zip(labels).collect()), &mut numbered)
        .unwrap();
    let subject = subject.unwrap_or(&own);
    let others = [
        sign(subject, "application/cbor", &numbered),
        sign(&own, "application/octet-stream", &sha256(text.as_bytes())),
    ];
    texts.iter().map(|text| sign(subject, JSON, text.as_bytes())).chain(others).collect()
}

#[test]
fn no_form_of_a_second_outcome_is_passed_over() {
    for subject in [None, Some("elsewhere")] {
        for number in 0..disguises(&Forged::new(), START, None).len() {
            let log = Forged::new();
            let second = disguises(&log, START, subject).swap_remove(number);
            log.commit(START, log.pair(ID, START).into_iter().chain([second]));
            let report = log.cli("audit --json").exits(3).json();
            assert_eq!(report["unread_entries"][0]["entries"], json!([3]), "{number}");
            log.cli(&format!("record {ID} --out record.json")).exits(3).says("entry 3");
            log.cli("pack --out pack.zip").ok();
            log.cli("verify pack.zip").exits(3).says("unread_entry");
            log.cli("verify pack.zip --allow-unread").ok().says("no unread entry (1)");
        }
    }
}

#[test]
fn statements_about_something_else_change_no_verdict() {
    let log = Forged::new();
    let other = |subject: &str, payload: &str| {
        Statement::sign(&log.key, ACME, subject, JSON, payload.as_bytes()).unwrap().to_bytes()
    };
    let others = [
        other(
            "pkg:cargo/acme",
            r#"{"serialNumber":"urn:uuid:3e671687-395b-41f5-a30f-a58921a69b79"}"#,
        ),
        other("urn:uuid:3e671687-395b-41f5-a30f-a58921a69b79", r#"{"status":"error"}"#),
        log.sign(&json!({
            "event-type": "POLICY_UPDATE", "event-id": "p", "timestamp": START, "issuer": ACME,
        })),
    ];
    log.commit(START, log.pair(ID, START).into_iter().chain(others));
    assert_eq!(log.cli("audit --json").ok().json()["unread"], 0);
}

#[test]
fn the_log_finds_a_second_outcome_under_any_subject() {
    let log = Log::start();
    let key = log.trial_key();
    let attempt = support::attempt(TRIAL);
    let id = attempt.id().to_string();
    log.register_all(&[&attempt, &attempt.deny().build().unwrap()].map(|e| e.sign(&key).unwrap()));
    log.cli(&words(&format!("record {id} --out record.json"))).ok();
    log.cli(&words("record mistyped --out record.json")).exits(1).says("no ATTEMPT");

    let second = with(with(deny("second", &id, START), "event-type", "GENERATE"), "issuer", TRIAL);
    let payload = event(&second).to_cbor();
    log.register(&Statement::sign(&key, TRIAL, "elsewhere", "application/cbor", &payload).unwrap());
    log.cli(&words(&format!("record {id} --out second.json"))).exits(1);
    assert!(!log.path("second.json").exists());
}
