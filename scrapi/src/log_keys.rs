//! The log's own keys, and the rules by which they may change.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::error::malformed;
use crate::text::quoted;
use crate::{Algorithm, Error, Jwk, KeyStatus, PublicKey};

/// What one of the log's keys signs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// Heads and receipts.
    #[default]
    Receipt,
    /// Statements that wrap a bare payload.
    Gateway,
    /// Policy statements.
    Operator,
}

impl Role {
    /// The algorithm of a key in this role.
    pub fn algorithm(self) -> Algorithm {
        match self {
            Self::Receipt | Self::Operator => Algorithm::Es256,
            Self::Gateway => Algorithm::EdDsa,
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Receipt => "receipt",
            Self::Gateway => "gateway",
            Self::Operator => "operator",
        })
    }
}

/// One of the log's keys.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LogKey {
    /// What it signs.
    #[serde(default)]
    pub role: Role,
    /// The key and its status.
    #[serde(flatten)]
    pub jwk: Jwk,
}

/// Every key that a log has had, with exactly one active in each role.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct LogKeys {
    checkpoint_key: String,
    keys: Vec<LogKey>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Unchecked {
    pub checkpoint_key: String,
    pub keys: Vec<LogKey>,
}

impl LogKeys {
    /// The keys of a new log. `checkpoint_key` is a C2SP verifier key.
    ///
    /// # Errors
    /// If a key's algorithm is not its role's, or one key has two roles.
    pub fn new(
        receipt: PublicKey,
        gateway: PublicKey,
        operator: PublicKey,
        checkpoint_key: String,
    ) -> Result<Self, Error> {
        let keys = [(Role::Receipt, receipt), (Role::Gateway, gateway), (Role::Operator, operator)];
        let keys = keys.into_iter().map(|(role, key)| LogKey { role, jwk: key.into() }).collect();
        Unchecked { checkpoint_key, keys }.try_into()
    }

    /// The C2SP verifier key of the log's checkpoints.
    pub fn checkpoint_key(&self) -> &str {
        &self.checkpoint_key
    }

    /// All the keys, oldest first.
    pub fn all(&self) -> &[LogKey] {
        &self.keys
    }

    /// The key that signs in `role` now.
    pub fn active(&self, role: Role) -> &PublicKey {
        let active = active(&self.keys, role).next();
        &active.expect("every role has an active key: it is checked on construction").jwk.key
    }

    /// The key with this kid.
    pub fn find(&self, kid: &[u8]) -> Option<&LogKey> {
        self.keys.iter().find(|key| key.jwk.kid.as_bytes() == kid)
    }

    /// These keys with `key` active in `role`, and the one before it retired.
    ///
    /// # Errors
    /// If the log has had `key` before, or its algorithm is not the role's.
    pub fn rotated(&self, role: Role, key: PublicKey) -> Result<Self, Error> {
        let mut keys = self.keys.clone();
        for old in keys.iter_mut().filter(|old| old.role == role) {
            old.jwk.status = old.jwk.status.max(KeyStatus::Retired);
        }
        keys.push(LogKey { role, jwk: key.into() });
        Unchecked { checkpoint_key: self.checkpoint_key.clone(), keys }.try_into()
    }

    /// These keys with `kid` revoked.
    ///
    /// # Errors
    /// If there is no such key, or it is active: rotate it first.
    pub fn revoked(&self, kid: &str) -> Result<Self, Error> {
        let mut keys = self.keys.clone();
        let key = keys.iter_mut().find(|key| key.jwk.kid == kid);
        let unknown = || Error::Key(format!("the log has no key with kid {}", quoted(kid)));
        key.ok_or_else(unknown)?.jwk.status = KeyStatus::Revoked;
        Unchecked { checkpoint_key: self.checkpoint_key.clone(), keys }.try_into()
    }

    /// Checks that `next` forgets no key and brings none back.
    pub(crate) fn check_successor(&self, next: &Self) -> Result<(), Error> {
        if next.checkpoint_key != self.checkpoint_key {
            return Err(Error::Untrusted(
                "the checkpoint key differs, and it never changes".into(),
            ));
        }
        for old in &self.keys {
            let kept = next.find(old.jwk.kid.as_bytes());
            if !kept.is_some_and(|new| new.role == old.role && new.jwk.status >= old.jwk.status) {
                return Err(Error::Untrusted(format!(
                    "the {} key {} is left out, has another role, or is brought back into use",
                    old.role, old.jwk.kid
                )));
            }
        }
        Ok(())
    }
}

impl TryFrom<Unchecked> for LogKeys {
    type Error = Error;

    fn try_from(Unchecked { checkpoint_key, keys }: Unchecked) -> Result<Self, Error> {
        let mut seen = std::collections::BTreeSet::new();
        for LogKey { role, jwk } in &keys {
            if jwk.kid != jwk.key.kid() {
                return Err(malformed!("kid {} is not its key's thumbprint", quoted(&jwk.kid)));
            }
            if !seen.insert(&jwk.kid) {
                return Err(malformed!("the log already has key {}; use a new one", jwk.kid));
            }
            if jwk.key.algorithm() != role.algorithm() {
                let (needed, found) = (role.algorithm(), jwk.key.algorithm());
                return Err(malformed!("the {role} key must be for {needed}, not {found}"));
            }
        }
        for role in [Role::Receipt, Role::Gateway, Role::Operator] {
            if active(&keys, role).count() != 1 {
                return Err(malformed!("the log needs exactly one active {role} key"));
            }
        }
        Ok(Self { checkpoint_key, keys })
    }
}

fn active(keys: &[LogKey], role: Role) -> impl Iterator<Item = &LogKey> {
    keys.iter().filter(move |key| key.role == role && key.jwk.status == KeyStatus::Active)
}
