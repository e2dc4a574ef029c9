//! `tallylog record`, and statements under certificates in records and packs.

use std::time::{Duration, UNIX_EPOCH};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ciborium::Value as Cbor;
use coset::{CoseSign1Builder, HeaderBuilder, TaggedCborSerializable, iana};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::{Value, json};
use tallylog_client::audit::Record;
use tallylog_evidence::Outcome;
use tallylog_scrapi::{Algorithm, Role, Signer, SigningKey, sha256};

use super::files::{Pack, assert_fails};
use super::forged::{ACME, BETA, DAY, Forged, START, attempt, deny, event, with};
use super::{findings, words};
use crate::support::{self, Log, TRIAL};

#[test]
fn a_record_verifies_offline_with_the_first_trust_file() {
    let mut log = Log::start();
    log.write("first.json", log.trust().to_json());
    let (key, _) = log.add_issuer(ACME, Algorithm::Ps256);
    let attempt = support::attempt(ACME);
    log.register_all(&[&attempt, &attempt.deny().build().unwrap()].map(|e| e.sign(&key).unwrap()));
    log.register(&log.change_issuer(ACME, None));
    log.cli(&words("key rotate")).ok();
    log.register_all(&support::pair(TRIAL, &log.trial_key()));
    let id = attempt.id().to_string().to_uppercase();
    log.cli(&["record", &id, "--out", "record.json"]).ok();
    log.cli(&words("pack --out pack.zip")).ok();
    log.process.stop();

    let text = std::fs::read_to_string(log.path("record.json")).unwrap().replace('\n', "\r\n");
    log.write(
        "saved.json",
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    let verdict = log.cli(&words("verify saved.json --trust first.json --json")).ok().json();
    assert_eq!(
        (&verdict["kind"], &verdict["outcome_event"]["entry"]),
        (&json!("record"), &json!(3))
    );
    log.cli(&words("verify pack.zip --trust first.json")).ok();
    log.write("later.json", text.replace("\"version\": 1", "\"version\": 2"));
    log.cli(&words("verify later.json")).exits(2).says("version 2");
}

#[test]
fn events_that_a_revocation_voided_have_a_record_once_they_are_registered_again() {
    let log = Log::start();
    let events = [attempt("a", START), deny("d", "a", START)];
    log.write("events.json", json!(events.map(|event| with(event, "issuer", TRIAL))).to_string());
    let register = || {
        log.cli(&["register", "events.json", "--token", &log.trial_token()])
            .ok()
            .says("2 registered")
    };
    register();
    let trust = log.trust();
    log.cli(&["key", "revoke", "--", trust.log_keys().unwrap().active(Role::Gateway).kid()]).ok();
    log.cli(&words("record a --out record.json")).exits(1).says("no ATTEMPT");
    register();
    log.cli(&words("record a --out record.json")).ok();
}

#[test]
fn only_a_sole_refusal_has_a_record() {
    let log = Forged::new();
    log.commit(START, log.pair("twice", START).into_iter().chain(log.pair("shared", START)));
    log.commit(
        START,
        [
            log.deny("again", "twice", START),
            log.sign(&with(attempt("shared", START), "issuer", BETA)),
            log.attempt("answered", START),
            log.sign(&with(deny("answer", "answered", START), "event-type", "GENERATE")),
            log.attempt("backwards", START),
            log.deny("early", "backwards", START - 1),
        ],
    );
    for (arguments, code, cause) in [
        ("nothing", 1, "no ATTEMPT"),
        ("twice", 1, "several outcomes"),
        ("answered", 1, "not refused"),
        ("backwards", 1, "FAILED"),
        ("shared", 2, "--issuer"),
        ("shared --issuer urn:beta", 3, "no outcome yet"),
    ] {
        log.cli(&format!("record {arguments} --out record.json")).exits(code).says(cause);
        assert!(!log.dir.path().join("record.json").exists());
    }
    // This log finds nothing by subject, as when another signer chose its own.
    log.cli("record shared --issuer urn:acme --out record.json").ok();
}

#[test]
fn every_part_of_a_record_is_checked() {
    let log = Forged::new();
    let old = log.commit(START, log.pair("a", START).into_iter().chain(log.pair("b", START)));
    let stranger = SigningKey::generate(Algorithm::EdDsa).unwrap();
    let head = log.commit(
        START,
        [
            log.sign(&with(deny("theirs", "a", START), "issuer", BETA)),
            event(&deny("forged", "b", START)).sign(&stranger).unwrap().to_bytes(),
        ],
    );
    log.cli("record a --out record.json").ok();
    for (key, code) in [(&log.key, 0), (&stranger, 1)] {
        let pinned = hex::encode(key.public_key().as_ed25519().unwrap());
        log.cli(&format!("verify record.json --pubkey {pinned}")).exits(code);
    }
    let (trust, record): (_, Value) =
        (log.trust(), serde_json::from_slice(&log.read("record.json")).unwrap());
    let replacing = |pointer: &str, bytes: &[u8]| {
        let mut changed = record.clone();
        *changed.pointer_mut(pointer).unwrap() = BASE64_STANDARD.encode(bytes).into();
        Record::parse(changed.to_string().as_bytes()).unwrap().verify(&trust)
    };
    for pointer in ["/head", "/attempt", "/outcome", "/policy/0"] {
        let bytes =
            BASE64_STANDARD.decode(record.pointer(pointer).unwrap().as_str().unwrap()).unwrap();
        assert_eq!(replacing(pointer, &bytes).outcome(), Outcome::Valid);
        for place in (0..bytes.len()).step_by(17) {
            let mut bytes = bytes.clone();
            bytes[place] ^= 1;
            assert_eq!(
                replacing(pointer, &bytes).outcome(),
                Outcome::Invalid,
                "{pointer}, byte {place}"
            );
        }
    }
    for (index, under, layer, cause) in [
        (2, &old, "outcome_receipt", "another head"),
        (3, &head, "refusal", "not an ATTEMPT and a DENY"),
        (4, &head, "refusal", "another attempt"),
        (5, &head, "refusal", "another attempt"),
        (6, &head, "outcome_signature", "does not verify"),
    ] {
        assert_fails(
            &replacing("/outcome", &log.book().proven(index, under).unwrap()),
            layer,
            cause,
        );
    }
}

#[test]
fn a_certificate_is_judged_as_of_its_entrys_registration() {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, "Root");
    let root = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
    params.not_after = (UNIX_EPOCH + Duration::from_secs(START + DAY)).into();
    let leaf = params.signed_by(&key, &root).unwrap().der().to_vec();
    let key = SigningKey::from_pem(key.serialize_pem().as_bytes()).unwrap();
    let sign = |claims: Value| {
        let header = HeaderBuilder::new()
            .algorithm(iana::Algorithm::ES384)
            .value(15, Cbor::Map(vec![(1.into(), ACME.into()), (2.into(), "s".into())]))
            .value(34, Cbor::Array(vec![(-16).into(), sha256(&leaf)[..].into()]));
        let chain = HeaderBuilder::new().value(33, leaf.clone().into()).build();
        let message = CoseSign1Builder::new().protected(header.build()).unprotected(chain);
        let message = message.payload(event(&claims).to_cbor());
        message
            .create_signature(&[], |bytes| key.sign(bytes).unwrap())
            .build()
            .to_tagged_vec()
            .unwrap()
    };
    let log = Forged::with_root(Some(root.der().to_vec()));
    log.commit(START, [sign(attempt("a", START))]);
    log.commit(START + 1, [sign(deny("d", "a", START))]);
    log.commit(START + 2 * DAY, []);
    for line in [
        "audit",
        "record a --out r.json",
        "verify r.json",
        "pack --out p.zip",
        "verify p.zip",
        "monitor --once",
    ] {
        log.cli(line).ok();
    }
    for name in ["heads.cbor", "chains.cbor"] {
        let without = Pack::open(log.read("p.zip")).edit_items(name, Vec::clear).relisted();
        assert_fails(&without.verify(&log.trust()), "range", "entry 1 had a valid certificate");
    }
    let mut record: Value = serde_json::from_slice(&log.read("r.json")).unwrap();
    record["earlier"][0]["path"][0] = BASE64_STANDARD.encode([0; 32]).into();
    let record = Record::parse(record.to_string().as_bytes()).unwrap();
    assert_fails(&record.verify(&log.trust()), "earlier_heads", "root");

    log.commit(START + 2 * DAY, [sign(attempt("expired", START))]);
    assert_eq!(
        findings(&log.cli("audit --json").exits(1).says("expired")),
        json!([["invalid_entry", [3]]])
    );
}
