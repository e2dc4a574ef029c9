//! Which nodes make up a proof (RFC 6962 sections 2.1.1 and 2.1.2).

use std::ops::Range;

use crate::{Error, Hash, expect_length, fold, split};

/// A perfect subtree: the leaves from `index << level` up to `(index + 1) << level`. Its hash never
/// changes once the tree covers it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Node {
    /// The height above the leaves.
    pub level: u8,
    /// The position within the level.
    pub index: u64,
}

impl Node {
    /// The smallest tree size that covers this node.
    pub fn end(self) -> u64 {
        let width = 1u64.checked_shl(self.level.into()).unwrap_or(u64::MAX);
        self.index.saturating_add(1).saturating_mul(width)
    }
}

/// The O(log n) nodes to read for a proof, and how to put it together from their hashes.
#[derive(Debug, Clone)]
pub struct Plan {
    nodes: Vec<Node>,
    /// For each hash of the proof, the run of `nodes` that it covers.
    parts: Vec<Range<usize>>,
}

impl Plan {
    /// The inclusion proof of leaf `index` in the tree of `size` leaves.
    ///
    /// # Errors
    /// If `index` is not below `size`.
    pub fn inclusion(index: u64, size: u64) -> Result<Self, Error> {
        Ok(Self::over(inclusion_path(index, size)?))
    }

    /// The proof that the tree of `second` leaves extends the tree of `first`.
    ///
    /// # Errors
    /// If `first` is zero or above `second`.
    pub fn consistency(first: u64, second: u64) -> Result<Self, Error> {
        let (seed, siblings) = consistency_path(first, second)?;
        Ok(Self::over(seed.into_iter().chain(siblings)))
    }

    /// One proof of all the leaves at `indexes`, for [`verify_joint`](crate::verify_joint).
    ///
    /// # Errors
    /// If the indexes do not ascend, or one is not below `size`.
    pub fn joint(indexes: &[u64], size: u64) -> Result<Self, Error> {
        Ok(Self::over(joint_path(indexes, size)?))
    }

    /// The nodes whose hashes [`Plan::assemble`] takes, in order.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// Makes the proof.
    ///
    /// # Errors
    /// If there is not one hash for each node.
    pub fn assemble(&self, hashes: &[Hash]) -> Result<Vec<Hash>, Error> {
        expect_length(self.nodes.len(), hashes.len())?;
        Ok(self.parts.iter().map(|part| fold(&hashes[part.clone()])).collect())
    }

    fn over(ranges: impl IntoIterator<Item = Range<u64>>) -> Self {
        let mut nodes = Vec::with_capacity(48);
        let parts = ranges.into_iter().map(|range| {
            let from = nodes.len();
            nodes.extend(subtrees(range));
            from..nodes.len()
        });
        Self { parts: parts.collect(), nodes }
    }
}

/// The perfect subtrees that cover a node of an RFC 6962 tree, largest first.
pub(crate) fn subtrees(mut range: Range<u64>) -> impl Iterator<Item = Node> {
    std::iter::from_fn(move || {
        let level = (range.end - range.start).checked_ilog2()?;
        let node = Node { level: level as u8, index: range.start >> level };
        range.start += 1 << level;
        Some(node)
    })
}

/// The leaves under each hash of an inclusion proof, from the leaf upwards.
pub(crate) fn inclusion_path(index: u64, size: u64) -> Result<Vec<Range<u64>>, Error> {
    if index >= size {
        return Err(Error::IndexOutOfRange { index, size });
    }
    Ok(descend(index, size, |node| node.end - node.start == 1).1)
}

/// The leaves under each hash of a joint path: the largest subtrees that hold none of `indexes`.
pub(crate) fn joint_path(indexes: &[u64], size: u64) -> Result<Vec<Range<u64>>, Error> {
    let mut bound = size;
    for index in indexes.iter().rev() {
        if *index >= std::mem::replace(&mut bound, *index) {
            return Err(Error::IndexOutOfRange { index: *index, size });
        }
    }
    let (mut others, mut unvisited) = (Vec::new(), vec![(0..size, indexes)]);
    while let Some((subtree, held)) = unvisited.pop() {
        if held.is_empty() {
            others.push(subtree);
        } else if subtree.end - subtree.start > 1 {
            let middle = subtree.start + split(subtree.end - subtree.start);
            let (left, right) = held.split_at(held.partition_point(|index| *index < middle));
            unvisited.extend([(middle..subtree.end, right), (subtree.start..middle, left)]);
        }
    }
    Ok(others)
}

type Leaves = Range<u64>;

/// The subtree that ends the first tree, unless it is the whole of it, and the siblings above it.
pub(crate) fn consistency_path(
    first: u64,
    second: u64,
) -> Result<(Option<Leaves>, Vec<Leaves>), Error> {
    if first == 0 || first > second {
        return Err(Error::BadSizes { first, second });
    }
    let (seed, siblings) = descend(first - 1, second, |node| node.end == first);
    Ok(((seed.start > 0).then_some(seed), siblings))
}

/// Walks from the root towards `leaf` until `stop`. Gives that node and its siblings, lowest first.
fn descend(leaf: u64, size: u64, stop: impl Fn(&Leaves) -> bool) -> (Leaves, Vec<Leaves>) {
    let mut node = 0..size;
    let mut siblings = Vec::with_capacity(32);
    while !stop(&node) {
        let middle = node.start + split(node.end - node.start);
        if leaf < middle {
            siblings.push(middle..node.end);
            node.end = middle;
        } else {
            siblings.push(node.start..middle);
            node.start = middle;
        }
    }
    siblings.reverse();
    (node, siblings)
}
