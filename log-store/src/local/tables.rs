//! What sled holds: tiles of the tree, the places of heads and notes, and the checkpoint.
//!
//! sled does not sync, so none of this is trusted after a restart until it adds up to the sum in
//! the checkpoint, which is written in the same atomic batch as the rows.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use tallylog_merkle::Hash;

use super::codec::{Salt, from_words, words};
use crate::Error;

/// The hashes in a tile. sled reads sixteen rows at a time, so wider tiles would slow proofs.
pub(crate) const TILE: u64 = 16;
/// A row for each head would cost more disk than the head itself.
const HEADS_PER_ROW: usize = 64;
const CACHE_BYTES: u64 = 64 << 20;
/// Another layout is not refused but rebuilt, since the journal has it all.
const LAYOUT: u64 = 1;

const CHECKPOINT: &[u8] = b"c";
const HEADS: u8 = b'h';
const NOTES: u8 = b'n';
const TILES: u8 = b't';

/// How far the index follows the journal.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Checkpoint {
    /// The end of the last record that is indexed; 0 if there is none.
    pub position: u64,
    /// The size at which each run ends.
    pub runs: Vec<u64>,
    /// The sum of the checksums of all other rows.
    sum: u64,
}

impl Checkpoint {
    pub fn size(&self) -> u64 {
        self.runs.last().copied().unwrap_or(0)
    }
}

/// A head's size, and its position in the journal.
pub(crate) type HeadPlace = (u64, u64);

pub(crate) struct Tables {
    db: sled::Db,
    salt: Salt,
}

impl Tables {
    pub fn open(path: &Path, salt: Salt) -> Result<Self, Error> {
        let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES);
        let config = config.flush_every_ms(None);
        // sled's threads keep its lock for a moment after the last user in this process has gone.
        let deadline = Instant::now() + Duration::from_secs(5);
        loop {
            match config.open() {
                Err(error) if error.to_string().contains("lock") && Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                result => return Ok(Self { db: result.map_err(failed)?, salt }),
            }
        }
    }

    /// The checkpoint, if there is one for this journal.
    pub fn checkpoint(&self) -> Result<Option<Checkpoint>, Error> {
        let Some(sealed) = self.db.get(CHECKPOINT).map_err(failed)? else { return Ok(None) };
        match self.salt.unseal(0, &sealed).map(from_words).as_deref() {
            Some([LAYOUT, position, sum, runs @ ..]) => {
                Ok(Some(Checkpoint { position: *position, runs: runs.to_vec(), sum: *sum }))
            }
            _ => Err(Error::IndexDamaged("it is of another journal or release".into())),
        }
    }

    /// Makes sure that the rows are exactly those that were there at `checkpoint`.
    pub fn audit(&self, checkpoint: &Checkpoint) -> Result<(), Error> {
        let mut sum: u64 = 0;
        for row in self.db.range([HEADS]..) {
            let (key, value) = row.map_err(failed)?;
            sum = sum.wrapping_add(checksum(&key, &value));
        }
        if sum == checkpoint.sum { Ok(()) } else { Err(incomplete()) }
    }

    /// The hashes at these positions of a level.
    pub fn hashes(&self, level: u8, positions: Range<u64>) -> Result<Vec<Hash>, Error> {
        let mut hashes = Vec::with_capacity((positions.end - positions.start) as usize);
        let mut next = positions.start;
        while next < positions.end {
            let tile = self.db.get(tile_key(level, next)).map_err(failed)?.unwrap_or_default();
            let count = (TILE - next % TILE).min(positions.end - next);
            let within = (next % TILE) as usize..(next % TILE + count) as usize;
            hashes.extend_from_slice(tile.as_chunks().0.get(within).ok_or_else(incomplete)?);
            next += count;
        }
        Ok(hashes)
    }

    /// The first head whose size is at least `size`, which the index reaches.
    pub fn head_covering(&self, size: u64) -> Result<HeadPlace, Error> {
        let row = self.db.range(numbered(&[HEADS], size)..vec![HEADS + 1]).next();
        let places = from_words(&row.ok_or_else(incomplete)?.map_err(failed)?.1);
        let mut places = places.as_chunks().0.iter().map(|[size, position]| (*size, *position));
        places.find(|place| place.0 >= size).ok_or_else(incomplete)
    }

    /// The keys of a topic's notes from `start` on, with their positions in the journal.
    pub fn notes(
        &self,
        topic: &str,
        start: u64,
    ) -> impl DoubleEndedIterator<Item = Result<(u64, u64), Error>> + use<> {
        self.db.range(note_key(topic, start)..=note_key(topic, u64::MAX)).map(|row| {
            let (key, value) = row.map_err(failed)?;
            let (key, position) =
                key.last_chunk().zip(value.first_chunk()).ok_or_else(incomplete)?;
            Ok((u64::from_be_bytes(*key), u64::from_le_bytes(*position)))
        })
    }

    pub fn update(&self) -> Update<'_> {
        Update { tables: self, rows: Vec::new() }
    }
}

