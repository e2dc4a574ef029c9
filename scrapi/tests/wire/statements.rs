use coset::{CoseSign1, CoseSign1Builder, HeaderBuilder, TaggedCborSerializable, iana};
use proptest::prelude::*;
use tallylog_scrapi::{
    Algorithm, BatchResult, EntryId, Problem, Receipt, Signer, Statement, cbor, sha256,
};

use crate::log::{Log, key, statement};
use crate::{fails, seeded};

#[test]
fn receipts_ride_along_without_changing_the_logged_form() {
    let key = key(Algorithm::EdDsa);
    let mut signed = statement(&key, "payload");
    let theirs = CoseSign1::from_tagged_slice(signed.logged()).unwrap();
    assert!(key.public_key().verifies(Algorithm::EdDsa, &theirs.tbs_data(&[]), &theirs.signature));
    assert_eq!(theirs.to_tagged_vec().unwrap(), signed.logged());

    for receipt in [b"one", b"two", b"one"] {
        signed.add_receipt(receipt.to_vec());
    }
    let read = Statement::parse(&signed.to_bytes()).unwrap();
    assert_eq!(read.receipts(), [b"one", b"two"]);
    assert_eq!((read.logged(), *read.digest()), (signed.logged(), sha256(signed.logged())));
}

#[test]
fn content_is_checked_against_a_hash_envelope_by_the_algorithm_that_it_names() {
    use aws_lc_rs::digest::{SHA256, SHA384, SHA512, digest};
    let envelope = |protected: Option<i64>, unprotected: Option<i64>, payload: &[u8]| {
        let with = |header: HeaderBuilder, id: Option<i64>| match id {
            Some(id) => header.value(258, id.into()).build(),
            None => header.build(),
        };
        let sign1 = CoseSign1Builder::new()
            .protected(with(HeaderBuilder::new().algorithm(iana::Algorithm::EdDSA), protected))
            .unprotected(with(HeaderBuilder::new(), unprotected))
            .payload(payload.to_vec());
        Statement::parse(&sign1.build().to_tagged_vec().unwrap()).unwrap()
    };
    for (id, algorithm) in [(-16, &SHA256), (-43, &SHA384), (-44, &SHA512)] {
        let hash = digest(algorithm, b"content");
        let hashed = envelope(Some(id), None, hash.as_ref());
        assert!(hashed.is_hash_envelope());
        assert!(hashed.matches_content(b"content".as_slice()).unwrap());
        assert!(!hashed.matches_content(b"other".as_slice()).unwrap());
        assert!(!hashed.matches_content(hash.as_ref()).unwrap());
        assert!(!envelope(Some(id), None, b"").matches_content(b"content".as_slice()).unwrap());

        // Anyone can add an unprotected header.
        let plain = envelope(None, Some(id), hash.as_ref());
        assert!(!plain.is_hash_envelope());
        assert!(!plain.matches_content(b"content".as_slice()).unwrap());
        assert!(plain.matches_content(hash.as_ref()).unwrap());
    }
    let unknown = envelope(Some(-14), None, &[0; 20]).matches_content(b"content".as_slice());
    assert!(unknown.unwrap_err().to_string().contains("is -14"));
}

#[test]
fn deep_or_huge_cbor_is_refused() {
    for nesting in [0x81, 0xc6, 0x9f, 0xa1] {
        fails(Statement::parse(&vec![nesting; 100_000]), "nests deeper");
        fails(cbor::split_off(&mut &vec![nesting; 100_000][..], "it"), "nests deeper");
    }
    let list = |length: usize| [&[0x9f][..], &vec![0x40; length], &[0xff]].concat();
    assert!(cbor::decode(&list(cbor::MAX_ITEMS - 1), "it").is_ok());
    fails(cbor::decode(&list(cbor::MAX_ITEMS), "it"), "1048576 CBOR items");
    fails(cbor::parse_byte_strings(&vec![0x40; cbor::MAX_ITEMS + 1], "it"), "1048576 CBOR items");
    for major in [0x5b, 0x7b, 0x9b, 0xbb] {
        fails(
            Statement::parse(&[0x84, major, 0x7f, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff]),
            "not whole",
        );
    }
}

#[test]
fn entry_ids_read_back() {
    for id in [EntryId::Index(0), EntryId::Index(u64::MAX), EntryId::Digest([0x11; 32])] {
        assert_eq!(id.to_string().parse(), Ok(id));
    }
    for wrong in ["", "1.", "2.5", "1.-1", "1.+1", "1.18446744073709551616", "abcd"] {
        fails(wrong.parse::<EntryId>(), "neither");
    }
}

#[test]
fn damaged_messages_are_errors_and_never_another_signed_statement() {
    let mut log = Log::new();
    log.add(2);
    let original = &log.entries[1];
    let samples = [original.logged().to_vec(), log.head().inclusion_receipt(1, &log.path(1))];
    proptest!(seeded(2000), |(sample in 0..2usize, edits in prop::collection::vec(any::<(usize, u8, bool)>(), 1..4))| {
        let mut bytes = samples[sample].clone();
        for (at, byte, insert) in edits {
            let at = at % bytes.len();
            if insert { bytes.insert(at, byte) } else { bytes[at] = byte }
        }
        if let Ok(read) = Statement::parse(&bytes) {
            prop_assert!(read.digest() == original.digest() || !read.is_signed_by(log.issuer.public_key()));
        }
        prop_assert!(Receipt::parse(&bytes).is_err() || sample == 1);
        prop_assert!(BatchResult::parse_all(&bytes).is_err());
        prop_assert_eq!(Problem::parse(400, &bytes).status, 400);
    });
}
