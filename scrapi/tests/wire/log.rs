//! A log in memory, which signs whatever a test tells it to.

use tallylog_merkle::{Frontier, Hash};
use tallylog_scrapi::{
    Algorithm, HeadClaims, Issuer, LogKeys, Policy, PolicyChange, Receipt, Role, SignedHead,
    Signer, SigningKey, Statement, c2sp, token,
};

pub const ORIGIN: &str = "log.example/test";
pub const ISSUER: &str = "urn:example:chat";

pub struct Log {
    pub receipt: SigningKey,
    pub gateway: SigningKey,
    pub operator: SigningKey,
    pub issuer: SigningKey,
    pub policy: Policy,
    pub entries: Vec<Statement>,
}

pub fn key(algorithm: Algorithm) -> SigningKey {
    SigningKey::generate(algorithm).unwrap().randomized()
}

pub fn statement(key: &SigningKey, payload: &str) -> Statement {
    Statement::sign(key, ISSUER, "subject", "text/plain", payload.as_bytes()).unwrap()
}

pub fn listing(key: Option<&SigningKey>, token: Option<&str>) -> PolicyChange {
    let mut issuer = Issuer::default();
    issuer.keys.extend(key.map(|key| key.public_key().clone().into()));
    issuer.tokens.extend(token.map(token::hash));
    let mut change = PolicyChange::default();
    change.issuers.insert(ISSUER.into(), Some(issuer));
    change
}

pub fn key_change(keys: LogKeys) -> PolicyChange {
    let mut change = PolicyChange::default();
    change.log = Some(keys);
    change
}

impl Log {
    pub fn new() -> Self {
        let [receipt, operator, issuer] = [(); 3].map(|()| key(Algorithm::Es256));
        let [gateway, checkpoint] = [(); 2].map(|()| key(Algorithm::EdDsa));
        let checkpoint = c2sp::checkpoint_key(ORIGIN, checkpoint.public_key()).unwrap();
        let [r, g, o] = [&receipt, &gateway, &operator].map(|key| key.public_key().clone());
        let mut first = listing(Some(&issuer), Some("token"));
        first.log = Some(LogKeys::new(r, g, o, checkpoint).unwrap());
        let first = first.sign_first(ORIGIN, &operator).unwrap();
        Self {
            receipt,
            gateway,
            operator,
            issuer,
            policy: Policy::first(&first).unwrap(),
            entries: vec![first],
        }
    }

    pub fn size(&self) -> u64 {
        self.entries.len() as u64
    }

    pub fn add(&mut self, count: usize) {
        for _ in 0..count {
            self.entries.push(statement(&self.issuer, &self.size().to_string()));
        }
    }

    pub fn change(&mut self, change: PolicyChange) {
        let statement = change.sign_next(&self.policy, &self.operator).unwrap();
        self.policy.apply(self.size(), &statement).unwrap();
        self.entries.push(statement);
    }

    /// Returns the retired key.
    pub fn rotate(&mut self, role: Role) -> SigningKey {
        let new = key(role.algorithm());
        self.change(key_change(
            self.policy.log_keys().rotated(role, new.public_key().clone()).unwrap(),
        ));
        let place = match role {
            Role::Receipt => &mut self.receipt,
            Role::Gateway => &mut self.gateway,
            _ => &mut self.operator,
        };
        std::mem::replace(place, new)
    }

    pub fn revoke(&mut self, key: &SigningKey) {
        self.change(key_change(self.policy.log_keys().revoked(key.public_key().kid()).unwrap()));
    }

    pub fn leaves(&self) -> Vec<Hash> {
        self.entries.iter().map(Statement::leaf_hash).collect()
    }

    pub fn claims(&self) -> HeadClaims {
        let root = tallylog_merkle::root(&self.leaves());
        HeadClaims::new(ORIGIN, self.size(), root, 1_800_000_000, self.policy.newest().0)
    }

    pub fn head(&self) -> SignedHead {
        SignedHead::sign(self.claims(), &self.receipt)
            .unwrap()
            .with_key_changes(self.policy.key_changes())
    }

    pub fn path(&self, index: u64) -> Vec<Hash> {
        Frontier::default().extended(&self.leaves()).inclusion(index).unwrap()
    }

    pub fn receipt(&self, index: u64) -> Receipt {
        Receipt::parse(&self.head().inclusion_receipt(index, &self.path(index))).unwrap()
    }

    pub fn policy_statements(&self) -> Vec<Statement> {
        let transparent = |(index, statement): (u64, &Statement)| {
            let mut statement = statement.clone();
            statement.add_receipt(self.head().inclusion_receipt(index, &self.path(index)));
            statement
        };
        self.policy.statements().map(transparent).collect()
    }
}
