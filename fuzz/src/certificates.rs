//! X.509 certificates and `did:x509` names.
//!
//! Each input is tried as a file of roots, an issuer's name and a whole certificate. It is also
//! signed as the body of a certificate, since most of one is read only after its signature holds.

use std::sync::LazyLock;

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use ciborium::{Value, cbor};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
    KeyUsagePurpose,
};
use tallylog_scrapi::cbor::encode;
use tallylog_scrapi::{Issuer, Policy, Signer, Statement, sha256, x509};

use super::log::{ISSUER, TIME, ed25519, first_policy, pem};
use super::{shown, vectors};

const LEAF: u8 = 11;
const MIDDLE: u8 = 12;
const ROOT: u8 = 13;
const PREDICATES: &str = "subject:CN:holder11::san:dns:signer.example::eku:1.3.6.1.5.5.7.3.3";

struct Hierarchy {
    leaf: Vec<u8>,
    middle: Vec<u8>,
    root: Vec<u8>,
    did: String,
    policy: Policy,
}

static KNOWN: LazyLock<Hierarchy> = LazyLock::new(|| {
    let [leaf, middle, root] = [(LEAF, MIDDLE), (MIDDLE, ROOT), (ROOT, ROOT)].map(issue);
    let fingerprint = BASE64_URL_SAFE_NO_PAD.encode(sha256(&root));
    let did = format!("did:x509:0:sha256:{fingerprint}::{PREDICATES}");
    let mut issuer = Issuer::default();
    issuer.x509_roots.push(root.clone());
    let policy = first_policy([(did.clone(), issuer.clone()), (ISSUER.to_owned(), issuer)]);
    Hierarchy { leaf, middle, root, did, policy }
});

pub fn check(input: &[u8]) -> bool {
    let Hierarchy { leaf, middle, did, .. } = &*KNOWN;
    let is_did = str::from_utf8(input).is_ok_and(|name| shown(x509::is_did(name)) == Some(true));
    let roots = shown(x509::parse_roots(input));
    if let Some(roots) = &roots {
        let file: String = roots.iter().map(|root| pem("CERTIFICATE", root)).collect();
        assert_eq!(x509::parse_roots(file.as_bytes()).as_ref(), Ok(roots));
    }
    assert_eq!(is_authorized(ISSUER, [input, middle]), input == leaf);
    assert_eq!(is_authorized(ISSUER, [leaf, input]), input == middle);

    let as_leaf = is_authorized(did, [&signed(input, MIDDLE), middle]);
    if as_leaf {
        assert!(input.windows(14).any(|window| window == b"signer.example"));
    }
    let as_middle = is_authorized(did, [leaf, &signed(input, ROOT)]);
    if as_middle {
        // Basic constraints, which alone make an authority.
        assert!(input.windows(3).any(|window| window == b"\x55\x1d\x13"));
    }
    is_did || roots.is_some() || as_leaf || as_middle
}

pub fn seeds() -> Vec<Vec<u8>> {
    let statements = vectors("microsoft", ".cose");
    let statements = Vec::from_iter(statements.iter().flat_map(|file| Statement::parse(file)));
    let mut whole = vec![KNOWN.leaf.clone(), KNOWN.middle.clone()];
    whole.extend(statements.iter().flat_map(Statement::protected_chain).cloned());
    let bodies = whole.iter().map(|der| contents(der)).map(|all| all[..span(all).1].to_vec());
    let fulcio = format!("{}::fulcio-issuer:id.example::san:email:a%40b.example", KNOWN.did);
    let names = statements.iter().filter_map(Statement::issuer).chain([fulcio.as_str()]);
    let root = pem("CERTIFICATE", &KNOWN.root).into_bytes();
    [bodies.collect(), names.map(Vec::from).collect(), vec![root], whole].concat()
}

pub fn root() -> Vec<u8> {
    KNOWN.root.clone()
}

/// The contents of a file with one PEM block.
pub fn der(file: &[u8]) -> Option<Vec<u8>> {
    let body = str::from_utf8(file).ok()?.split("-----").nth(2)?;
    BASE64_STANDARD.decode(String::from_iter(body.split_whitespace())).ok()
}

fn issue((holder, parent): (u8, u8)) -> Vec<u8> {
    let describe = |seed: u8| {
        let mut params = CertificateParams::new(["signer.example".to_owned()]).expect("a name");
        params.distinguished_name.push(DnType::CommonName, format!("holder{seed}"));
        if seed == LEAF {
            params.key_usages.push(KeyUsagePurpose::DigitalSignature);
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::CodeSigning);
        } else {
            params.key_usages.push(KeyUsagePurpose::KeyCertSign);
            params.is_ca = IsCa::Ca(BasicConstraints::Constrained(seed - MIDDLE));
        }
        let key = KeyPair::from_pem(&ed25519(seed).to_pem().expect("a key in memory"));
        (params, key.expect("an Ed25519 key"))
    };
    let ((params, key), (parent, parent_key)) = (describe(holder), describe(parent));
    let certificate = params.signed_by(&key, &rcgen::Issuer::new(parent, parent_key));
    certificate.expect("valid parameters").der().to_vec()
}

fn signed(body: &[u8], parent: u8) -> Vec<u8> {
    let signature = ed25519(parent).sign(body).expect("a key in memory");
    // The algorithm Ed25519, and the start of a bit string of 64 bytes.
    let fields = [body, b"\x30\x05\x06\x03\x2b\x65\x70\x03\x41\x00", &signature].concat();
    let [high, low] = (fields.len() as u16).to_be_bytes();
    let header: &[u8] = if high == 0 { &[0x30, 0x81, low] } else { &[0x30, 0x82, high, low] };
    [header, &fields].concat()
}

/// Where the contents of a DER element of 128 bytes or more start and end.
fn span(der: &[u8]) -> (usize, usize) {
    let start = 2 + usize::from(der[1] & 0x7f);
    (start, start + der[2..start].iter().fold(0, |length, byte| length << 8 | usize::from(*byte)))
}

fn contents(der: &[u8]) -> &[u8] {
    &der[span(der).0..]
}

fn is_authorized(issuer: &str, chain: [&[u8]; 2]) -> bool {
    let statement = || -> Result<Value, ciborium::value::Error> {
        let (chain, claims) = (chain.map(Value::from), cbor!({ 1 => issuer, 2 => "subject" })?);
        let protected =
            Value::from(encode(&cbor!({ 1 => -8, 15 => claims, 33 => chain.to_vec() })?));
        let empty = Value::Bytes(Vec::new());
        let message = encode(&cbor!(["Signature1", protected, empty, empty])?);
        let signature = Value::from(ed25519(LEAF).sign(&message).expect("a key in memory"));
        cbor!([protected, {}, empty, signature])
    };
    let statement = shown(Statement::parse(&encode(&statement().expect("plain values"))));
    statement.is_some_and(|statement| shown(KNOWN.policy.authorize(&statement, 1, TIME)).is_some())
}
