//! The 40 bytes that the audit keeps of every event.

use std::hash::{BuildHasher, Hash, RandomState};
use std::io;
use std::sync::{Mutex, OnceLock, PoisonError};

use super::spill::{NewStorage, Spilled};
use super::window::Reach;

const ROW_BYTES: usize = 40;
/// Rows come in blocks, so that growing never copies them.
const BLOCK: usize = 1 << 12;

/// A row's place in the table.
pub type Slot = u32;
pub const NO_SLOT: Slot = Slot::MAX;

/// A 96-bit hash of an event's issuer and id. Its key is random and never leaves the process, so no
/// issuer can aim at a collision; by chance, ten million events have one in 10^15 audits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Name([u32; 3]);

/// Hashes of an event, keyed likewise. They are compared only within one name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ClaimsHash {
    /// Of what an erasure notice keeps.
    outline: [u8; 2],
    /// Of all its claims; zero if and only if it is erased.
    claims: [u8; 4],
}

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
#[derive(Default)]
pub struct Table {
    keys: [RandomState; 2],
    /// Where the rows go each time that memory holds this many.
    spill: Option<(NewStorage, usize)>,
    /// The rows before `first`.
    spilled: Mutex<Option<Spilled>>,
    /// From then on, the table's answers mean nothing.
    failure: OnceLock<String>,
    /// The slot of the first row in memory.
    first: Slot,
    blocks: Vec<Vec<Row>>,
    rows: usize,
    index: Vec<Slot>,
}

impl Table {
    pub fn name(&self, of: impl Hash) -> Name {
        let (low, high) = (self.keys[0].hash_one(&of), self.keys[1].hash_one(&of));
        Name([low as u32, (low >> 32) as u32, high as u32])
    }

    /// `claims` is `None` for an erased event.
    pub fn claims_hash(&self, outline: impl Hash, claims: Option<impl Hash>) -> ClaimsHash {
        let claims = claims.map_or(0, |claims| (self.keys[0].hash_one(claims) as u32).max(1));
        let outline = self.keys[0].hash_one(outline) as u16;
        ClaimsHash { outline: outline.to_le_bytes(), claims: claims.to_le_bytes() }
    }

    pub fn spill_to(&mut self, storage: NewStorage, rows_in_memory: usize) {
        self.spill = Some((storage, rows_in_memory.max(4)));
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    pub fn find(&self, name: Name) -> Option<Slot> {
        let slots = probes(name, self.index.len()).map(|at| self.index[at]);
        let near =
            slots.take_while(|slot| *slot != NO_SLOT).find(|slot| self.get(*slot).name == name);
        near.or_else(|| self.with_spilled(|spilled| spilled.find(&name.to_bytes())))
    }

    pub fn get(&self, slot: Slot) -> Row {
        let Some(at) = slot.checked_sub(self.first).map(|at| at as usize) else {
            let mut bytes = [0; ROW_BYTES];
            self.with_spilled(|spilled| spilled.read(offset(slot), &mut bytes));
            return Row::from_bytes(&bytes);
        };
        self.blocks[at / BLOCK][at % BLOCK]
    }

    pub fn set_partner(&mut self, slot: Slot, partner: Slot) {
        let row = Row { partner, ..self.get(slot) };
        match slot.checked_sub(self.first).map(|at| at as usize) {
            Some(at) => self.blocks[at / BLOCK][at % BLOCK] = row,
            None => self.with_spilled(|spilled| spilled.write(offset(slot), &row.to_bytes())),
        }
    }

    /// Adds a row whose name is new.
    pub fn push(&mut self, row: Row) -> Slot {
        let slot =
            Slot::try_from(self.first as usize + self.rows).ok().filter(|own| *own != NO_SLOT);
        let slot = slot.expect("an audit has fewer than 2^32 events");
        if let Some((storage, most)) = self.spill.filter(|(_, most)| self.rows >= *most) {
            self.move_out(storage, most);
        }
        if self.rows * 4 >= self.index.len() * 3 {
            self.index = vec![NO_SLOT; (self.index.len() * 2).max(64)];
            (self.first..slot).for_each(|old| self.link(old));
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
        let free =
            probes(self.get(slot).name, self.index.len()).find(|at| self.index[*at] == NO_SLOT);
        self.index[free.expect("a quarter of the index is always free")] = slot;
    }

    fn move_out(&mut self, storage: NewStorage, rows: usize) {
        let (start, blocks) = (self.first, std::mem::take(&mut self.blocks));
        (self.first, self.rows) = (start + rows as Slot, 0);
        self.index.fill(NO_SLOT);
        if start == 0 {
            let made = Spilled::new(storage, 16 * rows as u64);
            self.spilled = Mutex::new(made.inspect_err(|cause| self.fail(cause)).ok());
        }
        self.with_spilled(|spilled| {
            for (block, first) in blocks.iter().zip((start..).step_by(BLOCK)) {
                spilled.write(
                    offset(first),
                    &block.iter().copied().flat_map(Row::to_bytes).collect::<Vec<_>>(),
                )?;
                block
                    .iter()
                    .zip(first..)
                    .try_for_each(|(row, slot)| spilled.link(&row.name.to_bytes(), slot))?;
            }
            Ok(())
        });
    }

    fn with_spilled<T: Default>(&self, work: impl FnOnce(&mut Spilled) -> io::Result<T>) -> T {
        if self.first == 0 || self.failure().is_some() {
            return T::default();
        }
        let mut spilled = self.spilled.lock().unwrap_or_else(PoisonError::into_inner);
        let done = spilled.as_mut().map_or_else(|| Ok(T::default()), work);
        done.inspect_err(|cause| self.fail(cause)).unwrap_or_default()
    }

    fn fail(&self, cause: &io::Error) {
        self.failure.get_or_init(|| cause.to_string());
    }
}

impl std::fmt::Debug for Table {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "a table of {} rows", self.first as usize + self.rows)
    }
}