/// Rows that go in together or not at all.
pub(crate) struct Update<'a> {
    tables: &'a Tables,
    rows: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Update<'_> {
    /// Adds `hashes` to a level that has `start` of them.
    pub fn hashes(&mut self, level: u8, start: u64, hashes: &[Hash]) -> Result<(), Error> {
        let first = start - start % TILE;
        let mut all = self.tables.hashes(level, first..start)?;
        all.extend_from_slice(hashes);
        for (tile, position) in all.chunks(TILE as usize).zip((first..).step_by(TILE as usize)) {
            self.rows.push((tile_key(level, position), tile.concat()));
        }
        Ok(())
    }

    pub fn heads(&mut self, places: &[HeadPlace]) {
        for row in places.chunks(HEADS_PER_ROW) {
            let value = words(row.iter().flat_map(|(size, position)| [*size, *position]));
            self.rows.push((numbered(&[HEADS], row[row.len() - 1].0), value));
        }
    }

    pub fn notes(&mut self, places: &BTreeMap<(String, u64), u64>) {
        for ((topic, key), position) in places {
            self.rows.push((note_key(topic, *key), words([*position])));
        }
    }

    /// Writes the rows and `checkpoint`, whose sum it brings up to date.
    pub fn commit(self, checkpoint: &mut Checkpoint) -> Result<(), Error> {
        let Tables { db, salt } = self.tables;
        let mut batch = sled::Batch::default();
        for (key, value) in self.rows {
            let old = db.get(&key).map_err(failed)?.map_or(0, |old| checksum(&key, &old));
            checkpoint.sum = checkpoint.sum.wrapping_sub(old).wrapping_add(checksum(&key, &value));
            batch.insert(key, value);
        }
        let fields = [LAYOUT, checkpoint.position, checkpoint.sum];
        let mut value = words(fields.into_iter().chain(checkpoint.runs.iter().copied()));
        salt.seal(0, &mut value, 0);
        batch.insert(CHECKPOINT, value);
        db.apply_batch(batch).and_then(|()| db.flush()).map(drop).map_err(failed)
    }
}

fn numbered(prefix: &[u8], number: u64) -> Vec<u8> {
    [prefix, &number.to_be_bytes()].concat()
}

fn tile_key(level: u8, position: u64) -> Vec<u8> {
    numbered(&[TILES, level], position / TILE)
}

fn note_key(topic: &str, key: u64) -> Vec<u8> {
    numbered(&[&numbered(&[NOTES], topic.len() as u64), topic.as_bytes()].concat(), key)
}

fn checksum(key: &[u8], value: &[u8]) -> u64 {
    Salt(crc32fast::hash(key).into()).checksum(0, value).into()
}

fn incomplete() -> Error {
    Error::IndexDamaged("sled has lost or changed rows".into())
}

fn failed(error: sled::Error) -> Error {
    let damaged = Error::IndexDamaged(format!("sled says: {error}"));
    let sled::Error::Io(cause) = error else { return damaged };
    let error = Error::Io { action: "use", path: "sled's files".into(), cause };
    if error.is_lack_of_room_or_rights() { error } else { damaged }
}
