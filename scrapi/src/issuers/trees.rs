//! Computing the trees from a log's entries.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::value::RawValue;
use tallylog_merkle::{Frontier, Map, MapValue, leaf_hash};

use crate::error::malformed;
use crate::policy_change::ClockReset;
use crate::{Error, Hash, Notice, Statement, sha256};

/// The right edge of every issuer's tree, at one size of the log. A clone costs nothing.
#[derive(Debug, Clone)]
pub struct IssuerTrees {
    pub(super) origin: Arc<str>,
    pub(super) map: Map<IssuerTree>,
    pub(super) keys_sequence: u64,
    pub(super) clock_resets: Vec<(u64, ClockReset)>,
    /// The notices that concern every issuer.
    pub(super) notices: Chain,
}

/// Policy statements, each hashed with those before it.
#[derive(Debug, Clone, Default)]
pub(super) struct Chain {
    pub hash: Hash,
    pub indexes: Arc<Vec<u64>>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct IssuerTree {
    pub entries: Frontier,
    /// The changes to its policy, and the erasures of its entries.
    pub changes: Chain,
}

/// What the trees take from a policy statement.
#[derive(Deserialize)]
pub(super) struct Parts<'a> {
    pub sequence: u64,
    log: Option<&'a RawValue>,
    clock_reset: Option<ClockReset>,
    #[serde(default, borrow)]
    pub issuers: BTreeMap<String, &'a RawValue>,
    pub auditors: Option<&'a RawValue>,
    pub scoped_auditors: Option<&'a RawValue>,
    pub notice: Option<&'a RawValue>,
}

impl IssuerTrees {
    /// The trees of the empty log named `origin`.
    pub fn new(origin: &str) -> Self {
        let (map, clock_resets, notices) = Default::default();
        Self { origin: origin.into(), map, keys_sequence: 0, clock_resets, notices }
    }

    /// The key of the issuer `name` in the map of the log named `origin`.
    pub fn key(origin: &str, name: &str) -> Hash {
        let length = (origin.len() as u64).to_be_bytes();
        sha256(&[b"tallylog issuer", &length[..], origin.as_bytes(), name.as_bytes()].concat())
    }

    /// The tree of the issuer with this key, to [push](Frontier::push) its next [`issuer_leaf`] on.
    pub fn tree(&mut self, key: &Hash) -> &mut Frontier {
        &mut self.map.entry(key).entries
    }

    /// Takes in the next statement of the policy's chain, which is entry `index`.
    ///
    /// # Errors
    /// If its payload is no policy.
    pub fn add_policy(&mut self, index: u64, statement: &Statement) -> Result<(), Error> {
        let parts = Parts::read(statement)?;
        if parts.log.is_some() {
            self.keys_sequence = parts.sequence;
        }
        self.clock_resets.extend(parts.clock_reset.map(|reset| (index, reset)));
        for (name, terms) in parts.issuers {
            self.map.entry(&Self::key(&self.origin, &name)).changes.push(index, statement, terms);
        }
        if let Some(terms) = parts.notice {
            let chain = match read_notice(terms.get())? {
                Notice::Erased(erasure) => {
                    &mut self.map.entry(&Self::key(&self.origin, &erasure.issuer)).changes
                }
                _ => &mut self.notices,
            };
            chain.push(index, statement, terms);
        }
        Ok(())
    }

    /// What a head has as its `issuers-root`.
    pub fn root(&self) -> Hash {
        issuers_root(self.keys_sequence, &self.map.root(), &self.clock_resets, &self.notices.hash)
    }
}

impl MapValue for IssuerTree {
    fn leaf_hash(&self, key: &Hash) -> Hash {
        map_leaf(key, self.entries.size(), &self.entries.root(), &self.changes.hash)
    }
}

impl Chain {
    fn push(&mut self, index: u64, statement: &Statement, terms: &RawValue) {
        self.hash = chained(&self.hash, index, statement.digest(), terms.get());
        Arc::make_mut(&mut self.indexes).push(index);
    }
}

impl<'a> Parts<'a> {
    pub fn read(statement: &'a Statement) -> Result<Self, Error> {
        serde_json::from_slice(statement.payload()).map_err(|_| malformed!("it is no policy"))
    }

    /// What it says of the issuer `name`, byte for byte.
    pub fn terms(&self, name: &str) -> Option<&'a str> {
        self.notice.or_else(|| self.issuers.get(name).copied()).map(RawValue::get)
    }
}

pub(super) fn read_notice(terms: &str) -> Result<Notice, Error> {
    serde_json::from_str(terms).map_err(|_| malformed!("it is no notice"))
}

/// The leaf hash, in its issuer's tree, of the entry that was registered at `index` and `time`.
pub fn issuer_leaf(index: u64, time: u64, digest: &Hash) -> Hash {
    let mut leaf = [0; 48];
    leaf[..8].copy_from_slice(&index.to_be_bytes());
    leaf[8..16].copy_from_slice(&time.to_be_bytes());
    leaf[16..].copy_from_slice(digest);
    leaf_hash(&leaf)
}

pub(super) fn chained(before: &Hash, index: u64, digest: &Hash, terms: &str) -> Hash {
    sha256(&[before, &index.to_be_bytes()[..], digest, &sha256(terms.as_bytes())].concat())
}

pub(super) fn map_leaf(key: &Hash, count: u64, root: &Hash, policy_hash: &Hash) -> Hash {
    leaf_hash(&[key, &count.to_be_bytes()[..], root, policy_hash].concat())
}

pub(super) fn issuers_root(
    keys_sequence: u64,
    map: &Hash,
    resets: &[(u64, ClockReset)],
    notices: &Hash,
) -> Hash {
    let mut bytes = [&[2], &keys_sequence.to_be_bytes()[..], map].concat();
    let numbers = resets.iter().flat_map(|(index, reset)| [*index, reset.from, reset.to]);
    bytes.extend(numbers.flat_map(u64::to_be_bytes));
    let root = sha256(&bytes);
    if *notices == Hash::default() { root } else { sha256(&[&[3], &root[..], notices].concat()) }
}