impl ClaimsHash {
    pub fn is_erased(self) -> bool {
        self.claims == [0; 4]
    }

    /// Whether nothing that is known of the two events differs.
    pub fn could_be(self, other: Self) -> bool {
        self == other || self.outline == other.outline && (self.is_erased() || other.is_erased())
    }
}

impl Name {
    fn to_bytes(self) -> [u8; 12] {
        let mut bytes = [0; 12];
        bytes.copy_from_slice(self.0.map(u32::to_le_bytes).as_flattened());
        bytes
    }
}

impl Row {
    pub fn is_erased(&self) -> bool {
        self.claims.is_erased()
    }

    fn to_bytes(self) -> [u8; ROW_BYTES] {
        let mut bytes = [0; ROW_BYTES];
        bytes[..12].copy_from_slice(&self.name.to_bytes());
        bytes[12..16].copy_from_slice(&self.partner.to_le_bytes());
        bytes[16..24].copy_from_slice(&self.entry.to_le_bytes());
        bytes[24..32].copy_from_slice(&self.micros.to_le_bytes());
        bytes[32..34].copy_from_slice(&self.claims.outline);
        bytes[34..38].copy_from_slice(&self.claims.claims);
        (bytes[38], bytes[39]) = (self.is_attempt.into(), self.registered as u8);
        bytes
    }

    fn from_bytes(bytes: &[u8; ROW_BYTES]) -> Self {
        let (words, longs) = (bytes.as_chunks().0, bytes.as_chunks::<8>().0);
        let [low, high, claims @ .., is_attempt, registered] = longs[4];
        Self {
            name: Name([0, 1, 2].map(|at| u32::from_le_bytes(words[at]))),
            partner: Slot::from_le_bytes(words[3]),
            entry: u64::from_le_bytes(longs[2]),
            micros: i64::from_le_bytes(longs[3]),
            claims: ClaimsHash { outline: [low, high], claims },
            is_attempt: is_attempt == 1,
            registered: [Reach::Outside, Reach::Doubtful, Reach::Inside]
                [usize::from(registered) % 3],
        }
    }
}

fn offset(slot: Slot) -> u64 {
    u64::from(slot) * ROW_BYTES as u64
}

/// `length` is a power of two, or 0.
fn probes(name: Name, length: usize) -> impl Iterator<Item = usize> {
    (0..length).map(move |step| (name.0[0] as usize).wrapping_add(step) & (length - 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_found_across_blocks_growth_and_spills() {
        for rows_in_memory in [7, 4500, 20_000] {
            fill_and_find(rows_in_memory);
        }
        assert_eq!(size_of::<Row>(), ROW_BYTES);
    }

    fn fill_and_find(rows_in_memory: usize) {
        let mut table = Table::default();
        table.spill_to(|| Ok(Box::new(io::Cursor::new(Vec::new()))), rows_in_memory);
        for entry in 0..10_000_u64 {
            let (name, claims) = (table.name(entry), table.claims_hash(entry, Some(entry)));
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
            let slot = table.find(table.name(entry)).unwrap();
            table.set_partner(slot, 7);
            assert_eq!((table.get(slot).entry, table.get(slot).partner), (entry, 7));
        }
        assert_eq!(table.failure(), None);
    }
}
