//! What is kept in memory: the top of the tree, and the records that the index has yet to take in.

use std::collections::HashMap;
use std::ops::Range;

use tallylog_merkle::{Frontier, Hash, Node, node_hash};

use super::index::Runs;
use super::recent::{Leaf, Recent, UPPER};
use super::run;
use crate::tree::{Growth, LOWEST_KEPT};
use crate::{Head, NewEntry, Tip};

/// The log as readers see it. Nothing gets here before it is synced.
pub(crate) struct InMemory {
    pub head: Option<Head>,
    pub clock: u64,
    pub frontier: Frontier,
    pub top: UpperLevels,
    pub runs: Runs,
    pub recent: Recent,
    /// The index of each of the recent entries.
    pub by_digest: HashMap<Hash, u64>,
}

/// Where a batch lies in the journal.
pub(crate) struct Placed {
    pub head: u64,
    pub entries: Vec<u64>,
    pub end: u64,
}

impl InMemory {
    pub fn tip(&self) -> Option<Tip> {
        self.head.clone().map(|head| Tip { head, clock: self.clock })
    }

    pub fn add_batch(&mut self, entries: &[NewEntry], head: &Head, growth: Growth, at: Placed) {
        let recent = &mut self.recent;
        for (new, position) in entries.iter().zip(at.entries) {
            self.by_digest.entry(new.digest).or_insert(recent.size());
            recent.leaves.push(Leaf { digest: new.digest, position });
            recent.subjects.push(run::key(&new.subject));
        }
        for (node, hash) in growth.nodes {
            if node.level == LOWEST_KEPT {
                recent.lower.push(hash);
            } else if node.level == UPPER {
                recent.upper.push(hash);
                self.top.push(hash);
            }
        }
        recent.heads.push((head.size, at.head));
        recent.end = at.end;
        self.frontier = growth.frontier;
        self.clock = self.clock.max(head.time);
        self.head = Some(head.clone());
    }

    pub fn add_note(&mut self, topic: &str, key: u64, position: u64, end: u64) {
        self.recent.notes.insert((topic.to_owned(), key), position);
        self.recent.end = end;
    }

    /// Lets go of `absorbed`, which the index now has.
    pub fn let_go(&mut self, absorbed: &Recent, runs: Runs) {
        let recent = &mut self.recent;
        (recent.start, recent.from) = (absorbed.size(), absorbed.end);
        recent.leaves.drain(..absorbed.leaves.len());
        recent.subjects.drain(..absorbed.subjects.len());
        recent.lower.drain(..absorbed.lower.len());
        recent.upper.drain(..absorbed.upper.len());
        recent.heads.drain(..absorbed.heads.len());
        recent.notes.retain(|_, position| *position >= absorbed.end);
        self.by_digest.retain(|_, index| *index >= absorbed.size());
        self.runs = runs;
    }

    /// The hash of a node that is near the top or on the right edge.
    pub fn node(&self, node: Node) -> Option<Hash> {
        if let Some(height) = node.level.checked_sub(UPPER) {
            return self.top.0.get(usize::from(height))?.get(node.index as usize).copied();
        }
        let width = self.frontier.size() >> node.level;
        let on_edge = width % 2 == 1 && node.index == width - 1;
        on_edge.then(|| self.frontier.hashes()[width.count_ones() as usize - 1])
    }
}

/// The levels of the tree from [`UPPER`] up.
#[derive(Default)]
pub(crate) struct UpperLevels(Vec<Vec<Hash>>);

impl UpperLevels {
    /// Adds a node of level [`UPPER`], and those that it completes.
    pub fn push(&mut self, mut hash: Hash) {
        for level in &mut self.0 {
            level.push(hash);
            if level.len() % 2 == 1 {
                return;
            }
            hash = node_hash(&level[level.len() - 2], &hash);
        }
        self.0.push(vec![hash]);
    }
}

/// Divides `wanted` into the range that lies before `recent`, which begins at position `start`, and
/// a copy of the rest.
pub(crate) fn divide<T: Clone>(
    wanted: Range<u64>,
    start: u64,
    recent: &[T],
) -> (Range<u64>, Vec<T>) {
    let offset = |position: u64| position.saturating_sub(start) as usize;
    let rest = recent[offset(wanted.start)..offset(wanted.end)].to_vec();
    (wanted.start.min(start)..wanted.end.min(start), rest)
}
