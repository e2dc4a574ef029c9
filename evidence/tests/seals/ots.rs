use base64::prelude::*;
use proptest::prelude::*;
use serde_json::json;
use tallylog_evidence::time_anchor::{BlockHeader, BlockHeaders, OtsProof};
use tallylog_evidence::{Outcome, Status::*, certnode};
use tallylog_scrapi::sha256;

use crate::certnode::{minted, options, reasons};
use crate::*;

const IN_BLOCK_5: &[u8] = b"\x00\x05\x88\x96\x0d\x73\xd7\x19\x01\x01\x05";
const PENDING: &[u8] = b"\x00\x83\xdf\xe3\x0d\x2e\xf9\x0c\x8e\x02\x01c";

fn file(digest: &[u8], steps: &[u8]) -> Vec<u8> {
    [b"\0OpenTimestamps\0\0Proof\0\xbf\x89\xe2\xe8\x84\xe8\x92\x94\x01\x08", digest, steps].concat()
}

fn block(height: u64, merkle_root: &[u8]) -> BlockHeaders {
    let mut headers = BlockHeaders::new("a test");
    let header = hex::encode([&[0; 36], merkle_root, &[0; 12]].concat());
    headers.insert(height, Ok(BlockHeader::from_hex(&header, None).expect("a header")));
    headers
}

#[test]
fn real_proofs_lead_where_the_reference_says() {
    let Some(folder) = vectors("ots") else { return };
    let expected = read_json(&folder, "expected.json");
    assert_eq!(expected.as_object().unwrap().len(), 9);
    for (name, facts) in expected.as_object().unwrap() {
        let proof = OtsProof::parse(&read(&folder, name)).unwrap();
        let digest = hex::FromHex::from_hex(facts["digest"].as_str().unwrap()).unwrap();
        if facts["file_matches"] == true {
            assert_eq!(digest, sha256(&read(&folder, name.trim_end_matches(".ots"))));
        }
        let attestations = facts["attestations"].as_array().unwrap();
        let pending: Vec<_> = attestations.iter().filter_map(|a| a["pending"].as_str()).collect();
        assert_eq!(proof.pending().map(|(calendar, _)| calendar).collect::<Vec<_>>(), pending);
        assert_layer(&proof.verify(Some(&digest), None), "bitcoin", Undetermined, "");
        assert_layer(&proof.verify(Some(&[0; 32]), None), "bitcoin", Failed, "other data");
        let attested = attestations.iter().find(|a| a.get("bitcoin_height").is_some());
        assert_eq!(
            proof.heights(),
            Vec::from_iter(attested.and_then(|a| a["bitcoin_height"].as_u64()))
        );
        if let Some(attested) = attested {
            let mut root = hex::decode(attested["merkle_root_display"].as_str().unwrap()).unwrap();
            root.reverse();
            let headers = block(proof.heights()[0], &root);
            assert_eq!(proof.verify(Some(&digest), Some(&headers)).outcome(), Outcome::Valid);
            assert_eq!(proof.verify(None, Some(&headers)).outcome(), Outcome::Inconclusive);
        }
    }
    let headers = BlockHeaders::parse(&read(&folder, "headers.json")).unwrap();
    let verify = |name: &str| {
        let proof = OtsProof::parse(&read(&folder, &format!("{name}.ots"))).unwrap();
        proof.verify(Some(&sha256(&read(&folder, name))), Some(&headers))
    };
    assert_eq!(verify("hello-world.txt").facts()["bitcoin"]["time"], 1432827678);
    assert_layer(&verify("bad-stamp.txt"), "bitcoin", Failed, "Merkle root");
    assert_layer(&verify("empty"), "bitcoin", Undetermined, "not in your file");
}

