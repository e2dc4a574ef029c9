use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use tallylog_merkle::{self as merkle, Plan};

use super::*;
use crate::{
    Algorithm, HeadClaims, LogKeys, Policy, PolicyChange, Role, SignedHead, Signer, SigningKey,
    Trust,
};

const ORIGIN: &str = "log.example/a";

fn ed25519(seed: u8) -> SigningKey {
    SigningKey::from_ed25519_seed(&[seed; 32]).unwrap()
}

fn es256() -> SigningKey {
    SigningKey::generate(Algorithm::Es256).unwrap()
}

/// `size` leaves, which differ from the honest history's from `forked_at` on.
fn leaves(size: u64, forked_at: u64) -> Vec<Hash> {
    (0..size).map(|i| merkle::leaf_hash(format!("{i} {}", i >= forked_at).as_bytes())).collect()
}

fn honest(size: u64) -> Vec<Hash> {
    leaves(size, u64::MAX)
}

fn path(first: u64, leaves: &[Hash]) -> Vec<Hash> {
    let plan = Plan::consistency(first, leaves.len() as u64).unwrap();
    let under = |node: &merkle::Node| (node.index << node.level) as usize..node.end() as usize;
    let hashes: Vec<_> = plan.nodes().iter().map(|n| merkle::root(&leaves[under(n)])).collect();
    plan.assemble(&hashes).unwrap()
}

fn prefix(first: u64, leaves: &[Hash]) -> Option<Prefix> {
    Some(Prefix::new(merkle::root(&leaves[..first as usize]), &path(first, leaves)))
}

struct Log {
    receipt: SigningKey,
    checkpoint: SigningKey,
    operator: SigningKey,
    keys: LogKeys,
}

impl Log {
    fn new(seed: u8) -> Self {
        let (receipt, checkpoint, operator) = (es256(), ed25519(seed), es256());
        let keys = LogKeys::new(
            receipt.public_key().clone(),
            ed25519(200).public_key().clone(),
            operator.public_key().clone(),
            checkpoint_key(ORIGIN, checkpoint.public_key()).unwrap(),
        );
        Self { receipt, checkpoint, operator, keys: keys.unwrap() }
    }

    fn trust(&self) -> Trust {
        Trust::new(ORIGIN, self.keys.clone(), 0)
    }

    fn pinned(&self) -> PinnedLog {
        PinnedLog::from_trust(&self.trust()).unwrap()
    }

    fn head(&self, leaves: &[Hash], time: u64) -> SignedHead {
        let claims = HeadClaims::new(ORIGIN, leaves.len() as u64, merkle::root(leaves), time, 0);
        SignedHead::sign(claims, &self.receipt).unwrap()
    }

    fn checkpoint(&self, leaves: &[Hash]) -> Checkpoint {
        let root = merkle::root(leaves);
        Checkpoint::sign(ORIGIN, leaves.len() as u64, root, &self.checkpoint).unwrap()
    }

    fn cose(&self, leaves: &[Hash]) -> TreeHead {
        TreeHead::Cose(self.head(leaves, 1))
    }

    fn note(&self, leaves: &[Hash]) -> TreeHead {
        TreeHead::Checkpoint(self.checkpoint(leaves))
    }
}

fn accusation(first: &TreeHead, second: &TreeHead, prefix: Option<Prefix>) -> Value {
    let mut file = json!({
        "format": "tallylog-fork-proof", "version": 1, "origin": ORIGIN,
        "first": first, "second": second,
    });
    if let Some(prefix) = prefix {
        file["prefix"] = json!(prefix);
    }
    file
}

fn judge(file: &Value, log: &PinnedLog) -> Result<(), String> {
    let proof = ForkProof::parse(file.to_string().as_bytes());
    proof.and_then(|proof| proof.verify(log)).map_err(|error| error.to_string())
}

#[track_caller]
fn refused(file: &Value, log: &PinnedLog, cause: &str) {
    let error = judge(file, log).unwrap_err();
    assert!(error.contains(cause), "{error}");
}

