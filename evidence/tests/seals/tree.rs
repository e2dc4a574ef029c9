use serde_json::{Value, json};
use tallylog_evidence::Outcome::*;
use tallylog_evidence::certnode::tree::{self, Given};
use tallylog_merkle::{Node, Plan, leaf_hash, root};
use tallylog_scrapi::*;

use crate::certnode::{minted, new_key, reasons};
use crate::*;

/// A log whose leaves hold receipts' hashes, as section 5 has it.
pub struct Log {
    pub trust: Trust,
    keys: LogKeys,
    key: SigningKey,
    operator: SigningKey,
    receipts: Vec<Value>,
    leaves: Vec<Hash>,
}

impl Log {
    pub fn new(size: u64) -> Self {
        let (key, operator) = (new_key(), new_key());
        let gateway = SigningKey::generate(Algorithm::EdDsa).expect("a key");
        let [receipt, gateway, operating] =
            [&key, &gateway, &operator].map(|k| k.public_key().clone());
        let keys = LogKeys::new(receipt, gateway, operating, "unused".into()).expect("keys");
        let receipts: Vec<_> = (0..size).map(|n| minted("r", json!({"n": n}))).collect();
        let hash =
            |receipt: &Value| hex::decode(receipt["hash"].as_str().expect("text")).expect("hex");
        let leaves = receipts.iter().map(|receipt| leaf_hash(&hash(receipt))).collect();
        Self { trust: trust(&keys), keys, key, operator, receipts, leaves }
    }

    pub fn head(&self, size: usize) -> SignedHead {
        let claims =
            HeadClaims::new("log", size as u64, root(&self.leaves[..size]), 1_700_000_000, 0);
        SignedHead::sign(claims, &self.key).expect("a head")
    }

    pub fn consistency(&self, first: u64, second: u64) -> Vec<Hash> {
        self.path(&Plan::consistency(first, second).expect("sizes"))
    }

    pub fn trust_after_revocation(&self) -> Trust {
        let keys = self.keys.rotated(Role::Receipt, new_key().public_key().clone());
        trust(&keys.and_then(|keys| keys.revoked(self.key.public_key().kid())).expect("keys"))
    }

    fn path(&self, plan: &Plan) -> Vec<Hash> {
        let hash = |node: &Node| {
            root(&self.leaves[(node.index << node.level) as usize..node.end() as usize])
        };
        plan.assemble(&plan.nodes().iter().map(hash).collect::<Vec<_>>()).expect("a path")
    }

    fn sth(&self, size: usize) -> Value {
        tree::sign_head(&self.head(size), &self.key).expect("a head")
    }

    fn given(&self) -> Given {
        let mut given = Given::default();
        given.trust = Some(self.trust.clone());
        given
    }
}

fn trust(keys: &LogKeys) -> Trust {
    let file =
        edited(&json!(keys), |f| (f["origin"], f["policy_sequence"]) = ("log".into(), 0.into()));
    Trust::parse(&bytes(&file)).expect("a trust file")
}

fn in_hex(path: Vec<Hash>) -> Vec<String> {
    path.iter().map(hex::encode).collect()
}

#[test]
fn a_head_is_a_receipt_by_the_logs_receipt_key() {
    let log = Log::new(3);
    let (sth, mut given) = (log.sth(3), log.given());
    let outcome = |sth: &Value, given: &Given| tree::verify_head(&bytes(sth), given).outcome();
    assert_eq!(outcome(&sth, &given), Valid);
    let four = ["tree_size", "root_hash", "timestamp", "sth_signature"];
    assert_eq!(outcome(&four.iter().map(|n| (*n, sth[n].clone())).collect(), &given), Valid);
    assert_eq!(outcome(&sth, &Given::default()), Inconclusive);
    for name in
        ["tree_size", "root_hash", "timestamp", "sth_signature", "signature", "data", "hash", "id"]
    {
        let other = tree::sign_head(
            &SignedHead::sign(HeadClaims::new("log", 4, [0; 32], 1, 0), &log.key).unwrap(),
            &log.key,
        )
        .unwrap();
        assert_eq!(
            outcome(&edited(&sth, |s| s[name] = other[name].clone()), &given),
            Invalid,
            "{name}"
        );
    }
    assert_eq!(outcome(&tree::sign_head(&log.head(3), &log.operator).unwrap(), &given), Invalid);
    let elsewhere = SignedHead::sign(HeadClaims::new("other", 3, [0; 32], 1, 0), &log.key).unwrap();
    assert_eq!(outcome(&tree::sign_head(&elsewhere, &log.key).unwrap(), &given), Invalid);
    given.trust = Some(log.trust_after_revocation());
    assert_eq!(outcome(&sth, &given), Invalid);
}

#[test]
fn an_inclusion_proof_needs_its_entry_and_its_head() {
    let log = Log::new(7);
    let path = in_hex(log.path(&Plan::inclusion(2, 7).unwrap()));
    let proof = json!({"leaf_index": 2, "tree_size": 7, "audit_path": path});
    let check = |proof: &Value, entry: Option<&Value>, size| {
        let mut given = log.given();
        (given.entry, given.heads) = (entry.map(bytes), vec![bytes(&log.sth(size))]);
        tree::verify_inclusion(&bytes(proof), &given).outcome()
    };
    let entry = &log.receipts[2];
    assert_eq!(check(&proof, Some(entry), 7), Valid);
    assert_eq!(check(&proof, None, 7), Inconclusive);
    assert_eq!(check(&proof, Some(entry), 6), Inconclusive);
    assert_eq!(check(&proof, Some(&log.receipts[3]), 7), Invalid);
    assert_eq!(check(&proof, Some(&edited(entry, |r| r["data"]["n"] = 9.into())), 7), Invalid);
    assert_eq!(check(&edited(&proof, |p| p["leaf_index"] = 3.into()), Some(entry), 7), Invalid);
    assert_eq!(
        check(&edited(&proof, |p| p["audit_path"][1] = "00".into()), Some(entry), 7),
        Invalid
    );
}

#[test]
fn a_consistency_proof_does_not_hide_a_fork() {
    let mut log = Log::new(7);
    let (kept, mut given) = (log.sth(3), log.given());
    let proof = |log: &Log| {
        let path = in_hex(log.consistency(3, 7));
        json!({"first_size": 3, "second_size": 7, "proof": path, "first_sth": log.sth(3), "sth": log.sth(7)})
    };
    given.heads = vec![bytes(&kept)];
    assert_eq!(tree::verify_consistency(&bytes(&proof(&log)), &given).outcome(), Valid);
    log.leaves[1] = [0; 32];
    let verdict = tree::verify_consistency(&bytes(&proof(&log)), &given);
    assert_eq!(reasons(&verdict), ["heads_disagree", "proof_invalid"]);
    let verdict =
        tree::verify_consistency(&bytes(&edited(&proof(&log), |p| remove(p, "first_sth"))), &given);
    assert_eq!((verdict.outcome(), reasons(&verdict)), (Invalid, vec!["proof_invalid"]));

    // A kept head of another size is compared with nothing.
    given.heads = vec![bytes(&log.sth(5))];
    let verdict = tree::verify_consistency(&bytes(&proof(&log)), &given);
    assert_eq!((verdict.outcome(), reasons(&verdict)), (Inconclusive, vec!["head_unused"]));
    assert_eq!(tree::verify_head(&bytes(&kept), &given).outcome(), Inconclusive);
}
