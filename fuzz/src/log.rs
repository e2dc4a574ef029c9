//! A small log that is the same in every run, so that a saved input means the same again.

use std::sync::LazyLock;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use tallylog_merkle::{Frontier, Hash, Plan, root};
use tallylog_scrapi::{
    HeadClaims, Issuer, LogKeys, Policy, PolicyChange, Role, SignedHead, Signer, SigningKey,
    Statement, Trust, c2sp, token,
};

pub const ORIGIN: &str = "log.example/fuzz";
pub const ISSUER: &str = "urn:example:chat";
pub const TIME: u64 = 1_800_000_000;

// The seeds of the keys.
pub const ISSUER_KEY: u8 = 1;
pub const CHECKPOINT_KEY: u8 = 2;
pub const OPERATOR_KEY: u8 = 3;
pub const RECEIPT_KEY: u8 = 4;
const REVOKED_KEY: u8 = 5;
pub const OTHER_KEY: u8 = 6;
const GATEWAY_KEY: u8 = 7;

pub static LOG: LazyLock<Log> = LazyLock::new(Log::new);

/// Its first receipt key was rotated out and then revoked.
pub struct Log {
    /// From before the key changes.
    pub trust: Trust,
    pub policy: Policy,
    pub entries: Vec<Statement>,
    pub leaves: Vec<Hash>,
    /// The only head that a usable key signed.
    pub head: SignedHead,
}

impl Log {
    fn new() -> Self {
        let (operator, issuer) = (p256(OPERATOR_KEY), ed25519(ISSUER_KEY));
        let mut listed = Issuer::default();
        listed.keys.push(issuer.public_key().clone().into());
        listed.tokens.push(token::hash("token"));
        let mut policy = first_policy([(ISSUER.to_owned(), listed)]);
        let (trust, mut entries) = (policy.trust(), vec![policy.newest().1.clone()]);

        let receipt = p256(RECEIPT_KEY);
        let rotated = policy.log_keys().rotated(Role::Receipt, receipt.public_key().clone());
        let rotated = rotated.expect("a new key");
        let revoked = rotated.revoked(p256(REVOKED_KEY).public_key().kid()).expect("a retired key");
        for keys in [rotated, revoked] {
            let mut change = PolicyChange::default();
            change.log = Some(keys);
            let statement = change.sign_next(&policy, &operator).expect("a key in memory");
            policy.apply(entries.len() as u64, &statement).expect("the next change");
            entries.push(statement);
        }
        entries.extend((0..4).map(|payload| {
            Statement::sign(&issuer, ISSUER, "subject", "text/plain", &[payload])
                .expect("a key in memory")
        }));

        let leaves: Vec<_> = entries.iter().map(Statement::leaf_hash).collect();
        let (size, policy_entry) = (leaves.len() as u64, policy.newest().0);
        let claims = HeadClaims::new(ORIGIN, size, root(&leaves), TIME, policy_entry);
        let head = SignedHead::sign(claims, &receipt).expect("a key in memory");
        Self { trust, head: head.with_key_changes(policy.key_changes()), policy, entries, leaves }
    }

    pub fn size(&self) -> u64 {
        self.leaves.len() as u64
    }

    /// `None` past the log's size.
    pub fn root(&self, size: u64) -> Option<Hash> {
        self.leaves.get(..size.try_into().ok()?).map(root)
    }

    pub fn inclusion(&self, index: u64) -> Vec<Hash> {
        Frontier::default().extended(&self.leaves).inclusion(index).expect("an entry")
    }

    pub fn consistency(&self, first: u64) -> Vec<Hash> {
        let plan = Plan::consistency(first, self.size()).expect("a smaller size");
        let nodes = plan.nodes().iter().map(|node| {
            root(&self.leaves[(node.index as usize) << node.level..][..1 << node.level])
        });
        plan.assemble(&nodes.collect::<Vec<_>>()).expect("the planned nodes")
    }
}

pub fn first_policy(issuers: impl IntoIterator<Item = (String, Issuer)>) -> Policy {
    let checkpoint = c2sp::checkpoint_key(ORIGIN, ed25519(CHECKPOINT_KEY).public_key());
    let [receipt, gateway, operator] =
        [p256(REVOKED_KEY), ed25519(GATEWAY_KEY), p256(OPERATOR_KEY)]
            .map(|key| key.public_key().clone());
    let keys = LogKeys::new(receipt, gateway, operator, checkpoint.expect("an Ed25519 key"));
    let mut first = PolicyChange::default();
    first.log = Some(keys.expect("keys of the right types"));
    first.issuers.extend(issuers.into_iter().map(|(name, issuer)| (name, Some(issuer))));
    let statement = first.sign_first(ORIGIN, &p256(OPERATOR_KEY)).expect("a key in memory");
    Policy::first(&statement).expect("a first policy")
}

pub fn ed25519(seed: u8) -> SigningKey {
    SigningKey::from_ed25519_seed(&[seed; 32]).expect("any seed")
}

pub fn p256(seed: u8) -> SigningKey {
    // RFC 5915: the version, the scalar and the curve.
    let curve = b"\xa0\x0a\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07";
    let der = [&b"\x30\x31\x02\x01\x01\x04\x20"[..], &[seed; 32], curve].concat();
    SigningKey::from_pem(pem("EC PRIVATE KEY", &der).as_bytes()).expect("a scalar in range")
}

pub fn pem(label: &str, der: &[u8]) -> String {
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", BASE64_STANDARD.encode(der))
}
