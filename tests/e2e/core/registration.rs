use std::collections::BTreeSet;

use aws_lc_rs::signature::{RSA_PSS_SHA384, RSA_PSS_SHA512, RsaKeyPair};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ciborium::Value;
use tallylog_scrapi::media_type::{
    COSE, JSON, POLICY, PROBLEM_CBOR, PROBLEM_JSON, RECEIPT, STATEMENT,
};
use tallylog_scrapi::{Algorithm, Receipt, SigningKey, Statement, sha256};

use super::cose::{Sign1, claims};
use crate::support::{Log, Reply, TRIAL, attempt, block_on, pair};

/// Posts the bytes, verifies the receipt for them, and gives the index.
#[track_caller]
fn register(log: &Log, bytes: &[u8]) -> u64 {
    let reply = log.post("/entries", COSE, bytes).is(201);
    let receipt = Receipt::parse(&reply.body).unwrap();
    let index =
        log.trust().verify_inclusion(&Statement::parse(bytes).unwrap(), &receipt).unwrap().index;
    assert_eq!(reply.header("location"), format!("{}/entries/1.{index}", log.url));
    index
}

#[test]
fn every_algorithm_registers_under_each_of_its_identifiers() {
    let log = Log::start();
    let mut indexes = BTreeSet::new();
    let ids = [
        (Algorithm::Es256, [-7, -9]),
        (Algorithm::Es384, [-35, -51]),
        (Algorithm::Es512, [-36, -52]),
        (Algorithm::EdDsa, [-8, -19]),
    ];
    for (algorithm, ids) in ids {
        let (key, _) = log.add_issuer("urn:example:any", algorithm);
        indexes.extend(ids.map(|id| register(&log, &Sign1::new(id, "urn:example:any").sign(&key))));
        log.post("/entries", COSE, Sign1::new(-37, "urn:example:any").sign(&key))
            .refuses(400, "PS256 signature");
    }
    let (key, _) = log.add_issuer("urn:example:rsa", Algorithm::Ps256);
    indexes.insert(register(&log, &Sign1::new(-37, "urn:example:rsa").sign(&key)));
    let der: String = key.to_pem().unwrap().lines().filter(|line| !line.starts_with('-')).collect();
    let pair = RsaKeyPair::from_pkcs8(&BASE64_STANDARD.decode(der).unwrap()).unwrap();
    for (id, padding) in [(-38, &RSA_PSS_SHA384), (-39, &RSA_PSS_SHA512)] {
        let statement = Sign1::new(id, "urn:example:rsa").sign_with(|message| {
            let mut signature = vec![0; pair.public_modulus_len()];
            pair.sign(padding, &aws_lc_rs::rand::SystemRandom::new(), message, &mut signature)
                .unwrap();
            signature
        });
        indexes.insert(register(&log, &statement));
    }
    assert_eq!(indexes.len(), 11);
}

#[test]
fn real_world_headers_register_untouched() {
    let log = Log::start();
    let plain = Sign1::new(-7, TRIAL);
    let claim = |label: Value, value: Value| {
        plain.clone().with(15, [claims(TRIAL), vec![(label, value)]].concat())
    };
    for (index, shape) in (1..).zip([
        claim("svn".into(), 3.into()),
        claim(6.into(), 1_700_000_000.into()),
        claim(6.into(), Value::Tag(1, Box::new(1_700_000_000.into()))),
        plain.clone().with(3, 50),
        plain.clone().with(2, vec![Value::from(15)]),
        plain.clone().and("their.header", vec![Value::Null]),
        plain
            .clone()
            .with(258, -16)
            .with(259, "application/spdx+json")
            .with(260, "a place")
            .holding(&[7; 32][..]),
        plain.clone().holding(&b""[..]),
        plain.clone().holding(vec![0xa5u8; 1_000_000]),
    ]) {
        let bytes = shape.sign(&log.trial_key());
        assert_eq!(register(&log, &bytes), index);
        assert_eq!(block_on(log.client().unverified_statements(index, 1)).unwrap(), [bytes]);
    }
}

#[test]
fn the_same_statement_in_any_envelope_is_one_entry() {
    let mut log = Log::start();
    let (plain, key) = (Sign1::new(-7, TRIAL), log.trial_key());
    let logged = plain.sign(&key);
    let envelopes = [
        plain.clone().beside(394, vec![Value::Bytes(b"another log's receipt".to_vec())]).sign(&key),
        logged[1..].to_vec(),
        [&[0xd8, 18, 0x98, 4, 0x59, 0], &logged[3..]].concat(),
        [&[0xd2, 0x9f], &logged[2..], &[0xff]].concat(),
        logged.clone(),
    ];
    for envelope in &envelopes {
        assert_eq!(register(&log, envelope), 1);
    }
    log.get(&format!("/entries/{}", hex::encode(sha256(&logged)))).is(200);
    log.register(&log.change_issuer(TRIAL, None));
    log.restart();
    assert_eq!(
        register(&log, &logged),
        1,
        "a retry finds its entry even after its issuer has gone"
    );
    assert_eq!(log.size(), 3);
}

#[test]
fn a_statement_signed_again_is_a_new_entry() {
    let log = Log::start();
    let (key, event) = (log.trial_key().randomized(), attempt(TRIAL));
    assert_eq!([(); 2].map(|()| register(&log, event.sign(&key).unwrap().logged())), [1, 2]);
}

