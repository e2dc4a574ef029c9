#[path = "../../../tests/e2e/support/outside.rs"]
mod outside;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rcgen::{
    BasicConstraints, CertificateParams, CustomExtension, DnType, ExtendedKeyUsagePurpose,
    GeneralSubtree, IsCa, KeyPair, KeyUsagePurpose, NameConstraints, SanType, date_time_ymd,
};

use super::*;
use crate::cbor::Writer;
use crate::sign1::to_be_signed;
use crate::{Signer, SigningKey};

const START: u64 = 1_577_836_800; // 2020-01-01
const NOW: u64 = 1_700_000_000;
const END: u64 = 1_893_456_000; // 2030-01-01

type Edit = fn(&mut CertificateParams);

struct Holder {
    params: CertificateParams,
    key: KeyPair,
    der: Vec<u8>,
}

fn issue(name: &str, parent: Option<&Holder>, edit: impl Fn(&mut CertificateParams)) -> Holder {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = date_time_ymd(2020, 1, 1);
    params.not_after = date_time_ymd(2030, 1, 1);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    edit(&mut params);
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let certificate = match parent {
        Some(p) => params.signed_by(&key, &rcgen::Issuer::from_params(&p.params, &p.key)),
        None => params.self_signed(&key),
    };
    Holder { der: certificate.unwrap().der().to_vec(), params, key }
}

/// A leaf, an intermediate and a root, of which the one at `position` is edited.
fn hierarchy(position: usize, edit: Edit) -> [Holder; 3] {
    let edit_at = |at| if at == position { edit } else { |_: &mut CertificateParams| {} };
    let root = issue("root", None, edit_at(2));
    let middle = issue("middle", Some(&root), edit_at(1));
    let leaf = issue("leaf", Some(&middle), |params| {
        params.is_ca = IsCa::ExplicitNoCa;
        params.distinguished_name.push(DnType::OrganizationName, "Acme Büro");
        params.distinguished_name.push(DnType::CustomDnType(vec![2, 5, 4, 5]), "42");
        params.subject_alt_names = vec![
            SanType::DnsName("acme.example".try_into().unwrap()),
            SanType::Rfc822Name("log@acme.example".try_into().unwrap()),
            SanType::URI("https://acme.example/ci".try_into().unwrap()),
        ];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::Other(vec![2, 999])];
        let fulcio = [1, 3, 6, 1, 4, 1, 57264, 1, 1];
        let extension = CustomExtension::from_oid_content(&fulcio, b"https://id.example".to_vec());
        params.custom_extensions.push(extension);
        edit_at(0)(params);
    });
    [leaf, middle, root]
}

fn good() -> [Holder; 3] {
    hierarchy(0, |_| {})
}

fn ders(chain: &[&Holder]) -> Vec<Vec<u8>> {
    chain.iter().map(|holder| holder.der.clone()).collect()
}

fn sign(signer: &Holder, chain: &[Vec<u8>], x5t: Option<(i64, Vec<u8>)>) -> Statement {
    let mut out = Writer::default();
    out.map(1 + usize::from(!chain.is_empty()) + usize::from(x5t.is_some())).int(1).int(-7);
    if !chain.is_empty() {
        out.int(33).byte_strings(chain);
    }
    if let Some((algorithm, hash)) = x5t {
        out.int(34).array(2).int(algorithm).bytes(&hash);
    }
    let protected = out.finish();
    let key = SigningKey::from_pem(signer.key.serialize_pem().as_bytes()).unwrap();
    let signature = key.sign(&to_be_signed(&protected, b"payload")).unwrap();
    let bytes = out.array(4).bytes(&protected).map(0).bytes(b"payload").bytes(&signature).finish();
    Statement::parse(&bytes).unwrap()
}

fn check([leaf, middle, root]: &[Holder; 3], issuer: &str, time: u64) -> Result<(), Error> {
    authorize(&sign(leaf, &ders(&[leaf, middle]), None), issuer, &ders(&[root]), time)
}

