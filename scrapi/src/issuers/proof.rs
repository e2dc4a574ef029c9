//! One issuer's tree and policy, proved under a head.

use std::ops::RangeInclusive;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use tallylog_merkle::{Frontier, leaf_hash, root_from_map_path, verify_joint};

use super::trees::{IssuerTrees, Parts, chained, issuers_root, map_leaf, read_notice};
use crate::error::malformed;
use crate::policy_change::{ClockReset, Digest, Issuer};
use crate::text::quoted;
use crate::{
    Authorized, Error, Hash, LogKeys, Notice, Notices, Policy, Role, Statement, Trust, VerifiedHead,
};

/// The proof as it travels. Nothing in it has been checked: see [`IssuerProof::verify`].
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IssuerProof {
    issuer: String,
    count: u64,
    root: Digest,
    path: Vec<Digest>,
    keys_sequence: u64,
    clock_resets: Vec<Reset>,
    changes: Vec<ChangeProof>,
    changes_path: Vec<Digest>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    notices: Vec<ChangeProof>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Reset {
    entry: u64,
    from: u64,
    to: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ChangeProof {
    entry: u64,
    digest: Digest,
    terms: String,
    statement: Option<String>,
}

/// A change to one issuer's part of the policy.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Change {
    /// The index of its policy statement.
    pub entry: u64,
    /// That statement's digest.
    pub digest: Hash,
    /// The issuer from then on; `None` if it was removed.
    pub issuer: Option<Issuer>,
    /// Whether the operator's signature was checked. If not, the change is the log's word.
    pub is_signed: bool,
}

/// What a head says of one issuer. Only [`IssuerProof::verify`] makes it.
#[derive(Debug, Clone)]
pub struct ProvenIssuer {
    name: String,
    count: u64,
    root: Hash,
    changes: Vec<Change>,
    notices: Arc<Notices>,
    /// From the newest change of the log's keys under the head, to the newest that the verifier knows.
    key_sequences: RangeInclusive<u64>,
    /// It has no statements, and so must not leave this type.
    policy: Policy,
}

impl IssuerTrees {
    /// The proof for the issuer `name`; `None` if it has neither entries nor a policy. `policy` has
    /// the statements that the trees took in, and `prove` gives the joint path of their indexes.
    ///
    /// # Errors
    /// If `prove` fails, or `policy` is another log's.
    pub fn prove<E: From<Error>>(
        &self,
        name: &str,
        policy: &Policy,
        prove: impl FnOnce(&[u64]) -> Result<Vec<Hash>, E>,
    ) -> Result<Option<IssuerProof>, E> {
        let Some((tree, path)) = self.map.prove(&Self::key(&self.origin, name)) else {
            return Ok(None);
        };
        let change = |entry: &u64| {
            let lacking = || malformed!("the policy lacks entry {entry}");
            let statement = policy.statement_at(*entry).ok_or_else(lacking)?;
            let parts = Parts::read(statement)?;
            let is_alone = parts.issuers.len() <= 1
                && parts.scoped_auditors.is_none()
                && (parts.auditors.is_none() || parts.sequence == 0);
            Ok(ChangeProof {
                entry: *entry,
                digest: Digest(*statement.digest()),
                terms: parts.terms(name).ok_or_else(lacking)?.to_owned(),
                statement: is_alone.then(|| BASE64_STANDARD.encode(statement.logged())),
            })
        };
        let reset =
            |(entry, ClockReset { from, to }): &_| Reset { entry: *entry, from: *from, to: *to };
        let mut indexes = [&tree.changes.indexes[..], &self.notices.indexes].concat();
        indexes.sort_unstable();
        Ok(Some(IssuerProof {
            issuer: name.to_owned(),
            count: tree.entries.size(),
            root: Digest(tree.entries.root()),
            path: path.into_iter().map(Digest).collect(),
            keys_sequence: self.keys_sequence,
            clock_resets: self.clock_resets.iter().map(reset).collect(),
            changes: tree.changes.indexes.iter().map(change).collect::<Result<_, Error>>()?,
            changes_path: prove(&indexes)?.into_iter().map(Digest).collect(),
            notices: self.notices.indexes.iter().map(change).collect::<Result<_, Error>>()?,
        }))
    }
}

impl IssuerProof {
    /// Checks the proof under `head`, with the keys that the user pinned.
    ///
    /// # Errors
    /// If the head signs no issuers' trees, or the proof does not hold.
    pub fn verify(&self, pinned: &Trust, head: &VerifiedHead) -> Result<ProvenIssuer, Error> {
        let (trust, claims) = (pinned.following(head)?, head.claims());
        let fails = |why: &str| Error::Untrusted(format!("issuer {}: {why}", quoted(&self.issuer)));
        let keys = trust.log_keys().ok_or_else(|| fails("its proof needs the log's trust file"))?;
        let signed =
            claims.issuers_root.ok_or_else(|| fails("the head signs no issuers' trees"))?;
        let hashes = |path: &[Digest]| path.iter().map(|hash| hash.0).collect::<Vec<_>>();
        let link = |hash, one: &ChangeProof| chained(&hash, one.entry, &one.digest.0, &one.terms);
        let key = IssuerTrees::key(&claims.origin, &self.issuer);
        let leaf =
            map_leaf(&key, self.count, &self.root.0, &self.changes.iter().fold([0; 32], link));
        let resets =
            self.clock_resets.iter().map(|one| (one.entry, ClockReset::new(one.from, one.to)));
        let resets: Vec<_> = resets.collect();
        let map = root_from_map_path(&key, &leaf, &hashes(&self.path));
        let common = self.notices.iter().fold([0; 32], link);
        if map.map(|map| issuers_root(self.keys_sequence, &map, &resets, &common)) != Some(signed) {
            return Err(fails("its tree and policy do not lead to the root that the head signs"));
        }
        let key_sequences = self.keys_sequence..=trust.policy_sequence().unwrap_or(0);
        if key_sequences.is_empty() {
            return Err(fails("the log has changed its keys, and the head does not show how"));
        }
        if ![&self.changes, &self.notices].iter().all(|list| list.is_sorted_by_key(|one| one.entry))
        {
            return Err(fails("the changes to its policy are out of order"));
        }
        let mut all: Vec<_> = self.changes.iter().chain(&self.notices).collect();
        all.sort_by_key(|one| one.entry);
        let leaves: Vec<_> = all.iter().map(|one| (one.entry, leaf_hash(&one.digest.0))).collect();
        verify_joint(&leaves, claims.size, &hashes(&self.changes_path), &claims.root)
            .map_err(|_| fails("a change to its policy is not in the main tree"))?;
        let (mut changes, mut notices) = (Vec::new(), Notices::default());
        for one in all {
            let (entry, digest) = (one.entry, one.digest.0);
            let is_signed = one.is_signed(&self.issuer, &claims.origin, keys)?;
            match read_notice(&one.terms) {
                Ok(Notice::Erased(erasure)) if erasure.issuer != self.issuer => {
                    return Err(fails("it shows an erasure of another issuer's entries"));
                }
                Ok(_) if one.statement.is_none() => return Err(fails("a notice is not signed")),
                Ok(notice) => notices.add(entry, notice)?,
                Err(_) => {
                    let issuer = Issuer::read(&one.terms)?;
                    changes.push(Change { entry, digest, issuer, is_signed });
                }
            }
        }
        let history = changes.iter().map(|change| (change.entry, change.issuer.clone()));
        let policy = Policy::of_one_issuer(&claims.origin, keys, &self.issuer, history, resets);
        let (name, count, root) = (self.issuer.clone(), self.count, self.root.0);
        Ok(ProvenIssuer {
            name,
            count,
            root,
            changes,
            notices: notices.into(),
            key_sequences,
            policy,
        })
    }
}

impl ChangeProof {
    /// Whether an operator key that is not revoked signed the terms.
    fn is_signed(&self, name: &str, origin: &str, keys: &LogKeys) -> Result<bool, Error> {
        let entry = self.entry;
        let mut is_signed = false;
        if let Some(text) = &self.statement {
            let bytes = BASE64_STANDARD.decode(text).unwrap_or_default();
            let statement = Statement::parse(&bytes)?;
            let mut operators = keys.all().iter().filter(|key| key.role == Role::Operator);
            let signer = operators.find(|key| statement.is_signed_by(&key.jwk.key));
            let terms = Parts::read(&statement)?.terms(name);
            let fits = crate::sha256(&bytes) == self.digest.0
                && statement.is_policy()
                && statement.issuer() == Some(origin)
                && terms == Some(&self.terms);
            let unsigned = format!("the operator did not sign the issuer's terms in entry {entry}");
            is_signed = signer.filter(|_| fits).ok_or(Error::Untrusted(unsigned))?.jwk.is_usable();
        }
        Ok(is_signed)
    }
}

impl ProvenIssuer {
    /// The issuer's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How many entries it has.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Whether `tree` is the tree of all of them.
    pub fn has_tree(&self, tree: &Frontier) -> bool {
        (tree.size(), tree.root()) == (self.count, self.root)
    }

    /// Every change to its part of the policy, oldest first.
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    /// The erasures of its entries, and the notices that concern every issuer.
    pub fn notices(&self) -> &Arc<Notices> {
        &self.notices
    }

    /// The log's keys, as the verifier knows them.
    pub fn log_keys(&self) -> &LogKeys {
        self.policy.log_keys()
    }

    /// Whether `listed` has the log's keys as they were under the head, or at a later time that
    /// the verifier knows of.
    pub fn has_keys_of(&self, listed: &Trust) -> bool {
        let Some((keys, sequence)) = listed.log_keys().zip(listed.policy_sequence()) else {
            return false;
        };
        let is_known = sequence < *self.key_sequences.end() || keys == self.log_keys();
        self.key_sequences.contains(&sequence)
            && is_known
            && keys.check_successor(self.log_keys()).is_ok()
    }

    /// As [`Policy::clock_resets`].
    pub fn clock_resets(&self) -> &[(u64, ClockReset)] {
        self.policy.clock_resets()
    }

    /// As [`Policy::authorize`], for this issuer alone. Any gateway key that is not revoked may wrap.
    ///
    /// # Errors
    /// As there.
    pub fn authorize<'a>(
        &'a self,
        statement: &'a Statement,
        index: u64,
        time: u64,
    ) -> Result<Authorized<'a>, Error> {
        self.policy.authorize(statement, index, time)
    }
}
