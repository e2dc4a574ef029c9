use std::sync::LazyLock;

use base64::prelude::*;
use proptest::prelude::*;
use serde_json::{Value, json};
use tallylog_evidence::certnode::{Draft, Options, canonicalize, verify, verify_registered};
use tallylog_evidence::{Outcome::*, Payload, Status, Verdict};
use tallylog_scrapi::{Algorithm, Issuer, Jwk, Signer, SigningKey, sha256};

use crate::*;

static KEY: LazyLock<SigningKey> = LazyLock::new(new_key);

pub fn new_key() -> SigningKey {
    SigningKey::generate(Algorithm::Es256).expect("a key").randomized()
}

fn jwk(key: &SigningKey, kid: &str, status: &str) -> Value {
    edited(&json!(Jwk::from(key.public_key().clone())), |jwk| {
        jwk["kid"] = kid.into();
        jwk["status"] = status.into();
    })
}

fn with_jwks(set: Value) -> Options {
    let mut options = Options::default();
    options.keys = Some(Jwk::parse_set(&bytes(&set)).expect("a key set"));
    options.id = Some("r-1".into());
    options
}

pub fn options() -> Options {
    with_jwks(jwk(&KEY, "k1", "active"))
}

pub fn minted(id: &str, claims: Value) -> Value {
    let mut draft = Draft::new("certnode", jiff::Timestamp::UNIX_EPOCH);
    (draft.id, draft.kid) = (id.into(), Some("k1".into()));
    draft.claims(&bytes(&claims)).expect("claims");
    serde_json::from_str(&draft.mint(&*KEY).expect("a receipt").to_json()).expect("JSON")
}

/// A receipt for exactly this `data`, made without the minter. `edit` gets the JWS header and claims.
pub fn resigned(data: Value, edit: impl FnOnce(&mut Value, &mut Value)) -> Value {
    let mut header = json!({"alg": "ES256", "kid": "k1"});
    let mut claims = edited(&data, |c| {
        (c["iss"], c["sub"], c["iat"]) = ("certnode".into(), "r-1".into(), 1.into())
    });
    edit(&mut header, &mut claims);
    let signed = [header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(bytes(&part))).join(".");
    let signature =
        BASE64_URL_SAFE_NO_PAD.encode(KEY.sign(signed.as_bytes()).expect("a signature"));
    rehashed(json!({"id": "r-1", "data": data, "signature": format!("{signed}.{signature}")}))
}

fn rehashed(mut receipt: Value) -> Value {
    let canonical = canonicalize(&bytes(&receipt["data"])).expect("JSON");
    receipt["hash"] = hex::encode(sha256(canonical.as_bytes())).into();
    receipt
}

pub fn reasons(verdict: &Verdict) -> Vec<&str> {
    verdict.facts()["reasons"].as_array().into_iter().flatten().filter_map(Value::as_str).collect()
}

fn v1() -> Value {
    json!({"amount": 42, "schema_version": "cn.receipt.v1"})
}

#[track_caller]
fn expect(
    receipt: &Value,
    options: &Options,
    outcome: tallylog_evidence::Outcome,
    tier: &str,
    why: &[&str],
) {
    let verdict = verify(&bytes(receipt), options);
    let found = (verdict.outcome(), verdict.facts()["tier"].as_str(), reasons(&verdict));
    assert_eq!(found, (outcome, Some(tier), why.to_vec()));
}

#[track_caller]
fn rejected(receipt: &Value, options: &Options, why: &[&str]) {
    expect(receipt, options, Invalid, "unverified", why);
}

#[test]
fn canonical_forms_are_those_of_rfc_8785() {
    let text = canonicalize(b"[-0, 1e21, 1e20, 1e-7, 2.50, 9007199254740993]").unwrap();
    assert_eq!(text, "[0,1e+21,100000000000000000000,1e-7,2.5,9007199254740992]");
    assert!(canonicalize(b"[1e400]").is_err());
    let Some(folder) = vectors("jcs") else { return };
    for name in ["arrays", "french", "structures", "unicode", "values", "weird"] {
        let text = canonicalize(&read(&folder, &format!("input/{name}.json"))).unwrap();
        assert_eq!(text.as_bytes(), read(&folder, &format!("output/{name}.json")), "{name}");
    }
}