fn did(authority: &Holder, predicates: &str) -> String {
    let fingerprint = BASE64_URL_SAFE_NO_PAD.encode(crate::sha256(&authority.der));
    format!("did:x509:0:sha256:{fingerprint}::{predicates}")
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, Error>, cause: &str) {
    let message = result.expect_err(cause).to_string();
    assert!(message.contains(cause), "{message:?} does not say {cause:?}");
}

#[test]
fn a_path_is_valid_from_its_first_second_to_its_last() {
    let chain = good();
    assert_refused(check(&chain, "urn:a", START - 1), "not valid until 2020-01-01T00:00:00Z");
    assert_eq!(check(&chain, "urn:a", START), Ok(()));
    assert_eq!(check(&chain, "urn:a", END), Ok(()));
    assert_refused(check(&chain, "urn:a", END + 1), "expired at 2030-01-01T00:00:00Z");
}

#[test]
fn each_certificate_on_the_path_is_checked() {
    let expire: Edit = |p| p.not_after = date_time_ymd(2021, 1, 1);
    let delay: Edit = |p| p.not_before = date_time_ymd(2029, 1, 1);
    let demote: Edit = |p| p.is_ca = IsCa::ExplicitNoCa;
    let misuse: Edit = |p| p.key_usages = vec![KeyUsagePurpose::KeyEncipherment];
    let puzzle: Edit = |p| {
        let mut extension = CustomExtension::from_oid_content(&[1, 2, 3, 4], vec![5, 0]);
        extension.set_criticality(true);
        p.custom_extensions.push(extension);
    };
    let confine: Edit = |p| {
        let permitted_subtrees = vec![GeneralSubtree::DnsName("other.example".into())];
        p.name_constraints =
            Some(NameConstraints { permitted_subtrees, excluded_subtrees: vec![] });
    };
    let cases: [(usize, Edit, &str); _] = [
        (1, expire, "CN=middle\" expired"),
        (2, expire, "CN=root\" expired"),
        (1, delay, "CN=middle\" is not valid until"),
        (2, delay, "CN=root\" is not valid until"),
        (0, |p| p.is_ca = IsCa::Ca(BasicConstraints::Unconstrained), "must not sign statements"),
        (1, demote, "is not an authority's"),
        (2, demote, "is not a certificate authority's"),
        (2, |p| p.is_ca = IsCa::NoCa, "is not a certificate authority's"),
        (2, |p| p.is_ca = IsCa::Ca(BasicConstraints::Constrained(0)), "path length"),
        (0, misuse, "without digitalSignature"),
        (1, misuse, "CN=middle\" has a key usage without keyCertSign"),
        (2, misuse, "CN=root\" has a key usage without keyCertSign"),
        (0, puzzle, "critical extension"),
        (1, puzzle, "critical extension"),
        (2, puzzle, "critical extension"),
        (1, confine, "name constraints"),
        (2, confine, "name constraints"),
    ];
    for (position, edit, cause) in cases {
        assert_refused(check(&hierarchy(position, edit), "urn:a", NOW), cause);
    }
    let just_long_enough = hierarchy(2, |p| p.is_ca = IsCa::Ca(BasicConstraints::Constrained(1)));
    assert_eq!(check(&just_long_enough, "urn:a", NOW), Ok(()));
}

#[test]
fn only_the_policy_gives_roots() {
    let ([leaf, middle, root], [_, twin_middle, twin_root]) = (good(), good());
    let under = |signer, chain: &[&Holder], root| {
        authorize(&sign(signer, &ders(chain), None), "urn:a", &ders(&[root]), NOW)
    };
    assert_eq!(under(&leaf, &[&leaf, &root, &middle], &root), Ok(()));
    assert_eq!(under(&leaf, &[&leaf], &middle), Ok(()));
    assert_refused(
        under(&leaf, &[&leaf, &middle, &root], &twin_root),
        "signature is not its issuer's",
    );
    assert_refused(
        under(&leaf, &[&leaf, &twin_middle], &twin_root),
        "signature is not its issuer's",
    );
    assert_refused(under(&leaf, &[&leaf, &root], &root), "does not lead to one");
    assert_refused(under(&middle, &[&leaf, &middle], &root), "signature does not verify");
    assert_refused(under(&leaf, &[&leaf; 9], &root), "the limit is 8");
}