#[test]
fn a_receipts_anchor_passes_fails_or_is_undetermined() {
    let receipt = minted("r-1", json!({}));
    let hash = hex::decode(receipt["hash"].as_str().unwrap()).unwrap();
    let (good, other) = (Some(block(5, &hash)), Some(block(5, &[1; 32])));
    for (proof, headers, outcome, reason) in [
        (file(&hash, IN_BLOCK_5), &good, Outcome::Valid, "claimed_height_differs"),
        (file(&hash, IN_BLOCK_5), &None, Outcome::Valid, "header_check_unavailable"),
        (
            file(&hash, IN_BLOCK_5),
            &Some(block(6, &hash)),
            Outcome::Inconclusive,
            "header_check_unavailable",
        ),
        (file(&hash, PENDING), &good, Outcome::Inconclusive, "no_block_attestation"),
        (file(&hash, IN_BLOCK_5), &other, Outcome::Invalid, "merkle_root_mismatch"),
        (file(&[1; 32], IN_BLOCK_5), &other, Outcome::Invalid, "hash_mismatch"),
        (file(&[1; 32], PENDING), &None, Outcome::Invalid, "hash_mismatch"),
        (file(&hash, b""), &None, Outcome::Invalid, "ots_proof_invalid"),
    ] {
        let anchor = json!({"ots_proof": BASE64_STANDARD.encode(proof), "bitcoin_block_height": 1});
        let mut options = options();
        options.headers.clone_from(headers);
        for anchor in [anchor.to_string().into(), anchor] {
            let receipt = edited(&receipt, |r| r["bitcoin_anchor"] = anchor);
            let verdict = certnode::verify(&bytes(&receipt), &options);
            assert_eq!((verdict.outcome(), reasons(&verdict)), (outcome, vec![reason]));
        }
    }
}

#[test]
fn an_upgrade_joins_the_branch_that_was_pending() {
    let digest = [7; 32];
    let blinded = [(); 2].map(|()| OtsProof::blind(&digest).unwrap());
    let proof =
        OtsProof::from_answers(&digest, &blinded.map(|(n, _)| (n, PENDING.to_vec()))).unwrap();
    for (_, commitment) in blinded {
        let answer = [b"\xff", PENDING, b"\x08", IN_BLOCK_5].concat();
        let upgraded = proof.upgraded(&commitment, &answer).unwrap();
        let verdict = upgraded.verify(Some(&digest), Some(&block(5, &sha256(&commitment))));
        assert_eq!((verdict.outcome(), upgraded.pending().count()), (Outcome::Valid, 3));
        assert!(proof.upgraded(&commitment, &[IN_BLOCK_5, PENDING].concat()).is_err());
    }
}

#[test]
fn a_hostile_proof_stops_at_a_limit() {
    let forks =
        |branch: &[u8], count| [&[b"\xff", branch].concat().repeat(count), PENDING].concat();
    for (steps, words) in [
        (vec![0x08; 300], "256 levels"),
        (vec![0xf3; 9], "4096 bytes"),
        (b"\xf0\xff\xff\xff\xff\xff\xff\xff\x7f".to_vec(), "a length is outside"),
        ([&[0xf0], [0xff; 20].as_slice()].concat(), "number is too large"),
        (forks(&[&[0xf2; 200], PENDING].concat(), 30), "4096 steps"),
        (forks(IN_BLOCK_5, 17), "16 blocks"),
        (vec![0; 70_000], "65536 bytes"),
        ([PENDING, b"\0"].concat(), "follow its end"),
        (vec![0x55], "unknown"),
    ] {
        let error = OtsProof::parse(&file(&[0; 32], &steps)).unwrap_err().to_string();
        assert!(error.contains(words), "{words}: {error}");
    }
}

#[test]
fn no_damaged_proof_reaches_the_block() {
    let Some(folder) = vectors("ots") else { return };
    let real = read(&folder, "hello-world.txt.ots");
    let headers = BlockHeaders::parse(&read(&folder, "headers.json")).unwrap();
    let digest = sha256(&read(&folder, "hello-world.txt"));
    proptest!(seeded(300), |(at in 0..real.len(), flip in 1..=255u8)| {
        let mut damaged = real.clone();
        damaged[at] ^= flip;
        let outcome = OtsProof::parse(&damaged).map(|p| p.verify(Some(&digest), Some(&headers)).outcome());
        prop_assert_ne!(outcome, Ok(Outcome::Valid));
    });
}
