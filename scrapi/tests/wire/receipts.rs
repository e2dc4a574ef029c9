use coset::{CoseSign1, TaggedCborSerializable};
use serde_cbor::Value;
use tallylog_merkle::{Plan, leaf_hash, root};
use tallylog_scrapi::{Algorithm, Receipt, Role, SignedHead, Signer, Trust};

use crate::fails;
use crate::log::{Log, ORIGIN, key, key_change};

#[test]
fn a_head_is_the_documented_cose_sign1() {
    let mut log = Log::new();
    log.add(4);
    let head = CoseSign1::from_tagged_slice(&log.head().to_bytes()).unwrap();
    assert_eq!(head.payload.as_deref(), Some(&log.claims().root[..]));
    let public = log.receipt.public_key();
    assert!(public.verifies(Algorithm::Es256, &head.tbs_data(&[]), &head.signature));

    let map = |members: Vec<(Value, Value)>| Value::Map(members.into_iter().collect());
    let text = |text: &str| Value::Text(text.into());
    let claims = map(vec![
        (1.into(), text(ORIGIN)),
        (2.into(), text(ORIGIN)),
        (6.into(), 1_800_000_000.into()),
    ]);
    let expected = map(vec![
        (1.into(), (-7).into()),
        (4.into(), Value::Bytes(public.kid().into())),
        (15.into(), claims),
        (395.into(), 1.into()),
        (text("tree-size"), 5.into()),
        (text("policy-entry"), 0.into()),
    ]);
    assert_eq!(
        serde_cbor::from_slice::<Value>(&head.protected.original_data.unwrap()).unwrap(),
        expected
    );
}

#[test]
fn no_bit_of_a_receipt_can_be_changed() {
    let mut log = Log::new();
    log.add(5);
    let (trust, statement) = (log.policy.trust(), &log.entries[3]);
    let bytes = log.head().inclusion_receipt(3, &log.path(3));
    let verify = |bytes: &[u8]| trust.verify_inclusion(statement, &Receipt::parse(bytes)?);
    let proved = verify(&bytes).unwrap();
    assert_eq!((proved.index, proved.size, proved.root), (3, 6, log.claims().root));
    for bit in 0..bytes.len() * 8 {
        let mut altered = bytes.clone();
        altered[bit / 8] ^= 1 << (bit % 8);
        assert!(verify(&altered).is_err(), "byte {}", bit / 8);
    }
}

#[test]
fn a_receipt_holds_only_for_its_statement_log_and_size() {
    let mut log = Log::new();
    log.add(5);
    let trust = log.policy.trust();
    let verify = |head: SignedHead, index: u64| {
        trust.verify_inclusion(
            &log.entries[1],
            &Receipt::parse(&head.inclusion_receipt(index, &log.path(1)))?,
        )
    };
    verify(log.head(), 1).unwrap();
    fails(verify(log.head(), 0), "different root");
    fails(trust.verify_inclusion(&log.entries[2], &log.receipt(1)), "different root");
    fails(
        verify(SignedHead::sign(log.claims(), &key(Algorithm::Es256)).unwrap(), 1),
        "not in the trust file",
    );
    fails(verify(SignedHead::sign(log.claims(), &log.operator).unwrap(), 1), "trusted receipt key");
    let mut elsewhere = log.claims();
    elsewhere.origin = "other.example".into();
    fails(
        verify(SignedHead::sign(elsewhere, &log.receipt).unwrap(), 1),
        "it is from log \"other.example\"",
    );
    fails(
        trust.verify_inclusion(&log.entries[1], &Receipt::parse(&log.head().to_bytes()).unwrap()),
        "no inclusion proof",
    );

    // The path of entry 1 has the same shape in trees of 6 and 7, so only the signed size tells.
    let mut resized = log.head().inclusion_receipt(1, &log.path(1));
    let proof = resized.windows(4).position(|window| window == [0x83, 6, 1, 0x83]).unwrap();
    resized[proof + 1] = 7;
    fails(
        trust.verify_inclusion(&log.entries[1], &Receipt::parse(&resized).unwrap()),
        "tree-size is 6",
    );
}

