//! Following a tree as it grows.

use crate::plan::{inclusion_path, subtrees};
use crate::{Error, Hash, Node, Plan, expect_length, fold, node_hash};

/// The right edge of a tree: all that is needed to append leaves and compute the root.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Frontier {
    size: u64,
    hashes: Vec<Hash>,
}

impl Frontier {
    /// The nodes that make up the frontier of a tree of `size` leaves, largest first.
    pub fn nodes(size: u64) -> Vec<Node> {
        subtrees(0..size).collect()
    }

    /// A frontier from the hashes of [`Frontier::nodes`].
    ///
    /// # Errors
    /// If the number of hashes does not fit `size`.
    pub fn new(size: u64, hashes: Vec<Hash>) -> Result<Self, Error> {
        expect_length(size.count_ones() as usize, hashes.len())?;
        Ok(Self { size, hashes })
    }

    /// The frontier just before leaf `index`, which is the left siblings of its inclusion proof.
    ///
    /// # Errors
    /// If the index or the proof's length does not fit `size`.
    pub fn before(index: u64, size: u64, proof: &[Hash]) -> Result<Self, Error> {
        let path = inclusion_path(index, size)?;
        expect_length(path.len(), proof.len())?;
        let left = path.iter().zip(proof).rev().filter(|(leaves, _)| leaves.end <= index);
        Self::new(index, left.map(|(_, hash)| *hash).collect())
    }

    /// The number of leaves.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The hashes of [`Frontier::nodes`].
    pub fn hashes(&self) -> &[Hash] {
        &self.hashes
    }

    /// The root of the tree.
    pub fn root(&self) -> Hash {
        fold(&self.hashes)
    }

    /// Appends a leaf hash.
    pub fn push(&mut self, leaf: Hash) {
        self.push_with(leaf, |_, _| {});
    }

    /// Appends a leaf hash, and calls `completed` with each node that it completes, the leaf first.
    pub fn push_with(&mut self, leaf: Hash, mut completed: impl FnMut(Node, &Hash)) {
        let mut node = Node { level: 0, index: self.size };
        let mut hash = leaf;
        completed(node, &hash);
        while node.index % 2 == 1
            && let Some(left) = self.hashes.pop()
        {
            node = Node { level: node.level + 1, index: node.index / 2 };
            hash = node_hash(&left, &hash);
            completed(node, &hash);
        }
        self.hashes.push(hash);
        self.size = self.size.saturating_add(1);
    }

    /// The tree after appending `leaves`, able to prove each of them without reading anything.
    pub fn extended(&self, leaves: &[Hash]) -> Extension {
        let mut levels = vec![Vec::new(); 64];
        for (node, hash) in subtrees(0..self.size).zip(&self.hashes) {
            levels[usize::from(node.level)].push(*hash);
        }
        let mut frontier = self.clone();
        for leaf in leaves {
            frontier.push_with(*leaf, |node, hash| levels[usize::from(node.level)].push(*hash));
        }
        Extension { start: self.size, levels, frontier }
    }
}

/// A frontier together with the nodes that a run of new leaves added to it.
#[derive(Debug, Clone)]
pub struct Extension {
    start: u64,
    /// Each level starts at an even index: with the old frontier's node, if it had one there.
    levels: Vec<Vec<Hash>>,
    frontier: Frontier,
}

impl Extension {
    /// The frontier after the new leaves.
    pub fn frontier(&self) -> &Frontier {
        &self.frontier
    }

    /// The inclusion proof of a new leaf in the extended tree; `None` for any other index.
    pub fn inclusion(&self, index: u64) -> Option<Vec<Hash>> {
        if index < self.start {
            return None;
        }
        let plan = Plan::inclusion(index, self.frontier.size).ok()?;
        let hashes: Option<Vec<Hash>> = plan.nodes().iter().map(|node| self.hash(*node)).collect();
        plan.assemble(&hashes?).ok()
    }

    fn hash(&self, node: Node) -> Option<Hash> {
        let offset = node.index.checked_sub((self.start >> node.level) & !1)?;
        self.levels[usize::from(node.level)].get(usize::try_from(offset).ok()?).copied()
    }
}
