//! Reading. The state is locked only to copy from it, never across a system call.

use std::collections::BTreeMap;
use std::ops::Range;

use parking_lot::{Mutex, RwLock};
use tallylog_merkle::{Hash, Node, root};

use super::index::Index;
use super::item::Item;
use super::memory::{InMemory, divide};
use super::recent::Leaf;
use super::run;
use super::segments::Segments;
use super::tables::TILE;
use crate::tree::{LOWEST_KEPT, over_digests, page, shorten, under};
use crate::{Entry, Error, Head};

/// The most entries whose positions are looked up at once.
const ENTRIES_AT_ONCE: u64 = 4096;

/// The records, and all that finds things in them.
pub(crate) struct Log {
    pub segments: Segments,
    pub index: Index,
    /// Held by whoever changes the index.
    pub indexing: Mutex<()>,
    pub state: RwLock<InMemory>,
}

impl Log {
    pub fn size(&self) -> u64 {
        self.state.read().recent.size()
    }

    pub fn entries(&self, start: u64, count: usize, max_bytes: usize) -> Result<Vec<Entry>, Error> {
        let wanted = page(start, count, self.size());
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for from in wanted.clone().step_by(ENTRIES_AT_ONCE as usize) {
            let leaves = self.leaves(from..wanted.end.min(from + ENTRIES_AT_ONCE))?;
            let span = (leaves[leaves.len() - 1].position - leaves[0].position) as usize;
            let mut reader = self.segments.reader(span.min(max_bytes).min(1 << 20) + 1024);
            for (leaf, index) in leaves.iter().zip(from..) {
                let entry = reader.entry(leaf.position, index, Item::entry)?;
                bytes += entry.statement.len();
                entries.push(entry);
                if bytes > max_bytes {
                    return Ok(entries);
                }
            }
        }
        Ok(entries)
    }

    pub fn digests(&self, start: u64, count: usize) -> Result<Vec<Hash>, Error> {
        let leaves = self.leaves(page(start, count, self.size()))?;
        Ok(leaves.iter().map(|leaf| leaf.digest).collect())
    }

    pub fn find(&self, digests: &[Hash]) -> Result<Vec<Option<u64>>, Error> {
        let state = self.state.read();
        let mut found: Vec<Option<u64>> =
            digests.iter().map(|digest| state.by_digest.get(digest).copied()).collect();
        let runs = state.runs.clone();
        drop(state);
        for pair in runs.iter().rev() {
            for (digest, found) in digests.iter().zip(&mut found) {
                let key = run::key(digest);
                if !pair.digests.may_hold(key) {
                    continue;
                }
                for index in pair.digests.find(key, 0, usize::MAX)?.into_iter().rev() {
                    if self.leaves(index..index + 1)?[0].digest == *digest {
                        *found = Some(index);
                    }
                }
            }
        }
        Ok(found)
    }

    pub fn by_subject(&self, subject: &Hash, start: u64, count: usize) -> Result<Vec<u64>, Error> {
        let (mut found, mut next, mut reader) = (Vec::new(), start, self.segments.reader(0));
        while found.len() < count {
            let wanted = count - found.len();
            let candidates = self.subject_candidates(run::key(subject), next, wanted)?;
            for index in &candidates {
                // The runs know only 64 bits of a subject, and the journal has the rest.
                let position = self.leaves(*index..index + 1)?[0].position;
                let stored = reader.entry(position, *index, |item| Some(item.subject()))?;
                found.extend(
                    (stored.as_ref().map(shorten) == Some(shorten(subject))).then_some(index),
                );
                next = index + 1;
            }
            if candidates.len() < wanted {
                break;
            }
        }
        Ok(found)
    }

    fn subject_candidates(&self, key: u64, start: u64, count: usize) -> Result<Vec<u64>, Error> {
        let state = self.state.read();
        let rows = state.recent.subjects.iter().zip(state.recent.start..);
        let rows = rows.filter(|(found, index)| **found == key && *index >= start);
        let recent: Vec<u64> = rows.map(|(_, index)| index).take(count).collect();
        let runs = state.runs.clone();
        drop(state);
        let mut found = Vec::new();
        for run in runs.iter().map(|pair| &pair.subjects) {
            if run.entries.end > start && found.len() < count {
                found.extend(run.find(key, start, count - found.len())?);
            }
        }
        found.extend(recent);
        found.truncate(count);
        Ok(found)
    }

    pub fn nodes(&self, nodes: &[Node]) -> Result<Vec<Hash>, Error> {
        let state = self.state.read();
        let size = state.recent.size();
        if nodes.iter().any(|node| node.end() > size) {
            return Err(Error::OutOfRange);
        }
        let at_hand: Vec<Option<Hash>> = nodes.iter().map(|node| state.node(*node)).collect();
        drop(state);
        self.compute(nodes, at_hand, size)
    }