#[test]
fn a_known_head_vouches_only_for_its_own_signature() {
    let mut log = Log::new();
    log.add(2);
    let trust = log.policy.trust();
    let known = trust.verify_head(log.head()).unwrap();
    let mut forged = known.inclusion_receipt(1, &log.path(1));
    trust
        .verify_inclusion_under(&log.entries[1], &Receipt::parse(&forged).unwrap(), Some(&known))
        .unwrap();
    *forged.last_mut().unwrap() ^= 1;
    fails(
        trust.verify_inclusion_under(
            &log.entries[1],
            &Receipt::parse(&forged).unwrap(),
            Some(&known),
        ),
        "signature",
    );
}

#[test]
fn a_consistency_receipt_holds_only_from_its_older_tree() {
    let mut log = Log::new();
    log.add(6);
    let (trust, leaves) = (log.policy.trust(), log.leaves());
    let plan = Plan::consistency(3, 7).unwrap();
    let subtree = |node: &tallylog_merkle::Node| {
        root(&leaves[(node.index << node.level) as usize..node.end() as usize])
    };
    let path = plan.assemble(&plan.nodes().iter().map(subtree).collect::<Vec<_>>()).unwrap();
    let receipt = Receipt::parse(&log.head().consistency_receipt(3, &path)).unwrap();
    assert_eq!(
        trust.verify_consistency(3, &root(&leaves[..3]), &receipt).unwrap().claims(),
        &log.claims()
    );
    fails(trust.verify_consistency(3, &leaf_hash(b"other"), &receipt), "different root");
    fails(trust.verify_consistency(2, &root(&leaves[..2]), &receipt), "starts at size 3");
    fails(
        trust.verify_consistency(3, &root(&leaves[..3]), &log.receipt(3)),
        "no consistency proof",
    );

    let from_nothing = Receipt::parse(&log.head().consistency_receipt(0, &[])).unwrap();
    trust.verify_consistency(0, &root(&[]), &from_nothing).unwrap();
    fails(
        trust.verify_consistency(0, &leaves[0], &from_nothing),
        "no consistency proof from size 0",
    );
}

#[test]
fn the_first_trust_file_follows_rotations_and_revocations() {
    let mut log = Log::new();
    log.add(1);
    let (first, old_receipt) = (log.policy.trust(), log.receipt(1));
    let retired = log.rotate(Role::Receipt);
    log.rotate(Role::Operator);
    log.rotate(Role::Gateway);
    log.rotate(Role::Operator);
    log.rotate(Role::Receipt);
    first.verify_inclusion(&log.entries[1], &log.receipt(1)).unwrap();
    assert_eq!(first.following(&log.head()).unwrap(), log.policy.trust());
    log.policy.trust().verify_inclusion(&log.entries[1], &old_receipt).unwrap();
    fails(first.verify_head(log.head().with_key_changes([].into())), "not in the trust file");

    log.revoke(&retired);
    let informed = first.following(&log.head()).unwrap();
    fails(informed.verify_inclusion(&log.entries[1], &old_receipt), "revoked");
    assert_eq!(Trust::parse(informed.to_json().as_bytes()).unwrap(), informed);
}

#[test]
fn a_key_change_needs_the_pinned_operator() {
    let log = Log::new();
    let intruder = key(Algorithm::Es256);
    let keys = log.policy.log_keys().rotated(Role::Receipt, intruder.public_key().clone()).unwrap();
    for signer in [&intruder, &log.receipt] {
        let change = key_change(keys.clone()).sign_next(&log.policy, signer).unwrap();
        let head = SignedHead::sign(log.claims(), &intruder)
            .unwrap()
            .with_key_changes([change.logged().to_vec()].into());
        fails(log.policy.trust().verify_head(head), "not signed by the operator key");
    }
}

#[test]
fn a_trust_file_is_read_as_people_save_it_or_refused_with_a_cause() {
    let trust = Log::new().policy.trust();
    let windows = format!("\u{feff}{}", trust.to_json().replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(Trust::parse(&utf16).unwrap(), trust);
    fails(
        Trust::parse(trust.to_json().replace("\"version\": 1", "\"version\": 2").as_bytes()),
        "version",
    );
    fails(
        Trust::parse(trust.to_json().replace("checkpoint_key", "other").as_bytes()),
        "it needs origin",
    );
    fails(
        Trust::parse(trust.to_json().replace("active", "retired").as_bytes()),
        "exactly one active",
    );
    fails(Trust::parse(b"{\"keys\": []}"), "not a trust file");
}
