//! The 40 bytes that the audit keeps of every event.

use std::hash::{BuildHasher, Hash, RandomState};
use std::ops::{Index, IndexMut};

use super::window::Reach;

/// Rows come in blocks, so that growing never copies them.
const BLOCK: usize = 1 << 12;

/// A row's place in the table.
pub type Slot = u32;
pub const NO_SLOT: Slot = Slot::MAX;

/// A 96-bit hash of an event's issuer and id. Its key is random and never leaves the process, so no
/// issuer can aim at a collision; by chance, ten million events have one in 10^15 audits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Name([u32; 3]);

/// A 48-bit hash of an event's claims, keyed likewise. It is compared only within one name.
pub type ClaimsHash = [u8; 6];

#[derive(Debug, Clone, Copy)]
pub struct Row {
    pub name: Name,
    /// An attempt's first outcome, or an outcome's attempt.
    pub partner: Slot,
    pub entry: u64,
    pub micros: i64,
    pub claims: ClaimsHash,
    pub is_attempt: bool,
    /// Whether its registration draws it into the window.
    pub registered: Reach,
}

/// Rows in the order of arrival, found by name through an open-addressed index. A `HashMap` of rows
/// would hold up to three times their size while it grows.
#[derive(Debug, Default)]
pub struct Table {
    keys: [RandomState; 2],
    blocks: Vec<Vec<Row>>,
    rows: usize,
    index: Vec<Slot>,
}

impl Table {
    pub fn name(&self, of: impl Hash) -> Name {
        let (low, high) = (self.keys[0].hash_one(&of), self.keys[1].hash_one(&of));
        Name([low as u32, (low >> 32) as u32, high as u32])
    }

    pub fn claims_hash(&self, of: impl Hash) -> ClaimsHash {
        let [_, _, hash @ ..] = self.keys[0].hash_one(of).to_le_bytes();
        hash
    }

    pub fn find(&self, name: Name) -> Option<Slot> {
        let slots = probes(name, self.index.len()).map(|at| self.index[at]);
        slots.take_while(|slot| *slot != NO_SLOT).find(|slot| self[*slot].name == name)
    }

    /// Adds a row whose name is new.
    pub fn push(&mut self, row: Row) -> Slot {
        let slot = Slot::try_from(self.rows).ok().filter(|slot| *slot != NO_SLOT);
        let slot = slot.expect("memory ends before 2^32 rows: they would take 190 GiB");
        if self.rows * 4 >= self.index.len() * 3 {
            self.index = vec![NO_SLOT; (self.index.len() * 2).max(64)];
            (0..slot).for_each(|old| self.link(old));
        }
        if self.rows.is_multiple_of(BLOCK) {
            self.blocks.push(Vec::with_capacity(BLOCK));
        }
        self.blocks[self.rows / BLOCK].push(row);
        self.rows += 1;
        self.link(slot);
        slot
    }

    fn link(&mut self, slot: Slot) {
        let free = probes(self[slot].name, self.index.len()).find(|at| self.index[*at] == NO_SLOT);
        self.index[free.expect("a quarter of the index is always free")] = slot;
    }
}

/// `length` is a power of two, or 0.
fn probes(name: Name, length: usize) -> impl Iterator<Item = usize> {
    (0..length).map(move |step| (name.0[0] as usize).wrapping_add(step) & (length - 1))
}

impl Index<Slot> for Table {
    type Output = Row;

    fn index(&self, slot: Slot) -> &Row {
        &self.blocks[slot as usize / BLOCK][slot as usize % BLOCK]
    }
}

impl IndexMut<Slot> for Table {
    fn index_mut(&mut self, slot: Slot) -> &mut Row {
        &mut self.blocks[slot as usize / BLOCK][slot as usize % BLOCK]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_found_across_blocks_and_growth() {
        let mut table = Table::default();
        for entry in 0..10_000 {
            let (name, claims) = (table.name(entry), table.claims_hash(entry));
            assert_eq!(table.find(name), None);
            let (is_attempt, registered) = (true, Reach::Outside);
            table.push(Row {
                name,
                partner: NO_SLOT,
                entry,
                micros: 0,
                claims,
                is_attempt,
                registered,
            });
        }
        for entry in 0..10_000_u64 {
            assert_eq!(table[table.find(table.name(entry)).unwrap()].entry, entry);
        }
        assert_eq!(size_of::<Row>(), 40);
    }
}
