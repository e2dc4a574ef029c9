use tallylog_scrapi::{Algorithm, Jwk, KeyStatus, PublicKey, Signer, SigningKey, Trust};

use crate::fails;
use crate::log::{Log, key, listing, statement};

#[test]
fn each_kind_of_key_survives_pem_and_jwk_and_verifies_only_its_own() {
    for algorithm in
        [Algorithm::Es256, Algorithm::Es384, Algorithm::Es512, Algorithm::EdDsa, Algorithm::Ps256]
    {
        let made = key(algorithm);
        let pasted =
            format!("\u{feff}a comment\r\n{}", made.to_pem().unwrap().replace('\n', " \r\n  "));
        let signature = SigningKey::from_pem(pasted.as_bytes()).unwrap().sign(b"message").unwrap();
        let public = PublicKey::from_pem(made.public_key().to_pem().as_bytes()).unwrap();
        let jwk = serde_json::to_vec(&Jwk::from(public.clone())).unwrap();
        assert_eq!(&Jwk::parse_set(&jwk).unwrap()[0].key, made.public_key());
        assert!(public.verifies(algorithm, b"message", &signature));
        assert!(!public.verifies(algorithm, b"massage", &signature));
        assert!(!public.verifies(Algorithm::Ps512, b"message", &signature));
    }
}

#[test]
fn the_same_message_gets_the_same_signature() {
    for algorithm in [Algorithm::Es256, Algorithm::EdDsa] {
        let key = SigningKey::generate(algorithm).unwrap();
        assert_eq!(key.sign(b"message"), key.sign(b"message"));
    }
}

/// The example key and thumbprint of RFC 9679 section 6.
#[test]
fn a_kid_is_the_cose_key_thumbprint() {
    let jwk = br#"{"kty": "EC", "crv": "P-256", "x": "Ze2loSV3wrroKUN_4zhwGhCqo3Xhu1td4QjeQ5wIVR0",
                   "y": "HlLtdXARY_f55A3fnzQbPcm6hgr34Mp8p-nuzQCE0Zw"}"#;
    assert_eq!(Jwk::parse_set(jwk).unwrap()[0].kid, "SWvYr63zB-WwjGSwQhv53AFSijRKQ72oj63RZp2iU-w");
}

#[test]
fn a_key_sets_revoked_list_counts() {
    let jwk = Jwk::from(key(Algorithm::EdDsa).public_key().clone());
    let set = |revoked| {
        Jwk::parse_set(
            serde_json::json!({ "keys": [jwk], "revoked": revoked }).to_string().as_bytes(),
        )
    };
    assert_eq!(set(serde_json::json!([jwk.kid])).unwrap()[0].status, KeyStatus::Revoked);
    assert_eq!(set(serde_json::json!([{ "kid": jwk.kid }])).unwrap()[0].status, KeyStatus::Revoked);
    fails(set(serde_json::json!(jwk.kid)), "must be a list");
}

#[test]
fn a_wrong_key_file_says_what_it_is() {
    let made = key(Algorithm::Es256);
    let private = made.to_pem().unwrap();
    fails(SigningKey::from_pem(made.public_key().to_pem().as_bytes()), "PUBLIC KEY");
    fails(SigningKey::from_pem(private.repeat(2).as_bytes()), "has 2");
    fails(
        SigningKey::from_pem(private.replace("PRIVATE", "ENCRYPTED PRIVATE").as_bytes()),
        "encrypted",
    );
    fails(SigningKey::from_pem(&private.as_bytes()[..100]), "PEM");
    let zero = "A".repeat(43);
    let off_curve = format!(r#"{{"kty": "EC", "crv": "P-256", "x": "{zero}", "y": "{zero}"}}"#);
    fails(Jwk::parse_set(off_curve.as_bytes()), "not a valid key");
}

#[test]
fn a_cose_key_set_pins_a_logs_receipt_keys() {
    let mut log = Log::new();
    log.add(2);
    let verify = |keys: &[Vec<u8>]| {
        let set = [vec![0x80 + keys.len() as u8], keys.concat()].concat();
        Trust::parse(&set)?.verify_inclusion(&log.entries[1], &log.receipt(1))
    };
    let own = log.receipt.public_key().to_cose_key();
    let symmetric = vec![0xa1, 1, 4];
    assert_eq!(verify(&[symmetric.clone(), own.clone()]).unwrap().index, 1);
    for algorithm in [Algorithm::Es256, Algorithm::Es512, Algorithm::EdDsa, Algorithm::Ps256] {
        let other = key(algorithm).public_key().clone();
        assert_eq!(Trust::parse(&other.to_cose_key()), Ok(other.clone().into()));
        fails(verify(&[other.to_cose_key()]), "does not verify");
    }
    fails(verify(&[]), "no key");
    fails(verify(&[symmetric]), "no key");
    fails(verify(&[own, vec![0xa2, 1, 2, 0x20, 1]]), "x (-2) is missing");
}

#[test]
fn an_algorithm_that_does_not_fit_the_issuers_key_is_named_as_the_cause() {
    let mut log = Log::new();
    log.change(listing(Some(&key(Algorithm::Es256)), None));
    let signed = statement(&key(Algorithm::Es512), "payload");
    fails(log.policy.authorize(&signed, log.size(), 0), "type P-521, and there is only P-256");
}