#[test]
fn a_renewed_root_serves_beside_the_expired_one() {
    let [leaf, middle, old] = hierarchy(2, |p| p.not_after = date_time_ymd(2021, 1, 1));
    let mut params = old.params.clone();
    params.not_after = date_time_ymd(2030, 1, 1);
    let roots = [old.der.clone(), params.self_signed(&old.key).unwrap().der().to_vec()];
    assert_eq!(
        authorize(&sign(&leaf, &ders(&[&leaf, &middle]), None), "urn:a", &roots, NOW),
        Ok(())
    );
}

#[test]
fn x5t_binds_the_signers_certificate() {
    let [leaf, middle, root] = good();
    let chain = ders(&[&leaf, &middle]);
    let with = |protected: &[Vec<u8>], unprotected: &[Vec<u8>], x5t| {
        let mut statement = sign(&leaf, protected, x5t);
        statement.set_unprotected_chain(unprotected.to_vec());
        authorize(&statement, "urn:a", &ders(&[&root]), NOW)
    };
    let right = (-16, digest::<Sha256>(&leaf.der));
    for x5t in
        [right.clone(), (-43, digest::<Sha384>(&leaf.der)), (-44, digest::<Sha512>(&leaf.der))]
    {
        assert_eq!(with(&[], &chain, Some(x5t)), Ok(()));
    }
    let wrong = Some((-16, digest::<Sha256>(&middle.der)));
    assert_refused(with(&[], &chain, wrong.clone()), "not the hash of the first");
    assert_refused(with(&chain, &[], wrong), "not the hash of the first");
    assert_refused(with(&[], &chain, Some((-15, right.1[..8].to_vec()))), "hash algorithm -15");
    assert_refused(with(&[], &[], Some(right)), "no x5chain");
    assert_refused(with(&[], &chain, None), "no x5chain");
}

#[test]
fn each_did_predicate_holds_and_fails() {
    let chain = good();
    for (right, wrong) in [
        ("subject:CN:leaf", "subject:CN:Leaf"),
        ("subject:O:Acme%20B%C3%BCro:CN:leaf", "subject:O:Acme:CN:leaf"),
        ("subject:2.5.4.5:42", "subject:OU:42"),
        ("san:dns:acme.example", "san:uri:acme.example"),
        ("san:email:log%40acme.example", "san:email:ceo%40acme.example"),
        ("san:uri:https%3A%2F%2Facme.example%2Fci", "san:uri:https%3A%2F%2Facme.example"),
        ("eku:2.999", "eku:2.99"),
        ("fulcio-issuer:id.example", "fulcio-issuer:example"),
        ("eku:2.999::subject:CN:leaf", "eku:2.999::subject:CN:middle"),
    ] {
        for authority in &chain[1..] {
            assert_eq!(check(&chain, &did(authority, right), NOW), Ok(()), "{right}");
            assert_refused(check(&chain, &did(authority, wrong), NOW), "does not meet");
        }
    }
}

#[test]
fn a_did_names_an_authority_on_the_validated_path() {
    let ([leaf, middle, root], [.., stranger]) = (good(), good());
    let statement = sign(&leaf, &ders(&[&leaf, &middle, &stranger]), None);
    for named in [&leaf, &stranger] {
        let result =
            authorize(&statement, &did(named, "eku:2.999"), &ders(&[&root, &stranger]), NOW);
        assert_refused(result, "fingerprint");
    }
}

