//! A segment that was written again, without the gaps that forgotten entries would leave.
//!
//! ```text
//! packed  = magic:16 item… trailer offset-of-trailer:8
//! item    = length:4 (kind:1 position:8 length-in-journal:4 payload) checksum:4
//! trailer = length:4 (words, as in `Packer::finish`) checksum:4
//! ```
//!
//! Each item keeps the position that it had in the journal, so the index stays as it is.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::codec::{Fields, Salt, from_words, words};
use super::item::{ITEM_OVERHEAD, Item, Items, Kind};
use super::journal::Bound;
use super::object::Object;
use super::record::push_item;
use super::window::{Readable, Window};
use crate::Error;
use crate::ranges::Ranges;

pub(crate) const MAGIC: [u8; 16] = *b"tallylog segment";
const FIRST: u64 = MAGIC.len() as u64;
/// The bytes of a packed item's payload before the item's own.
const PREFIX: usize = 1 + 8 + 4;
/// The table has a row for every so many bytes.
const BLOCK: u64 = 16 << 10;

/// What a trailer says of its segment.
#[derive(Clone)]
pub(crate) struct Summary {
    pub start: Bound,
    pub end: Bound,
    /// Rises each time the segment is written again.
    pub generation: u64,
    pub forgotten: Ranges,
    /// Set if the whole segment is in the archive, and this file has only some of its items.
    pub archived: Option<Object>,
}

/// Builds a packed segment in memory.
pub(crate) struct Packer {
    salt: Salt,
    pub summary: Summary,
    table: Vec<u64>,
    out: Vec<u8>,
}

pub(crate) struct Packed {
    pub source: Arc<dyn Readable>,
    pub summary: Summary,
    salt: Salt,
    /// Positions of items, and their offsets.
    table: Vec<[u64; 2]>,
    /// The offset at which the items end.
    length: u64,
}

/// Finds items, and is quickest when their positions ascend.
pub(crate) struct Seeker {
    packed: Arc<Packed>,
    window: Window,
    offset: u64,
    /// The items before `offset` lie before this position.
    floor: u64,
    /// The offset of the damaged item that was passed last.
    pub damage: Option<u64>,
    /// Whether to turn flipped bits back.
    pub mends: bool,
}

impl Summary {
    /// The object that the whole segment makes, given its hash and length.
    pub fn object(&self, hash: u64, length: u64) -> Object {
        let Self { start, end, generation, .. } = *self;
        Object { start, end: end.position, generation, whole: self.whole(), hash, length }
    }

    /// The number of entries that are not forgotten.
    pub fn whole(&self) -> u64 {
        self.end.size - self.start.size - self.forgotten.count()
    }
}

impl Packer {
    pub fn new(salt: Salt, start: Bound, generation: u64) -> Self {
        let (forgotten, archived) = Default::default();
        let summary = Summary { start, end: start, generation, forgotten, archived };
        Self { salt, summary, table: Vec::new(), out: MAGIC.to_vec() }
    }

    /// Takes in the next record, and writes those of its items that are `wanted`.
    pub fn add(&mut self, items: &Items, mut wanted: impl FnMut(&Item) -> bool) {
        let size = self.summary.end.size;
        for (item, index) in items.all()[1..].iter().zip(size..) {
            if item.is_forgotten() {
                self.summary.forgotten.push(index..index + 1);
            }
        }
        self.summary.end = Bound { position: items.end(), size: size + items.count() };
        for item in items.all().iter().filter(|item| wanted(item)) {
            let offset = self.out.len() as u64;
            if self.table.last().is_none_or(|last| offset - last >= BLOCK) {
                self.table.extend([item.position, offset]);
            }
            let (position, length) = (item.position.to_le_bytes(), item.length.to_le_bytes());
            let parts = [&[item.kind as u8][..], &position, &length, &item.payload];
            push_item(self.salt, 0, &mut self.out, &parts);
        }
    }

    pub fn finish(mut self) -> Bytes {
        let Summary { start, end, generation, forgotten, archived } = self.summary;
        let (hash, length) = archived.map_or((0, 0), |object| (object.hash, object.length));
        let mut fields = vec![start.position, start.size, end.position, end.size, generation];
        fields.extend([hash, length, self.table.len() as u64]);
        fields.extend(self.table);
        fields.extend(forgotten.iter().flat_map(|range| [range.start, range.end]));
        let offset = push_item(self.salt, 0, &mut self.out, &[&words(fields)]);
        self.out.extend(offset.to_le_bytes());
        self.out.into()
    }
}

