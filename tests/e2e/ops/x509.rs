//! Issuers under X.509 roots, from `issuer add` to the audit.

use std::fs;
use std::time::{Duration, SystemTime};

use ciborium::Value;
use coset::{CoseSign1Builder, HeaderBuilder, TaggedCborSerializable, iana};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tallylog_scrapi::{Signer, SigningKey, Statement, sha256};

use super::{COSE, invalid_entries};
use crate::support::{Log, attempt, vectors, wait_for};

const ACME: &str = "urn:acme:chat";

pub fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

pub fn authority() -> CertifiedIssuer<'static, KeyPair> {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "Test Root");
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(params, new_key()).unwrap()
}

/// An event under a new certificate, which is protected itself or by its x5t.
fn signed(root: &CertifiedIssuer<'_, KeyPair>, until: SystemTime, by_x5t: bool) -> Vec<u8> {
    let (mut params, key) = (CertificateParams::default(), new_key());
    params.not_after = until.into();
    let certificate = params.signed_by(&key, root).unwrap().der().to_vec();
    let claims = Value::Map(vec![(1.into(), ACME.into()), (2.into(), "subject".into())]);
    let protected = HeaderBuilder::new().algorithm(iana::Algorithm::ES256).value(15, claims);
    let x5t = Value::Array(vec![(-16).into(), sha256(&certificate).to_vec().into()]);
    let (protected, unprotected) = match by_x5t {
        true => (protected.value(34, x5t), HeaderBuilder::new().value(33, certificate.into())),
        false => (protected.value(33, certificate.into()), HeaderBuilder::new()),
    };
    let key = SigningKey::from_pem(key.serialize_pem().as_bytes()).unwrap();
    let sign1 =
        CoseSign1Builder::new().protected(protected.build()).unprotected(unprotected.build());
    let sign1 = sign1
        .payload(attempt(ACME).to_cbor())
        .create_signature(&[], |message| key.sign(message).unwrap());
    sign1.build().to_tagged_vec().unwrap()
}

#[test]
fn an_audit_repeats_the_check_as_of_registration() {
    let mut log = Log::start();
    let root = authority();
    log.write("root.pem", root.pem());
    log.cli(&["issuer", "add", ACME, "--x509-root", "root.pem"]).ok().says("Any certificate");
    let tomorrow = SystemTime::now() + Duration::from_secs(86_400);
    log.post("/entries", COSE, signed(&authority(), tomorrow, false)).refuses(400, "no valid path");
    log.post("/entries", COSE, signed(&root, tomorrow, false)).is(201);
    let by_x5t = signed(&root, tomorrow, true);
    let without_chain = Statement::parse(&by_x5t).unwrap().logged().to_vec();
    log.post("/entries", COSE, without_chain).refuses(400, "no x5chain");
    log.post("/entries", COSE, by_x5t).is(201);

    let until = wait_for("a registration within its certificate's life", || {
        let until = SystemTime::now() + Duration::from_secs(1);
        (log.post("/entries", COSE, signed(&root, until, true)).status == 201).then_some(until)
    });
    wait_for("the certificate to expire", || {
        until.elapsed().ok().filter(|past| past.as_secs() >= 1)
    });
    log.post("/entries", COSE, signed(&root, until, true)).refuses(400, "expired");

    let id = hex::encode(&sha256(root.der())[..8]);
    log.cli(&["issuer", "retire", ACME, &id]).ok();
    log.post("/entries", COSE, signed(&root, tomorrow, false)).refuses(400, "no X.509 root");
    log.restart();
    assert_eq!(invalid_entries(&log), [0; 0]);
    assert_eq!(log.cli(&["audit", "--json"]).json()["counts"]["ATTEMPT"], 3);
}

#[test]
fn microsofts_statements_give_their_stated_results() {
    let Some(folder) = vectors("microsoft") else { return };
    let log = Log::start();
    let register = |name: &str| {
        let file = fs::read(folder.join(name)).unwrap();
        let statement = Statement::parse(&file).unwrap();
        log.post("/entries", COSE, file.clone()).refuses(400, "not in the log's policy");
        log.write("root.der", statement.protected_chain().last().unwrap());
        log.cli(&["issuer", "add", statement.issuer().unwrap(), "--x509-root", "root.der"]).ok();
        log.post("/entries", COSE, file)
    };
    register("manifest.spdx.json.sha384.digest.cose").is(201);
    register("cosesign1tool-scitt-a3be7e5.cose").refuses(400, "expired at 2025-12-01");
    assert_eq!(invalid_entries(&log), [0; 0]);
}
