//! Trust files, key sets, and keys in PEM and DER. What is read is written and read back the same.

use serde_json::json;
use tallylog_scrapi::c2sp::PinnedLog;
use tallylog_scrapi::{Algorithm, Jwk, PublicKey, Signer, SigningKey, Trust, cbor};

use super::log::{LOG, OTHER_KEY, ed25519, p256};
use super::{shown, vectors};

pub fn check(input: &[u8]) -> bool {
    let mut keys = Vec::from_iter(shown(PublicKey::from_pem(input)));
    keys.extend(shown(PublicKey::from_der(input)));
    keys.extend(shown(PublicKey::from_ed25519(input)));
    if let Some(set) = shown(Jwk::parse_set(input)) {
        let written = json!({ "keys": set }).to_string();
        assert_eq!(Jwk::parse_set(written.as_bytes()).as_ref(), Ok(&set));
        keys.extend(set.into_iter().map(|jwk| jwk.key));
    }
    if let Some(secret) = shown(SigningKey::from_pem(input)) {
        let (key, signature) = (secret.public_key(), secret.sign(b"it").expect("a key in memory"));
        assert!(key.verifies(key.algorithm(), b"it", &signature), "its halves do not match");
        keys.push(key.clone());
    }
    for key in &keys {
        assert_eq!(PublicKey::from_pem(key.to_pem().as_bytes()).as_ref(), Ok(key));
        cbor::decode(&key.to_cose_key(), "it").expect("our own CBOR");
        assert!(!key.verifies(key.algorithm(), b"it", &[0; 64]), "anyone can sign for this key");
    }
    shown(PinnedLog::parse(input));
    let trust = shown(Trust::parse(input));
    if let Some(trust) = &trust {
        assert_eq!(Trust::parse(trust.to_json().as_bytes()).as_ref(), Ok(trust));
        shown(trust.verify_head(LOG.head.clone()));
    }
    trust.is_some() || !keys.is_empty()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let made = [Algorithm::Es384, Algorithm::Es512, Algorithm::Ps256].map(SigningKey::generate);
    let secrets = made.into_iter().flatten().chain([p256(OTHER_KEY), ed25519(OTHER_KEY)]);
    let mut seeds =
        vec![LOG.policy.trust().to_json(), LOG.policy.log_keys().checkpoint_key().into()];
    for secret in secrets {
        let key = secret.public_key();
        seeds.extend([secret.to_pem().expect("a key in memory"), key.to_pem()]);
        seeds.push(Trust::from(key.clone()).to_json());
        seeds.push(json!({ "keys": [Jwk::from(key.clone())], "revoked": [key.kid()] }).to_string());
    }
    let der = seeds.iter().filter_map(|seed| super::certificates::der(seed.as_bytes())).collect();
    [der, seeds.into_iter().map(Vec::from).collect(), vectors("scitt-cose", ".pub")].concat()
}