impl Packed {
    pub fn open(source: Arc<dyn Readable>, salt: Salt, start: Bound) -> Result<Self, Error> {
        let (mut window, end) = (Window::new(source.clone(), salt, 0), source.end()?);
        let length = Fields(&window.read(end.saturating_sub(8), 8)?).u64().unwrap_or(0).min(end);
        let trailer = window.payload(length)?.and_then(|bytes| parse_trailer(&from_words(&bytes)));
        match trailer.filter(|(summary, _)| summary.start == start) {
            Some((summary, table)) => Ok(Self { source, summary, salt, table, length }),
            None => Err(Error::Damaged(format!("the end of {} fails its checksum", source.name()))),
        }
    }

    /// For a file whose trailer cannot be read. Each item is then sought from the one before it.
    pub fn assumed(source: Arc<dyn Readable>, salt: Salt, start: Bound) -> Result<Self, Error> {
        let mut summary = Packer::new(salt, start, 0).summary;
        summary.end.position = u64::MAX;
        Ok(Self { length: source.end()?, source, summary, salt, table: Vec::new() })
    }

    pub fn seeker(self: &Arc<Self>, ahead: usize) -> Seeker {
        let window = Window::new(self.source.clone(), self.salt, ahead.max(BLOCK as usize));
        Seeker { packed: self.clone(), window, offset: FIRST, floor: 0, damage: None, mends: false }
    }

    fn positions(&self) -> Range<u64> {
        self.summary.start.position..self.summary.end.position
    }
}

impl Seeker {
    /// The item with this position; `None` if it is absent or damaged.
    pub fn item(&mut self, position: u64) -> Result<Option<Item>, Error> {
        let table = &self.packed.table;
        let row = table.partition_point(|row| row[0] <= position).checked_sub(1);
        let [floor, offset] = row.map_or([0, FIRST], |row| table[row]);
        if position < self.floor || offset > self.offset + 2 * BLOCK {
            (self.floor, self.offset) = (floor, offset);
        }
        while let Some(item) = self.peek()?.filter(|item| item.position <= position) {
            self.pass(&item);
            if item.position == position {
                return Ok(Some(item));
            }
        }
        self.floor = self.floor.max(position);
        Ok(None)
    }

    /// The next item that is sound.
    pub fn next(&mut self) -> Result<Option<Item>, Error> {
        Ok(self.peek()?.inspect(|item| self.pass(item)))
    }

    fn pass(&mut self, item: &Item) {
        self.offset += (ITEM_OVERHEAD + PREFIX + item.payload.len()) as u64;
        self.floor = item.position + 1;
    }

    /// After damage, this tries each byte for the start of an item.
    fn peek(&mut self) -> Result<Option<Item>, Error> {
        let from = self.offset;
        while self.offset < self.packed.length {
            let start = self.window.read(self.offset, ITEM_OVERHEAD + PREFIX)?;
            let is_likely = parse_item(start.slice(start.len().min(4)..))
                .is_some_and(|item| self.packed.positions().contains(&item.position));
            let mut payload = if is_likely { self.window.payload(self.offset)? } else { None };
            if payload.is_none() && self.offset == from {
                self.damage = Some(from);
                if self.mends {
                    payload = self.window.mended_payload(from)?;
                }
            }
            if let Some(item) = payload.and_then(parse_item) {
                return Ok(Some(item));
            }
            self.offset += 1;
        }
        Ok(None)
    }
}

fn parse_item(payload: Bytes) -> Option<Item> {
    let mut fields = Fields(&payload);
    let [kind] = fields.array()?;
    let (kind, position, length) = (Kind::of(kind)?, fields.u64()?, fields.u32()?);
    Some(Item { kind, position, length, payload: payload.slice(PREFIX..) })
}

fn parse_trailer(fields: &[u64]) -> Option<(Summary, Vec<[u64; 2]>)> {
    let (&[position, size, end, end_size, generation, hash, length, rows], rest) =
        fields.split_first_chunk()?;
    let (table, forgotten) = rest.split_at_checked(usize::try_from(rows).ok()?)?;
    let forgotten = forgotten.as_chunks().0.iter().map(|[start, end]| *start..*end).collect();
    let (start, end) = (Bound { position, size }, Bound { position: end, size: end_size });
    let mut summary = Summary { start, end, generation, forgotten, archived: None };
    size.checked_add(summary.forgotten.count()).filter(|least| *least <= end_size)?;
    summary.archived = (length > 0).then(|| summary.object(hash, length));
    Some((summary, table.as_chunks().0.to_vec()))
}
