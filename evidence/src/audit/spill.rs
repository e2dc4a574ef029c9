//! Where the audit's older rows go, so that its memory does not grow with the log.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;

const INDEX_ROW: usize = 16;
/// How many rows of the index one read takes in. A search seldom goes further.
const WINDOW: u64 = 16;

/// Room outside memory, such as a temporary file. It starts empty, and may be written past its end.
pub trait Storage: Read + Write + Seek + Send {}

impl<T: Read + Write + Seek + Send> Storage for T {}

/// Makes a new [`Storage`].
pub type NewStorage = fn() -> io::Result<Box<dyn Storage>>;

/// Rows by their slot, and an index from their keys, which must be evenly spread.
///
/// The index is a series of open-addressed segments, each four times the one before. New keys go to
/// the last, so nothing is ever moved.
pub struct Spilled {
    rows: Box<dyn Storage>,
    index: Box<dyn Storage>,
    first_segment: u64,
    keys: u64,
}

impl Spilled {
    pub fn new(storage: NewStorage, first_segment: u64) -> io::Result<Self> {
        Ok(Self { rows: storage()?, index: storage()?, first_segment, keys: 0 })
    }

    pub fn read(&mut self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.rows.seek(SeekFrom::Start(offset))?;
        self.rows.read_exact(bytes)
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.rows.seek(SeekFrom::Start(offset))?;
        self.rows.write_all(bytes)
    }

    pub fn find(&mut self, key: &[u8; 12]) -> io::Result<Option<u32>> {
        for segment in self.segments() {
            if let (_, Some(slot)) = self.probe(&segment, key)? {
                return Ok(Some(slot));
            }
        }
        Ok(None)
    }

    /// Adds a key that is new.
    pub fn link(&mut self, key: &[u8; 12], slot: u32) -> io::Result<()> {
        let (place, _) = self.probe(&self.segments().last().unwrap_or_default(), key)?;
        self.index.seek(SeekFrom::Start(place * INDEX_ROW as u64))?;
        self.index.write_all(&[&key[..], &(slot + 1).to_le_bytes()].concat())?;
        self.keys += 1;
        Ok(())
    }

    /// The place of `key` with its slot, or else the free place that it would take.
    fn probe(&mut self, segment: &Range<u64>, key: &[u8; 12]) -> io::Result<(u64, Option<u32>)> {
        let length = segment.end - segment.start;
        let mut place = segment.start + u64::from_le_bytes(key.as_chunks().0[0]) % length;
        for _ in 0..=length / WINDOW + 1 {
            let mut window = [0; WINDOW as usize * INDEX_ROW];
            let window = &mut window[..WINDOW.min(segment.end - place) as usize * INDEX_ROW];
            self.index.seek(SeekFrom::Start(place * INDEX_ROW as u64))?;
            // What lies past the end is free.
            let mut filled = 0;
            while let more @ 1.. = self.index.read(&mut window[filled..])? {
                filled += more;
                if filled == window.len() {
                    break;
                }
            }
            for row in window.as_chunks::<INDEX_ROW>().0 {
                match u32::from_le_bytes(row.as_chunks().0[3]).checked_sub(1) {
                    Some(_) if !row.starts_with(key) => place += 1,
                    slot => return Ok((place, slot)),
                }
            }
            place = if place == segment.end { segment.start } else { place };
        }
        Err(io::Error::other("its index is damaged"))
    }

    /// The places of each segment in use. A segment is left when it is three quarters full.
    fn segments(&self) -> impl Iterator<Item = Range<u64>> + use<> {
        let keys = self.keys;
        std::iter::successors(Some(0..self.first_segment), move |last| {
            (keys >= last.end / 4 * 3).then(|| last.end..last.end + 4 * (last.end - last.start))
        })
    }
}
