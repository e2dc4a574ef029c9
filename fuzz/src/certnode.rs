//! RFC 8785, CertNode receipts, and heads and proofs in CertNode's JSON.

use std::sync::LazyLock;

use serde_json::{Value, json};
use tallylog_evidence::certnode::tree::{self, Given};
use tallylog_evidence::certnode::{self, Draft, Options, Receipt, canonicalize};
use tallylog_scrapi::{Signer, SigningKey};

use super::log::{ISSUER, LOG, OTHER_KEY, RECEIPT_KEY, p256};
use super::{is_valid, json, shown, vectors};

const CLAIMS: &str = r#"{"b": [1e21, 0.000001, -0.0], "é": "\ud834\udd1e", "10": null, "1": {}}"#;

static KEY: LazyLock<SigningKey> = LazyLock::new(|| p256(OTHER_KEY).randomized());
static RECEIPT: LazyLock<String> =
    LazyLock::new(|| mint(CLAIMS.as_bytes(), &p256(OTHER_KEY)).expect("plain claims"));

pub fn check(input: &[u8]) -> bool {
    if let Some(canonical) = shown(canonicalize(input)) {
        assert_eq!(canonicalize(canonical.as_bytes()).as_ref(), Ok(&canonical));
        assert!(is_same(&json(input).expect("JSON"), &json(canonical.as_bytes()).expect("JSON")));
    }
    if let Some(receipt) = shown(Receipt::parse(input)) {
        shown(receipt.ots_proof());
        shown(receipt.hash());
    }
    let mut options = Options::default();
    assert!(!is_valid(&certnode::verify(input, &options)), "it is valid without a key");
    options.keys = Some(vec![KEY.public_key().clone().into()]);
    let is_receipt = is_valid(&certnode::verify(input, &options));
    if is_receipt {
        let [found, own] = [input, RECEIPT.as_bytes()].map(|file| json(file).expect("JSON"));
        assert!(["id", "data", "hash"].iter().all(|name| is_same(&found[name], &own[name])));
    }
    let minted = mint(input, &KEY);
    if let Some(receipt) = &minted {
        let verdict = certnode::verify(receipt.as_bytes(), &options);
        assert!(is_valid(&verdict), "what was minted fails: {verdict:?}");
    }
    check_tree(input) || is_receipt || minted.is_some()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let sth = tree::sign_head(&LOG.head, &p256(RECEIPT_KEY)).expect("a key in memory");
    let inclusion = json!({
        "leaf_index": 3, "tree_size": LOG.size(), "sth": sth,
        "entry_digest": hex::encode(LOG.entries[3].digest()),
        "audit_path": Vec::from_iter(LOG.inclusion(3).iter().map(hex::encode)),
    });
    let same =
        json!({ "first_size": LOG.size(), "second_size": LOG.size(), "proof": [], "sth": sth });
    let own =
        [RECEIPT.clone(), CLAIMS.into(), sth.to_string(), inclusion.to_string(), same.to_string()];
    [own.map(Vec::from).into(), vectors("jcs/input", ".json")].concat()
}

fn mint(claims: &[u8], key: &SigningKey) -> Option<String> {
    let mut draft = Draft::new(ISSUER, "2026-01-29T14:03:45Z".parse().expect("a time"));
    draft.id = "receipt-1".into();
    shown(draft.claims(claims))?;
    Some(shown(draft.mint(key))?.to_json())
}

fn check_tree(input: &[u8]) -> bool {
    let (mut given, file) = (Given::default(), json(input).unwrap_or_default());
    given.trust = Some(LOG.trust.clone());
    let [head, inclusion, consistency] =
        [tree::verify_head, tree::verify_inclusion, tree::verify_consistency]
            .map(|verify| is_valid(&verify(input, &given)));
    let is_hash = |name: &str, hash: &[u8]| {
        file[name].as_str().is_some_and(|text| text.eq_ignore_ascii_case(&hex::encode(hash)))
    };
    assert!(!(head || inclusion) || file["tree_size"] == LOG.size());
    assert!(!head || is_hash("root_hash", &LOG.head.claims().root));
    assert!(!consistency || file["second_size"] == LOG.size());
    if inclusion {
        let index = file["leaf_index"].as_u64().expect("an index");
        assert!(is_hash("entry_digest", LOG.entries[index as usize].digest()));
    }
    head || inclusion || consistency
}

/// Equality as JavaScript sees JSON, with every number a double.
fn is_same(one: &Value, other: &Value) -> bool {
    match (one, other) {
        (Value::Number(one), Value::Number(other)) => one.as_f64() == other.as_f64(),
        (Value::Array(one), Value::Array(other)) => {
            one.len() == other.len() && one.iter().zip(other).all(|(a, b)| is_same(a, b))
        }
        (Value::Object(one), Value::Object(other)) => {
            one.len() == other.len()
                && one.iter().all(|(name, a)| other.get(name).is_some_and(|b| is_same(a, b)))
        }
        _ => one == other,
    }
}