#[test]
fn another_implementation_verifies_our_checkpoints() {
    let log = Log::new(1);
    let verifier = signed_note::StandardVerifier::new(log.keys.checkpoint_key()).unwrap();
    let note = log.checkpoint(&honest(5)).to_string();
    let note = signed_note::Note::from_bytes(note.as_bytes()).unwrap();
    let (verified, _) =
        note.verify(&signed_note::VerifierList::new(vec![Box::new(verifier)])).unwrap();
    assert_eq!(verified.len(), 1);
}

#[test]
fn verifier_keys_round_trip_also_with_a_plus_in_their_base64() {
    let keys = (0..20).map(|seed| checkpoint_key(ORIGIN, ed25519(seed).public_key()).unwrap());
    let keys: Vec<_> = keys.collect();
    assert!(keys.iter().any(|key| key.matches('+').count() > 2));
    for key in keys {
        assert_eq!(key.parse::<VerifierKey>().unwrap().to_string(), key);
        assert!(key.replace("log.", "other.").parse::<VerifierKey>().is_err());
    }
}

#[test]
fn unknown_signatures_are_ignored_and_a_bad_known_one_is_fatal() {
    let (log, other) = (Log::new(1), Log::new(2));
    let last_line = |note: Checkpoint| format!("{}\n", note.to_string().lines().last().unwrap());
    let ours = log.checkpoint(&honest(3));
    let with = |line: String| Checkpoint::parse(format!("{ours}{line}").as_bytes()).unwrap();
    let unknown = with(last_line(other.checkpoint(&honest(3))));
    assert_eq!(log.pinned().verify_checkpoint(&unknown).unwrap(), ours);
    let bad = with(last_line(log.checkpoint(&honest(4))));
    assert!(matches!(log.pinned().verify_checkpoint(&bad), Err(Error::Signature(_))));
    assert!(matches!(other.pinned().verify_checkpoint(&ours), Err(Error::Untrusted(_))));
}

