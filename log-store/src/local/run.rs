//! A sorted, immutable file that maps the first 64 bits of a hash to the entries that have them.
//!
//! It holds blocks of rows, then the first key of each block and a filter, both kept in memory.

use std::ops::Range;

use tallylog_merkle::Hash;

use super::codec::{CHECKSUM, Fields, Salt, from_words, words};
use super::disk::File;
use crate::Error;

const ROW: usize = 12;
const BLOCK_ROWS: usize = 256;
const BLOCK: usize = BLOCK_ROWS * ROW + CHECKSUM;
/// Sixteen bits for each key, which lets about one stranger in 250 through.
const KEYS_PER_WORD: u64 = 4;
const WRITE_BUFFER: usize = 1 << 20;

/// A key and an entry's index.
pub(crate) type Row = (u64, u64);

pub(crate) fn key(hash: &Hash) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| hash[at]))
}

/// One row for each of a range of fewer than 2^32 entries.
pub(crate) struct Run {
    pub file: File,
    pub entries: Range<u64>,
    salt: Salt,
    fences: Vec<u64>,
    /// Empty in a run that has no filter.
    filter: Vec<u64>,
}

impl Run {
    /// Writes and syncs `rows`, which are sorted.
    pub fn write(
        file: File,
        salt: Salt,
        entries: Range<u64>,
        filtered: bool,
        rows: impl Iterator<Item = Result<Row, Error>>,
    ) -> Result<Self, Error> {
        let count = entries.end - entries.start;
        let mut filter = vec![0; if filtered { count.div_ceil(KEYS_PER_WORD) as usize } else { 0 }];
        let mut fences = Vec::new();
        let (mut out, mut written) = (Vec::new(), 0);
        let mut rows = rows.peekable();
        file.truncate(0)?;
        while rows.peek().is_some() {
            let from = out.len();
            for row in rows.by_ref().take(BLOCK_ROWS) {
                let (key, index) = row?;
                if out.len() == from {
                    fences.push(key);
                }
                if filtered {
                    let word = word_of(key, filter.len());
                    filter[word] |= bits_of(key);
                }
                out.extend(key.to_le_bytes());
                out.extend(((index - entries.start) as u32).to_le_bytes());
            }
            salt.seal(written + from as u64, &mut out, from);
            if out.len() >= WRITE_BUFFER {
                file.write(written, &out)?;
                written += out.len() as u64;
                out.clear();
            }
        }
        let from = out.len();
        out.extend(words(fences.iter().chain(&filter).copied()));
        salt.seal(written + from as u64, &mut out, from);
        file.write(written, &out)?;
        file.sync()?;
        Ok(Self { file, entries, salt, fences, filter })
    }

    pub fn open(file: File, salt: Salt, entries: Range<u64>) -> Result<Self, Error> {
        let count = (entries.end - entries.start) as usize;
        let blocks = count.div_ceil(BLOCK_ROWS);
        let position = (count * ROW + blocks * CHECKSUM) as u64;
        let longest = (blocks + count.div_ceil(KEYS_PER_WORD as usize)) * 8 + CHECKSUM;
        let bytes = file.read(position, longest)?;
        let mut fences = from_words(salt.unseal(position, &bytes).ok_or_else(|| damaged(&file))?);
        if fences.len() < blocks {
            return Err(damaged(&file));
        }
        let filter = fences.split_off(blocks);
        fences.shrink_to_fit();
        Ok(Self { file, entries, salt, fences, filter })
    }

    /// False only if no row has this key.
    pub fn may_hold(&self, key: u64) -> bool {
        let word = self.filter.get(word_of(key, self.filter.len()));
        word.is_none_or(|word| word & bits_of(key) == bits_of(key))
    }

    /// The first `count` indexes from `start` on that have this key.
    pub fn find(&self, key: u64, start: u64, count: usize) -> Result<Vec<u64>, Error> {
        // A key may fill many blocks: seek among those for the last one that starts before `start`.
        let mut first = self.fences.partition_point(|fence| *fence < key).saturating_sub(1);
        let end = self.fences.partition_point(|fence| *fence <= key);
        let mut past = end;
        while past > first + 1 {
            let middle = first.midpoint(past);
            if self.block(middle)?.first() <= Some(&(key, start)) {
                first = middle;
            } else {
                past = middle;
            }
        }
        let mut found = Vec::new();
        for number in first..end {
            let rows = self.block(number)?.into_iter();
            found.extend(rows.filter(|row| row.0 == key && row.1 >= start).map(|row| row.1));
            if found.len() >= count {
                break;
            }
        }
        found.truncate(count);
        Ok(found)
    }

    /// The rows of all `runs`, in order.
    pub fn merged<'a>(runs: &[&'a Self]) -> impl Iterator<Item = Result<Row, Error>> + use<'a> {
        let mut cursors: Vec<Cursor> =
            runs.iter().map(|run| Cursor { run, next_block: 0, rows: Vec::new() }).collect();
        std::iter::from_fn(move || {
            if let Err(error) = cursors.iter_mut().try_for_each(Cursor::fill) {
                return Some(Err(error));
            }
            let unfinished = cursors.iter_mut().filter(|cursor| !cursor.rows.is_empty());
            unfinished.min_by_key(|cursor| cursor.rows.last().copied())?.rows.pop().map(Ok)
        })
    }

    fn block(&self, number: usize) -> Result<Vec<Row>, Error> {
        let position = (number * BLOCK) as u64;
        let left = (self.entries.end - self.entries.start) as usize - number * BLOCK_ROWS;
        let bytes = self.file.read(position, left.min(BLOCK_ROWS) * ROW + CHECKSUM)?;
        let rows = self.salt.unseal(position, &bytes).ok_or_else(|| damaged(&self.file))?;
        let rows = rows
            .chunks(ROW)
            .map(Fields)
            .map(|mut fields| Some((fields.u64()?, self.entries.start + u64::from(fields.u32()?))));
        rows.collect::<Option<_>>().ok_or_else(|| damaged(&self.file))
    }
}

/// Two sorted runs of rows as one.
pub(crate) fn interleaved(
    one: impl Iterator<Item = Row>,
    other: impl Iterator<Item = Result<Row, Error>>,
) -> impl Iterator<Item = Result<Row, Error>> {
    let (mut one, mut other) = (one.peekable(), other.peekable());
    std::iter::from_fn(move || match (one.peek(), other.peek()) {
        (Some(row), Some(Ok(next))) if row < next => one.next().map(Ok),
        _ => other.next().or_else(|| one.next().map(Ok)),
    })
}

struct Cursor<'a> {
    run: &'a Run,
    next_block: usize,
    /// What is left of the current block, smallest last.
    rows: Vec<Row>,
}

impl Cursor<'_> {
    fn fill(&mut self) -> Result<(), Error> {
        if self.rows.is_empty() && self.next_block < self.run.fences.len() {
            self.rows = self.run.block(self.next_block)?;
            self.rows.reverse();
            self.next_block += 1;
        }
        Ok(())
    }
}

// The filter is a Bloom filter that puts all of a key's bits in one word: one cache miss a look-up.
// Keys are hashes already, so their high bits choose the word and their low bits the bits.
fn word_of(key: u64, words: usize) -> usize {
    ((u128::from(key) * words as u128) >> 64) as usize
}

fn bits_of(key: u64) -> u64 {
    (0..6).fold(0, |bits, part| bits | 1 << (key >> (6 * part) & 63))
}

pub(crate) fn damaged(file: &File) -> Error {
    Error::IndexDamaged(format!("{} fails its checksum", file.path().display()))
}