#[test]
fn each_tier_is_earned() {
    let (options, receipt) = (options(), minted("r-1", json!({"amount": 42})));
    expect(&receipt, &options, Valid, "canonical_content_bound", &[]);
    let waiting = edited(&receipt, |r| r["bitcoin_anchor"] = json!({"ots_proof": ""}));
    expect(&waiting, &options, Valid, "canonical_content_bound", &[]);
    let stripped = edited(&receipt, |r| remove(r, "signature"));
    expect(&stripped, &options, Inconclusive, "legacy_content_integrity_only", &["no_signature"]);
    rejected(
        &edited(&stripped, |r| r["data"]["amount"] = 1.into()),
        &options,
        &["no_signature", "hash_mismatch"],
    );
    let mut keyless = options.clone();
    keyless.keys = None;
    expect(&receipt, &keyless, Inconclusive, "unverified", &["no_jwks"]);

    let legacy = resigned(json!({"b": 1, "10": 2, "a": 3, "9": 4}), |_, _| ());
    expect(&legacy, &options, Valid, "signature_bound", &[]);
    let stringify = |text: &str| Value::from(hex::encode(sha256(text.as_bytes())));
    let legacy = edited(&legacy, |r| r["hash"] = stringify(r#"{"9":4,"10":2,"b":1,"a":3}"#));
    expect(&legacy, &options, Valid, "signature_bound", &[]);
    let apart = resigned(json!({"a": 1}), |_, claims| remove(claims, "a"));
    expect(&apart, &options, Valid, "signature_bound", &["payload_unbound"]);
    let strict = edited(&receipt, |r| r["hash"] = stringify(&r["data"].to_string()));
    rejected(&strict, &options, &["hash_mismatch"]);
}

#[test]
fn the_algorithm_and_the_key_are_never_the_receipts_choice() {
    for alg in ["none", "HS256", "ES384", "es256"] {
        let receipt = resigned(v1(), |header, _| *header = json!({"alg": alg, "kid": "nobody"}));
        rejected(&receipt, &options(), &[&format!("unexpected_alg:{alg}")]);
    }
    rejected(&resigned(v1(), |h, _| remove(h, "alg")), &options(), &["unexpected_alg:missing"]);
    rejected(&resigned(v1(), |h, _| h["kid"] = "k2".into()), &options(), &["unknown_kid"]);
    rejected(&resigned(v1(), |h, _| h["crit"] = json!(["b64"])), &options(), &["malformed_jws"]);
    let carrying = resigned(v1(), |header, _| header["jwk"] = jwk(&KEY, "k1", "active"));
    rejected(&carrying, &with_jwks(jwk(&new_key(), "k1", "active")), &["signature_invalid"]);
    let mut strict = options();
    strict.issuers = vec!["someone".into()];
    rejected(&carrying, &strict, &["issuer_mismatch"]);
    let mut keyless = strict.clone();
    keyless.keys = None;
    rejected(&carrying, &keyless, &["issuer_mismatch"]);
    strict.issuers.push("certnode".into());
    expect(&carrying, &strict, Valid, "canonical_content_bound", &[]);
}

#[test]
fn revocation_fails_closed() {
    let (named, nameless) = (resigned(v1(), |_, _| ()), resigned(v1(), |h, _| remove(h, "kid")));
    let (active, revoked) = (jwk(&KEY, "k1", "active"), jwk(&KEY, "k1", "revoked"));
    for set in [
        json!({"keys": [revoked]}),
        json!({"keys": [active], "revoked": ["k1"]}),
        json!({"keys": [active], "revoked": [{"kid": "k1"}]}),
    ] {
        rejected(&named, &with_jwks(set.clone()), &["revoked_kid"]);
        rejected(&nameless, &with_jwks(set), &["revoked_kid"]);
    }
    rejected(
        &named,
        &with_jwks(json!({"keys": [active, jwk(&KEY, "old", "revoked")]})),
        &["revoked_kid"],
    );
    expect(&nameless, &options(), Valid, "canonical_content_bound", &[]);
    let two = with_jwks(json!({"keys": [active, jwk(&new_key(), "k2", "active")]}));
    rejected(&nameless, &two, &["unknown_kid"]);
}

#[test]
fn a_signature_does_not_move_to_another_receipt() {
    let (mut options, other) = (options(), minted("r-2", json!({})));
    rejected(&other, &options, &["subject_mismatch"]);
    for unbound in [
        resigned(v1(), |_, c| c["sub"] = "unknown".into()),
        resigned(v1(), |_, c| remove(c, "sub")),
    ] {
        expect(&unbound, &options, Inconclusive, "unverified", &["subject_unbound"]);
    }
    options.id = None;
    let warning = ["subject_present_but_unchecked"];
    expect(&other, &options, Valid, "canonical_content_bound", &warning);
    expect(&edited(&other, |r| remove(r, "id")), &options, Inconclusive, "unverified", &warning);
    rejected(&edited(&other, |r| r["id"] = "r-1".into()), &options, &["subject_mismatch"]);
}

#[test]
fn forged_data_with_its_own_hash_is_not_what_was_signed() {
    let receipt = minted("r-1", json!({"amount": 42}));
    let edits: [fn(&mut Value); 5] = [
        |data| data["amount"] = 1.into(),
        |data| data["sub"] = "smuggled".into(),
        |data| remove(data, "schema_version"),
        |data| remove(data, "canon"),
        |data| *data = json!({"other": true}),
    ];
    for edit in edits {
        rejected(
            &rehashed(edited(&receipt, |r| edit(&mut r["data"]))),
            &options(),
            &["payload_mismatch"],
        );
    }
    let legacy = edited(&resigned(json!({"a": 1}), |_, _| ()), |r| r["data"]["a"] = 2.into());
    rejected(&rehashed(legacy), &options(), &["payload_mismatch"]);
    for (name, value) in [("schema_version", "cn.receipt.v2"), ("hash_alg", "BLAKE3-256")] {
        let future = resigned(edited(&v1(), |data| data[name] = value.into()), |_, _| ());
        rejected(&future, &options(), &["unknown_schema_version"]);
    }
}

#[test]
fn original_content_is_checked_against_the_signed_hash_alone() {
    let (hash, other) = (hex::encode(sha256(b"pdf")), hex::encode(sha256(b"other")));
    let mut options = options();
    options.content_hash = Some(sha256(b"pdf"));
    let with = |members: &[(&str, &str)]| {
        resigned(
            edited(&v1(), |data| members.iter().for_each(|(n, v)| data[n] = (*v).into())),
            |_, _| (),
        )
    };
    expect(&with(&[("content_hash", &hash)]), &options, Valid, "canonical_content_bound", &[]);
    expect(&with(&[("contentHash", &hash)]), &options, Valid, "canonical_content_bound", &[]);
    rejected(&with(&[("content_hash", &other)]), &options, &["content_mismatch"]);
    rejected(
        &with(&[("content_hash", &hash), ("contentHash", &other)]),
        &options,
        &["content_hash_conflict"],
    );
    let beside = edited(&with(&[]), |r| r["metadata"] = json!({"content_hash": hash}));
    rejected(&beside, &options, &["content_hash_missing"]);
}

#[test]
fn the_internal_seal_counts_for_nothing() {
    let sealed =
        json!({"id": "r-1", "data": {}, "hash": "00", "certnode_timestamp": {"hmac": "00"}});
    let verdict = verify(&bytes(&sealed), &options());
    assert_layer(&verdict, "internal_seal", Status::NotChecked, "issuer-attested, not independent");
    assert_eq!(verdict.outcome(), Invalid);
}

#[test]
fn only_an_authentic_receipt_is_admitted() {
    let mut issuer = Issuer::default();
    let admit = |receipt: &Value, issuer: &Issuer| {
        let file = bytes(receipt);
        Payload::parse(&file)?.check_for(&file, "urn:a", issuer)
    };
    let receipt = minted("r-1", json!({}));
    assert!(admit(&receipt, &issuer).unwrap_err().to_string().contains("signature: unknown_kid"));
    issuer.keys = options().keys.unwrap();
    assert_eq!(admit(&receipt, &issuer), Ok(()));
    let stripped = edited(&receipt, |r| remove(r, "signature"));
    assert!(admit(&stripped, &issuer).unwrap_err().to_string().contains("signature: no_signature"));
    let unbound = resigned(v1(), |_, claims| claims["sub"] = "unknown".into());
    assert!(admit(&unbound, &issuer).unwrap_err().to_string().contains("subject: subject_unbound"));
    let keyless = verify_registered(&bytes(&receipt), None);
    assert_eq!((keyless.outcome(), &keyless.facts()["tier"]), (Valid, &json!("unverified")));
}

#[test]
fn minting_refuses_what_it_would_have_to_change() {
    for (claims, words) in [
        (r#"{"sub": "x"}"#, "the JWS uses"),
        (r#"{"n": [9007199254740993]}"#, "would round"),
        (r#"{"a": 1, "a": 2}"#, "duplicate key"),
        (r#"{"content_hash": "sha256:00"}"#, "no prefix"),
        (r#"{"canon": "other"}"#, "two values"),
    ] {
        let mut draft = Draft::new("certnode", jiff::Timestamp::UNIX_EPOCH);
        let error = draft.claims(claims.as_bytes()).and_then(|()| draft.mint(&*KEY)).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn whatever_is_minted_verifies(name in "x.{0,8}", text in "(?s).{0,20}", number in any::<f64>()) {
        let receipt = minted("r-1", json!({name: [text, number]}));
        expect(&receipt, &options(), Valid, "canonical_content_bound", &[]);
    }
}