#[test]
fn a_malformed_did_is_never_taken_for_a_plain_name() {
    let chain = good();
    let right = did(&chain[2], "eku:2.999");
    assert_eq!((is_did(&right), is_did("did:web:acme.example")), (Ok(true), Ok(false)));
    let predicates = [
        "",
        "subject",
        "subject:CN",
        "subject:CN:leaf:CN:leaf",
        "subject:XX:leaf",
        "subject:CN:a b",
        "subject:CN:%6",
        "subject:CN:%ff",
        "san:dn:x",
        "eku:",
        "eku:2..9",
        "eku:2.999#0",
        "other:1",
    ];
    let heads = [
        ("did", "DID"),
        (":0:", ":1:"),
        ("sha256", "sha1"),
        ("sha256", "sha384"),
        ("::eku:2.999", ""),
    ];
    let names = predicates.map(|predicate| did(&chain[2], predicate));
    for name in names.into_iter().chain(heads.map(|(from, to)| right.replacen(from, to, 1))) {
        assert_refused(check(&chain, &name, NOW), "not a valid did:x509");
    }
}

#[test]
fn roots_are_read_from_der_or_pem_and_must_be_authorities() {
    let [leaf, middle, root] = good();
    let pem = |holder: &Holder| pem::encode(&pem::Pem::new("CERTIFICATE", holder.der.clone()));
    assert_eq!(parse_roots(&root.der), Ok(ders(&[&root])));
    let bundle = format!("0 is the root\n{}\n{}", pem(&root), pem(&middle));
    assert_eq!(parse_roots(bundle.as_bytes()), Ok(ders(&[&root, &middle])));
    assert_refused(parse_roots(pem(&leaf).as_bytes()), "not a certificate authority's");
    assert_refused(parse_roots(root.key.serialize_pem().as_bytes()), "no BEGIN CERTIFICATE");
    assert_refused(parse_roots(&root.der[..100]), "not valid DER");
}

#[test]
fn a_self_signed_signer_is_told_to_list_its_key() {
    let authority = issue("own", None, |_| {});
    let plain = issue("own", None, |params| params.is_ca = IsCa::ExplicitNoCa);
    assert_refused(parse_roots(&plain.der), "issuer add --key");
    for own in [&authority, &plain] {
        let statement = sign(own, &ders(&[own]), None);
        assert_refused(authorize(&statement, "urn:a", &ders(&[&authority]), NOW), "--key");
        let file = pem::encode(&pem::Pem::new("CERTIFICATE", own.der.clone()));
        assert!(statement.is_signed_by(&crate::PublicKey::from_pem(file.as_bytes()).unwrap()));
    }
    let [leaf, ..] = good();
    assert!(!parse_roots(&leaf.der).unwrap_err().to_string().contains("--key"));
}

#[test]
fn microsofts_statements_give_their_stated_results() {
    let Some(folder) = outside::vectors("microsoft") else { return };
    let check = |name: &str, time| {
        let statement = Statement::parse(&std::fs::read(folder.join(name)).unwrap()).unwrap();
        let roots = parse_roots(statement.protected_chain().last().unwrap()).unwrap();
        authorize(&statement, statement.issuer().unwrap(), &roots, time)
    };
    let (november_2025, january_2026) = (1_763_991_918, 1_767_225_600);
    assert_eq!(check("manifest.spdx.json.sha384.digest.cose", january_2026), Ok(()));
    assert_eq!(check("cosesign1tool-scitt-a3be7e5.cose", november_2025), Ok(()));
    assert_refused(
        check("cosesign1tool-scitt-a3be7e5.cose", january_2026),
        "expired at 2025-12-01",
    );
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200, rng_seed: RngSeed::Fixed(509), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn no_bit_of_a_certificate_can_be_changed(which in 0..2usize, at: prop::sample::Index, bit in 0..8) {
        let [leaf, middle, root] = good();
        let mut chain = ders(&[&leaf, &middle]);
        let check = |chain: &[_]| authorize(&sign(&leaf, chain, None), "urn:a", &ders(&[&root]), NOW);
        prop_assert_eq!(check(&chain), Ok(()));
        *at.get_mut(&mut chain[which]) ^= 1u8 << bit;
        prop_assert!(check(&chain).is_err());
    }
}