    /// Fills in the hashes that are not at hand, which must all be of nodes below the top.
    pub fn compute(
        &self,
        nodes: &[Node],
        at_hand: Vec<Option<Hash>>,
        size: u64,
    ) -> Result<Vec<Hash>, Error> {
        let (mut digests, mut lower) = (LastTile::default(), LastTile::default());
        let hashes = nodes.iter().zip(at_hand).map(|(node, hash)| match hash {
            Some(hash) => Ok(hash),
            None if node.level < LOWEST_KEPT => {
                let read = |tile: Range<u64>| self.digests(tile.start, TILE as usize);
                Ok(over_digests(digests.get(under(*node, 0), size, read)?))
            }
            None => {
                let read = |tile: Range<u64>| self.lower(tile);
                Ok(root(lower.get(under(*node, LOWEST_KEPT), size >> LOWEST_KEPT, read)?))
            }
        });
        hashes.collect()
    }

    pub fn head_covering(&self, size: u64) -> Result<Option<Head>, Error> {
        let size = size.max(1);
        let state = self.state.read();
        let heads = &state.recent.heads;
        let place = match heads.get(heads.partition_point(|place| place.0 < size)) {
            _ if size <= state.recent.start => None,
            Some(place) => Some(*place),
            None => return Ok(None),
        };
        drop(state);
        let (size, position) = place.map_or_else(|| self.index.tables.head_covering(size), Ok)?;
        let what = format!("the head of size {size}");
        self.segments.reader(0).first(position, &what, Item::head).map(Some)
    }

    /// Times never go back as the log grows, so this bisects the sizes.
    pub fn head_at(&self, time: u64) -> Result<Option<Head>, Error> {
        let (mut best, mut sizes) = (None, 1..self.size() + 1);
        while !sizes.is_empty() {
            let middle = sizes.start.midpoint(sizes.end);
            match self.head_covering(middle)? {
                Some(head) if head.time <= time => {
                    (sizes.start, best) = (head.size + 1, Some(head))
                }
                _ => sizes.end = middle,
            }
        }
        Ok(best)
    }

    pub fn notes(
        &self,
        topic: &str,
        start: u64,
        count: usize,
    ) -> Result<Vec<(u64, Vec<u8>)>, Error> {
        let recent = self.recent_notes(topic, start);
        let indexed = self.index.tables.notes(topic, start).take(count);
        let mut places: BTreeMap<u64, u64> = indexed.collect::<Result<_, _>>()?;
        places.extend(recent);
        places.into_values().take(count).map(|position| self.note(position)).collect()
    }

    pub fn last_note(&self, topic: &str) -> Result<Option<(u64, Vec<u8>)>, Error> {
        let recent = self.recent_notes(topic, 0).pop();
        let indexed = self.index.tables.notes(topic, 0).next_back().transpose()?;
        recent.max(indexed).map(|(_, position)| self.note(position)).transpose()
    }

    /// To be called before the index is read, or a note on its way there could be missed in both.
    fn recent_notes(&self, topic: &str, start: u64) -> Vec<(u64, u64)> {
        let keys = (topic.to_owned(), start)..=(topic.to_owned(), u64::MAX);
        self.state.read().recent.notes.range(keys).map(|((_, key), at)| (*key, *at)).collect()
    }

    fn note(&self, position: u64) -> Result<(u64, Vec<u8>), Error> {
        let note = self.segments.reader(0).first(position, "a note", Item::note)?;
        Ok((note.key, note.value))
    }

    fn leaves(&self, entries: Range<u64>) -> Result<Vec<Leaf>, Error> {
        let state = self.state.read();
        let (indexed, recent) = divide(entries, state.recent.start, &state.recent.leaves);
        drop(state);
        let mut leaves = self.index.leaves(indexed)?;
        leaves.extend(recent);
        Ok(leaves)
    }

    fn lower(&self, positions: Range<u64>) -> Result<Vec<Hash>, Error> {
        let state = self.state.read();
        let start = state.recent.start >> LOWEST_KEPT;
        let (indexed, recent) = divide(positions, start, &state.recent.lower);
        drop(state);
        let mut hashes = self.index.tables.hashes(LOWEST_KEPT, indexed)?;
        hashes.extend(recent);
        Ok(hashes)
    }
}

/// The tile that was read last, since the nodes of a proof come in neighbouring groups.
#[derive(Default)]
struct LastTile {
    start: Option<u64>,
    hashes: Vec<Hash>,
}

impl LastTile {
    /// The hashes at `wanted`, which lie in one tile of a level that is `width` wide.
    fn get(
        &mut self,
        wanted: Range<u64>,
        width: u64,
        read: impl FnOnce(Range<u64>) -> Result<Vec<Hash>, Error>,
    ) -> Result<&[Hash], Error> {
        let start = wanted.start - wanted.start % TILE;
        if self.start != Some(start) {
            self.hashes = read(start..width.min(start + TILE))?;
            self.start = Some(start);
        }
        Ok(&self.hashes[(wanted.start - start) as usize..(wanted.end - start) as usize])
    }
}