#[test]
fn a_checkpoint_has_one_spelling_on_the_wire_and_many_in_a_file() {
    let checkpoint = Log::new(1).checkpoint(&honest(3));
    let note = checkpoint.to_string();
    for size in ["03", "+3", "", "18446744073709551616"] {
        let changed = note.replace("\n3\n", &format!("\n{size}\n"));
        assert!(Checkpoint::parse_saved(changed.as_bytes()).is_err(), "{size}");
    }
    let saved = [
        note.replace('\n', "\r\n").into_bytes(),
        note.replace('\n', " \n\n").into_bytes(),
        note.trim_end().into(),
        format!("\u{feff}{note}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for file in saved {
        assert!(Checkpoint::parse(&file).is_err());
        assert_eq!(TreeHead::parse(&file, None).unwrap(), TreeHead::Checkpoint(checkpoint.clone()));
    }
}

#[test]
fn a_full_note_takes_no_cosignature() {
    let note = Log::new(1).checkpoint(&honest(3)).to_string();
    let extension = "x".repeat(Checkpoint::MAX_BYTES - note.len() - 1);
    let long = note.replace("\n\n", &format!("\n{extension}\n\n"));
    let crowded = format!("{note}{}", "\u{2014} other AAAAAAAA\n".repeat(99));
    for full in [long, crowded] {
        let mut checkpoint = Checkpoint::parse(full.as_bytes()).unwrap();
        assert!(checkpoint.cosign("w", &ed25519(2), 1).is_err());
        assert_eq!(checkpoint.to_string(), full);
    }
}

#[test]
fn a_quorum_counts_distinct_pinned_witnesses_of_the_very_tree() {
    let log = Log::new(1);
    let key = |seed: u8| WitnessKey::new(&format!("w{seed}"), ed25519(seed).public_key()).unwrap();
    let quorum = Quorum::new(vec![key(11), key(12), key(13)], 2).unwrap();
    let head = |leaves: &[Hash]| log.trust().verify_head(log.head(leaves, 1)).unwrap();
    let check = |head, note: String| quorum.verify(&log.trust(), &head, note.as_bytes());

    let mut note = log.checkpoint(&honest(4));
    let line = note.cosign("w11", &ed25519(11), 100).unwrap();
    note.cosign("w12", &ed25519(99), 100).unwrap();
    let short = check(head(&honest(4)), format!("{note}{line}")).unwrap_err();
    assert!(short.to_string().starts_with("1 of the named"), "{short}");

    note.cosign("w13", &ed25519(13), 101).unwrap();
    let found = check(head(&honest(4)), note.to_string()).unwrap();
    assert_eq!(
        json!(found),
        json!([{"witness": "w11", "time": 100}, {"witness": "w13", "time": 101}])
    );
    assert!(check(head(&leaves(4, 3)), note.to_string()).is_err());
    assert!(check(head(&honest(5)), note.to_string()).is_err());
    let moved = log.checkpoint(&honest(5)).cosign("w12", &ed25519(12), 100).unwrap();
    assert!(check(head(&honest(4)), format!("{note}{moved}")).is_err());
    assert!(note.add_cosignature(&key(12), moved.as_bytes()).is_err());

    let renamed = WitnessKey::new("twin", ed25519(11).public_key()).unwrap();
    assert!(Quorum::new(vec![key(11), renamed], 2).is_err());
    assert!(Quorum::new(vec![key(11)], 0).is_err());
    assert!(Quorum::new(vec![key(11)], 2).is_err());
}

#[test]
fn every_small_pair_of_trees_is_told_apart_exactly_when_forked() {
    let log = Log::new(1);
    for large in 1..=18 {
        let second = log.note(&honest(large));
        for small in 1..=large {
            let proof = path(small, &honest(large));
            for forked_at in [0, small - 1, small] {
                let first = log.note(&leaves(small, forked_at));
                let full = Comparison::of(&first, &second, prefix(small, &honest(large))).unwrap();
                assert_eq!(full == Comparison::Consistent, forked_at == small);
                let derived = Some(Prefix::from_proof(&first, large, &proof));
                match Comparison::of(&first, &second, derived) {
                    Ok(derived) => assert_eq!(derived, full),
                    Err(_) => assert!(small.is_power_of_two() && forked_at < small),
                }
            }
        }
    }
}

#[test]
fn a_fork_is_proved_by_heads_checkpoints_and_receipts_in_any_mix() {
    let log = Log::new(1);
    let forms = |leaves: &[Hash]| {
        let receipt = log.head(leaves, 1).inclusion_receipt(0, &[]);
        [log.cose(leaves), log.note(leaves), TreeHead::parse(&receipt, None).unwrap()]
    };
    for large in [4, 7] {
        for first in forms(&leaves(4, 2)) {
            for second in forms(&honest(large)) {
                let found = Comparison::of(&first, &second, prefix(4, &honest(large))).unwrap();
                let Comparison::Forked(proof) = found else { panic!("not a fork") };
                assert!(ForkProof::is_one(proof.to_json().as_bytes()));
                ForkProof::parse(proof.to_json().as_bytes())
                    .unwrap()
                    .verify(&log.pinned())
                    .unwrap();
            }
        }
    }
}

#[test]
fn an_honest_log_is_not_framed() {
    let (log, impostor) = (Log::new(1), Log::new(2));
    let (pinned, four, seven) = (log.pinned(), log.cose(&honest(4)), log.note(&honest(7)));
    let later = TreeHead::Cose(log.head(&honest(4), 2));
    refused(&accusation(&four, &later, None), &pinned, "one history");
    refused(&accusation(&four, &log.note(&honest(4)), None), &pinned, "one history");
    refused(&accusation(&four, &seven, prefix(4, &honest(7))), &pinned, "one history");
    refused(&accusation(&four, &seven, None), &pinned, "no proof");
    refused(&accusation(&four, &seven, prefix(4, &leaves(7, 2))), &pinned, "different root");
    refused(&accusation(&four, &seven, prefix(3, &honest(7))), &pinned, "hashes");
    refused(&accusation(&seven, &four, prefix(4, &honest(7))), &pinned, "smaller head");
    refused(&accusation(&four, &four, prefix(4, &leaves(4, 0))), &pinned, "no prefix");
    let from_nothing = Some(Prefix::new([7; 32], &[]));
    refused(&accusation(&log.note(&[]), &seven, from_nothing), &pinned, "one history");
    refused(&accusation(&four, &impostor.cose(&leaves(4, 0)), None), &pinned, "not in the trust");
    refused(&accusation(&four, &impostor.note(&leaves(4, 0)), None), &pinned, "pinned key");

    let sibling = Checkpoint::sign("log.example/b", 4, [7; 32], &log.checkpoint).unwrap();
    refused(&accusation(&four, &TreeHead::Checkpoint(sibling), None), &pinned, "log.example/b");

    let mut receipt = log.head(&honest(4), 1).inclusion_receipt(0, &[]);
    let root_at = receipt.windows(32).position(|bytes| bytes == four.root()).unwrap();
    receipt[root_at] ^= 1;
    let mut altered = accusation(&four, &four, None);
    altered["second"] = json!({ "cose": BASE64_STANDARD.encode(receipt) });
    refused(&altered, &pinned, "does not verify");
}

#[test]
fn a_retired_key_still_convicts_and_a_revoked_one_does_not() {
    let mut log = Log::new(1);
    let file = accusation(&log.cose(&honest(4)), &log.cose(&leaves(4, 1)), None);
    log.keys = log.keys.rotated(Role::Receipt, es256().public_key().clone()).unwrap();
    judge(&file, &log.pinned()).unwrap();
    log.keys = log.keys.revoked(log.receipt.public_key().kid()).unwrap();
    refused(&file, &log.pinned(), "revoked");
}

#[test]
fn a_revocation_that_one_head_carries_applies_to_the_other() {
    let mut log = Log::new(1);
    let (old_trust, stolen) = (log.pinned(), log.cose(&leaves(4, 1)));
    let change = |keys: &LogKeys| PolicyChange { log: Some(keys.clone()), ..Default::default() };
    let policy = Policy::first(&change(&log.keys).sign_first(ORIGIN, &log.operator).unwrap());
    let old_key = std::mem::replace(&mut log.receipt, es256());
    let rotated = log.keys.rotated(Role::Receipt, log.receipt.public_key().clone()).unwrap();
    let revoked = rotated.revoked(old_key.public_key().kid()).unwrap();
    let carrying = |keys, operator: &SigningKey| {
        let statement = change(keys).sign_next(policy.as_ref().unwrap(), operator).unwrap();
        let changes = vec![statement.logged().to_vec()];
        TreeHead::Cose(log.head(&honest(4), 2).with_key_changes(changes.into()))
    };

    judge(&accusation(&stolen, &carrying(&rotated, &log.operator), None), &old_trust).unwrap();
    let honest = carrying(&revoked, &log.operator);
    refused(&accusation(&stolen, &honest, None), &old_trust, "revoked");
    refused(&accusation(&honest, &stolen, None), &old_trust, "revoked");
    let self_appointed = accusation(&stolen, &carrying(&rotated, &es256()), None);
    refused(&self_appointed, &old_trust, "operator");
}

#[test]
fn other_versions_and_members_are_refused() {
    let log = Log::new(1);
    let file = accusation(&log.note(&honest(2)), &log.note(&leaves(2, 1)), None);
    for (member, value, cause) in [
        ("version", json!(2), "later release"),
        ("format", json!("other"), "its format"),
        ("keys", json!([]), "unknown field"),
        ("origin", json!("other"), "from log"),
    ] {
        let mut changed = file.clone();
        changed[member] = value;
        refused(&changed, &log.pinned(), cause);
    }
}

#[test]
fn a_proof_that_was_cut_short_is_still_recognized() {
    let file = include_bytes!("../../../tests/fixtures/witness-v1/fork-proof.json");
    assert!(ForkProof::is_one(&file[..200]));
    assert!(ForkProof::parse(&file[..200]).unwrap_err().to_string().contains("line 6"));
    assert!(!ForkProof::is_one(br#"{"about": {"format": 1}, "name": "tallylog-fork-proof"}"#));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(5),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_changed_request_is_refused_or_says_the_same(at in 0..400_usize, byte: u8) {
        let signer = ed25519(1);
        let key = checkpoint_key(ORIGIN, signer.public_key()).unwrap();
        let checkpoint = Checkpoint::sign(ORIGIN, 7, merkle::root(&honest(7)), &signer).unwrap();
        let request = AddCheckpoint { old: 3, proof: path(3, &honest(7)), checkpoint };
        let mut body = request.to_string().into_bytes();
        let at = at % body.len();
        body[at] = byte;
        if let Ok(parsed) = AddCheckpoint::parse(&body) {
            prop_assert_eq!(parsed.to_string().into_bytes(), body);
            let verified = PinnedLog::parse(key.as_bytes()).unwrap().verify_checkpoint(&parsed.checkpoint);
            prop_assert_eq!(verified.is_ok(), parsed.checkpoint == request.checkpoint);
        }
    }
}

#[test]
fn an_ml_dsa_cosignature_binds_its_name_time_and_tree() {
    let signer = MlDsa44Key::from_pem(MlDsa44Key::generate().unwrap().to_pem().unwrap().as_bytes());
    let signer = signer.unwrap();
    let key: WitnessKey =
        WitnessKey::new("w", signer.public_key()).unwrap().to_string().parse().unwrap();
    let unsigned =
        |origin, size, root| Checkpoint::sign(origin, size, [root; 32], &ed25519(1)).unwrap();
    let line = unsigned(ORIGIN, 5, 1).cosign("w", &signer, 77).unwrap();
    let with = |note: Checkpoint, line: &str| {
        Checkpoint::parse(format!("{note}{line}").as_bytes()).unwrap()
    };
    assert_eq!(with(unsigned(ORIGIN, 5, 1), &line).cosigned_at(&key), Ok(Some(77)));
    for other in [unsigned("other", 5, 1), unsigned(ORIGIN, 6, 1), unsigned(ORIGIN, 5, 2)] {
        assert!(with(other, &line).cosigned_at(&key).is_err());
    }
    let bytes =
        |line: &str| BASE64_STANDARD.decode(line.trim().rsplit(' ').next().unwrap()).unwrap();
    let renamed = bytes(&unsigned(ORIGIN, 5, 1).cosign("x", &signer, 77).unwrap());
    let mut later = bytes(&line);
    later[11] += 1;
    for forged in [[&later[..4], &renamed[4..]].concat(), later] {
        let line = format!("\u{2014} w {}\n", BASE64_STANDARD.encode(forged));
        assert!(with(unsigned(ORIGIN, 5, 1), &line).cosigned_at(&key).is_err());
    }

    let undated = unsigned(ORIGIN, 5, 1).cosign("w", &signer, 0).unwrap();
    assert_eq!(with(unsigned(ORIGIN, 5, 1), &undated).cosigned_at(&key), Ok(None));
    assert!(unsigned(ORIGIN, 5, 1).add_cosignature(&key, undated.as_bytes()).is_err());
    assert!(unsigned(&"o".repeat(256), 5, 1).cosign("w", &signer, 77).is_err());
    let classic = WitnessKey::new("w", ed25519(2).public_key()).unwrap();
    assert!(Quorum::new(vec![key, classic], 2).is_err());
}

#[test]
fn a_log_s_ml_dsa_key_vouches_for_no_extension_line_and_signs_no_statement() {
    let signer = MlDsa44Key::generate().unwrap();
    let key = WitnessKey::new(ORIGIN, signer.public_key()).unwrap();
    let pinned = PinnedLog::parse(key.to_string().as_bytes()).unwrap();
    let mut note = Checkpoint::sign(ORIGIN, 5, [1; 32], &ed25519(1)).unwrap();
    note.cosign(ORIGIN, &signer, 77).unwrap();
    pinned.verify_checkpoint(&note).unwrap();
    let extended = Checkpoint::parse(note.to_string().replace("\n\n", "\nmore\n\n").as_bytes());
    let refusal = pinned.verify_checkpoint(&extended.unwrap()).unwrap_err();
    assert!(refusal.to_string().contains("extension lines"));

    let statement = crate::Statement::sign(&signer, "a", "b", "text/plain", b"").unwrap();
    assert!(matches!(crate::Statement::parse(statement.logged()), Err(Error::Algorithm(_))));
}
