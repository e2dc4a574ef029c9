//! A hash table in a file, so that pairing can find any earlier event in constant memory.
//!
//! Rows are only ever added, and each names the entry that made it. A reader passes over those of
//! entries that it has not reached, so whatever a crash leaves beyond the last sync does no harm:
//! reading those entries again writes the same rows.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use tallylog_evidence::refusal::Kind;

const ROW: usize = 32;
/// How many rows one read takes in. A search seldom goes further.
const WINDOW: u64 = 32;
const FIRST_SEGMENT: u64 = 1 << 14;
const KINDS: [Kind; 5] = [Kind::Attempt, Kind::Deny, Kind::Generate, Kind::Error, Kind::Unknown];

/// Part of a salted hash, so that no issuer can aim at a collision.
pub type Key = [u8; 12];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Row {
    pub entry: u64,
    pub kind: Kind,
    pub micros: i64,
    /// Part of a salted hash of the event's claims.
    pub claims_hash: [u8; 5],
}

/// The file is a series of open-addressed segments, each four times the one before. New rows go to
/// the last, so nothing is ever moved.
pub struct Table {
    file: File,
    rows: u64,
}

impl Table {
    /// The table in `file`, which held `rows` rows when it was last synced.
    pub fn open(file: File, rows: u64) -> io::Result<Self> {
        let table = Self { file, rows };
        if rows == 0 {
            table.file.set_len(0)?;
        } else if table.file.metadata()?.len() < table.last_segment().end * ROW as u64 {
            return Err(io::Error::other("the table is cut short"));
        }
        table.extend()?;
        Ok(table)
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_all()
    }

    /// The row with this key, if an entry below `before` made it.
    pub fn get(&self, key: &Key, before: u64) -> io::Result<Option<Row>> {
        for segment in segments(self.rows) {
            if let (_, Some(row)) = self.probe(&segment, key)? {
                return Ok(Some(row).filter(|row| row.entry < before));
            }
        }
        Ok(None)
    }

    pub fn put(&mut self, key: &Key, row: Row) -> io::Result<()> {
        let segment = self.last_segment();
        let (slot, _) = self.probe(&segment, key)?;
        self.file.write_all_at(&encode(key, row), slot * ROW as u64)?;
        self.rows += 1;
        if self.last_segment() == segment { Ok(()) } else { self.extend() }
    }

    /// The slot of `key` with its row, or else the free slot that it would take.
    fn probe(&self, segment: &Range<u64>, key: &Key) -> io::Result<(u64, Option<Row>)> {
        let slots = segment.end - segment.start;
        let mut at = segment.start + number(&key[..8]) % slots;
        let mut buffer = [0; WINDOW as usize * ROW];
        for _ in 0..=slots / WINDOW {
            let window = &mut buffer[..WINDOW.min(segment.end - at) as usize * ROW];
            self.file.read_exact_at(window, at * ROW as u64)?;
            for bytes in window.as_chunks().0 {
                match decode(bytes) {
                    Some(_) if !bytes.starts_with(key) => at += 1,
                    row => return Ok((at, row)),
                }
            }
            at = if at == segment.end { segment.start } else { at };
        }
        Err(io::Error::other("the table is damaged"))
    }

    fn last_segment(&self) -> Range<u64> {
        segments(self.rows).last().unwrap_or_default()
    }

    fn extend(&self) -> io::Result<()> {
        self.file.set_len(self.last_segment().end * ROW as u64)
    }
}

/// The slots of each segment in use. A segment is left when it is three quarters full.
fn segments(rows: u64) -> impl Iterator<Item = Range<u64>> {
    std::iter::successors(Some(0..FIRST_SEGMENT), move |last| {
        (rows >= last.end / 4 * 3).then(|| last.end..last.end + 4 * (last.end - last.start))
    })
}

/// The last byte is never 0, which marks a free slot.
fn encode(key: &Key, Row { entry, kind, micros, claims_hash }: Row) -> Vec<u8> {
    let kind = KINDS.iter().position(|known| *known == kind).unwrap_or(KINDS.len() - 1) as u8 + 1;
    [key, &entry.to_le_bytes()[..6], &micros.to_le_bytes(), &claims_hash, &[kind]].concat()
}

fn decode(bytes: &[u8; ROW]) -> Option<Row> {
    let kind = *KINDS.get(usize::from(bytes[31]).checked_sub(1)?)?;
    let (entry, micros) = (number(&bytes[12..18]), number(&bytes[18..26]).cast_signed());
    Some(Row { entry, kind, micros, claims_hash: bytes[26..31].try_into().ok()? })
}

pub fn number(little_endian: &[u8]) -> u64 {
    little_endian.iter().rev().fold(0, |sum, byte| sum << 8 | u64::from(*byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(entry: u64) -> (Key, Row) {
        let key = std::array::from_fn({
            let hash = tallylog_scrapi::sha256(&entry.to_le_bytes());
            move |at| hash[at]
        });
        (key, Row { entry, kind: KINDS[entry as usize % 5], micros: 1 << 50, claims_hash: [7; 5] })
    }

    #[test]
    fn rows_are_found_across_segments_and_only_once_reached() {
        let mut table = Table::open(tempfile::tempfile().unwrap(), 0).unwrap();
        for (key, row) in (0..FIRST_SEGMENT).map(sample) {
            assert_eq!(table.get(&key, u64::MAX).unwrap(), None);
            table.put(&key, row).unwrap();
        }
        assert_eq!(segments(table.rows()).count(), 2);
        for (key, row) in (0..FIRST_SEGMENT).map(sample) {
            assert_eq!(table.get(&key, row.entry + 1).unwrap(), Some(row));
            assert_eq!(table.get(&key, row.entry).unwrap(), None);
        }
    }

    #[test]
    fn a_file_that_is_cut_short_is_refused() {
        assert!(Table::open(tempfile::tempfile().unwrap(), 1).is_err());
    }
}