#[test]
fn a_bad_statement_gets_its_cause_and_changes_nothing() {
    let log = Log::start();
    let (plain, key) = (Sign1::new(-7, TRIAL), log.trial_key());
    let but = |change: &dyn Fn(Sign1) -> Sign1| change(plain.clone()).sign(&key);
    let good = plain.sign(&key);
    let future = attempt(TRIAL).deny().claim("timestamp", "2200-01-01T00:00:00Z").build().unwrap();
    for (bytes, cause) in [
        (vec![], "is empty"),
        (b"{\"a\": 1}".to_vec(), "looks like JSON"),
        (good[..good.len() - 1].to_vec(), "not whole CBOR"),
        ([&good[..], &[0]].concat(), "trailing byte"),
        ([&[0xd1], &good[1..]].concat(), "tag 17"),
        (vec![0x81; 5000], "nests deeper"),
        (but(&|s| s.holding(Value::Null)), "Payload Missing"),
        (but(&|s| s.holding("text")), "payload of the statement is no byte string"),
        (but(&|s| s.without(1)), "Bad Signature Algorithm"),
        (but(&|s| s.with(1, 5)), "alg 5"),
        (but(&|s| s.without(4)), "needs a kid"),
        (but(&|s| s.without(4).beside(4, &b"unprotected"[..])), "needs a kid"),
        (but(&|s| s.with(4, "text")), "kid (4) must be a byte string"),
        (but(&|s| s.without(15)), "iss (1)"),
        (but(&|s| s.with(15, claims(TRIAL)[..1].to_vec())), "sub (2)"),
        (but(&|s| s.with(15, [claims(TRIAL), claims("urn:other")].concat())), "duplicate label 1"),
        (but(&|s| s.and(1, -7)), "duplicate label 1"),
        (but(&|s| s.beside(1, -7)), "protected and unprotected"),
        (but(&|s| s.with(99, 1).with(2, vec![Value::from(99)])), "crit (2) names header 99"),
        (
            but(&|s| s.with(15, claims("urn:\u{1b}[2Jstranger"))),
            "\"urn:\\u{1b}[2Jstranger\" is not in the log's policy",
        ),
        (plain.sign(&SigningKey::generate(Algorithm::Es256).unwrap()), "does not verify"),
        (plain.sign_with(|_| vec![0; 64]), "does not verify"),
        (but(&|s| s.with(3, POLICY)), "operator key"),
        (but(&|s| s.holding(&br#"{"event-type": "DENY"}"#[..])), "\"event-id\" is missing"),
        (but(&|s| s.holding(attempt("urn:other").to_cbor())), "claim \"issuer\""),
        (future.sign(&key).unwrap().to_bytes(), "five minutes"),
    ] {
        let reply = log.post("/entries", COSE, bytes).refuses(400, cause);
        assert_eq!(reply.header("content-type"), PROBLEM_CBOR);
        let serde_cbor::Value::Map(members) = serde_cbor::from_slice(&reply.body).unwrap() else {
            panic!()
        };
        assert_eq!(members.into_keys().collect::<Vec<_>>(), [(-1).into(), (-2).into()]);
    }
    log.post("/entries", "text/plain", good.clone()).refuses(415, "application/cose");
    Reply::to(log.posting("/entries", COSE, good).header("content-encoding", "gzip"))
        .refuses(415, "gzip");
    log.post("/entries", COSE, vec![0; (1 << 20) + 1]).refuses(413, "1048576 bytes");
    assert_eq!(log.size(), 1);
}

#[test]
fn answers_come_in_the_type_that_was_asked_for() {
    let log = Log::start();
    let [statement, _] = pair(TRIAL, &log.trial_key());
    let post = |accept, body: &[u8]| {
        Reply::to(log.posting("/entries", STATEMENT, body).header("accept", accept))
    };
    for (accept, answer) in [("*/*", COSE), (RECEIPT, RECEIPT), (JSON, JSON)] {
        assert_eq!(post(accept, statement.logged()).is(201).header("content-type"), answer);
    }
    let refused = post(JSON, b"\x01").is(400);
    assert_eq!(
        (refused.header("content-type"), &refused.json()["status"]),
        (PROBLEM_JSON, &400.into())
    );
    log.get("/nothing").refuses(404, "no route");
    assert_eq!(log.get("/entries").refuses(405, "GET").header("allow"), "POST");
}

#[test]
fn clients_at_once_get_each_place_once() {
    let log = Log::start();
    let statements: Vec<_> =
        (0..50).flat_map(|_| pair(TRIAL, &log.trial_key().randomized())).collect();
    let client = log.client();
    let entries = block_on(async {
        let mut tasks = tokio::task::JoinSet::new();
        for statement in statements.iter().chain(&statements) {
            let (client, statement) = (client.clone(), statement.clone());
            tasks.spawn(async move { client.register(&statement).await.unwrap() });
        }
        tasks.join_all().await
    });
    let places: BTreeSet<_> =
        entries.iter().map(|entry| (entry.inclusion.index, *entry.statement.digest())).collect();
    assert!(places.iter().map(|(index, _)| *index).eq(1..=100));
    let newest = block_on(client.head()).unwrap();
    for (size, root) in entries
        .iter()
        .map(|entry| (entry.inclusion.size, entry.inclusion.root))
        .collect::<BTreeSet<_>>()
    {
        block_on(client.prove_extends(&newest, size, &root)).unwrap();
    }
}
