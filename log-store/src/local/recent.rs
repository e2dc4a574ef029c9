//! The records that the index has yet to take in.

use std::collections::BTreeMap;

use tallylog_merkle::Hash;

use super::tables::HeadPlace;

/// All nodes from this level up stay in memory, at a quarter of a byte for each entry.
pub(crate) const UPPER: u8 = 8;

/// An entry's digest, and its position in the journal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Leaf {
    pub digest: Hash,
    pub position: u64,
}

/// What the journal's tail adds to the index.
#[derive(Debug, Clone, Default)]
pub(crate) struct Recent {
    /// The number of entries in the index.
    pub start: u64,
    /// Where the tail starts in the journal.
    pub from: u64,
    /// Where it ends.
    pub end: u64,
    pub leaves: Vec<Leaf>,
    pub subjects: Vec<u64>,
    /// The new nodes of level [`LOWEST_KEPT`](crate::tree::LOWEST_KEPT).
    pub lower: Vec<Hash>,
    /// The new nodes of level [`UPPER`].
    pub upper: Vec<Hash>,
    pub heads: Vec<HeadPlace>,
    pub notes: BTreeMap<(String, u64), u64>,
}

impl Recent {
    pub fn size(&self) -> u64 {
        self.start + self.leaves.len() as u64
    }
}
