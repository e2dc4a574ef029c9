//! The part of the tree that both back ends keep, and the check that a batch extends it.

use std::ops::Range;

use sha2::{Digest, Sha256};
use tallylog_merkle::{Frontier, Hash, Node, leaf_hash, root};

use crate::{Error, Head, NewEntry};

/// Nodes below this level are not stored: each is computed from at most eight digests.
pub(crate) const LOWEST_KEPT: u8 = 4;

/// The part of a subject's hash that is stored.
pub(crate) type Subject = [u8; 16];

/// What a batch does to the tree.
pub(crate) struct Growth {
    pub frontier: Frontier,
    /// The nodes that the batch completes, from [`LOWEST_KEPT`] up.
    pub nodes: Vec<(Node, Hash)>,
}

impl Growth {
    pub fn of(before: &Frontier, entries: &[NewEntry]) -> Self {
        let mut frontier = before.clone();
        let mut nodes = Vec::new();
        for entry in entries {
            frontier.push_with(leaf_hash(&entry.digest), |node, hash| {
                if node.level >= LOWEST_KEPT {
                    nodes.push((node, *hash));
                }
            });
        }
        Self { frontier, nodes }
    }

    pub fn leads_to(&self, head: &Head) -> bool {
        self.frontier.size() == head.size && self.frontier.root() == head.root
    }
}

/// The size of the log that a batch is meant to extend.
pub(crate) fn size_before(entries: &[NewEntry], head: &Head) -> Result<u64, Error> {
    if entries.is_empty() {
        return Err(Error::Invalid("a batch without entries".into()));
    }
    // A digest spoilt in memory would otherwise be signed into the tree for good.
    if entries.iter().any(|new| !is_stub(new) && digest(&new.entry.statement) != new.digest) {
        return Err(wrong_digest());
    }
    head.size.checked_sub(entries.len() as u64).ok_or(Error::Conflict)
}

/// Whether the entry is forgotten, and not one whose statement was empty from the start.
pub(crate) fn is_stub(new: &NewEntry) -> bool {
    new.entry.is_forgotten() && new.digest != digest(&[])
}

/// Only a copy of a log takes entries that are forgotten already.
pub(crate) fn expect_whole(entries: &[NewEntry]) -> Result<(), Error> {
    if entries.iter().any(is_stub) { Err(wrong_digest()) } else { Ok(()) }
}

fn wrong_digest() -> Error {
    Error::Invalid("a digest that is not its statement's".into())
}

pub(crate) fn digest(statement: &[u8]) -> Hash {
    Sha256::digest(statement).into()
}

pub(crate) fn shorten(subject: &Hash) -> Subject {
    std::array::from_fn(|at| subject[at])
}

/// A hash that [`shorten`]s to `subject`.
pub(crate) fn widen(subject: &Subject) -> Hash {
    std::array::from_fn(|at| subject.get(at).copied().unwrap_or(0))
}

/// The positions at `level` that lie under `node`.
pub(crate) fn under(node: Node, level: u8) -> Range<u64> {
    let height = node.level - level;
    node.index << height..(node.index + 1) << height
}

/// The hash of the subtree over the entries with these digests.
pub(crate) fn over_digests<'a>(digests: impl IntoIterator<Item = &'a Hash>) -> Hash {
    root(&digests.into_iter().map(|digest| leaf_hash(digest)).collect::<Vec<Hash>>())
}

/// Up to `count` indexes from `start`, as far as a log of `size` entries has them.
pub(crate) fn page(start: u64, count: usize, size: u64) -> Range<u64> {
    start.min(size)..start.saturating_add(count as u64).min(size)
}
