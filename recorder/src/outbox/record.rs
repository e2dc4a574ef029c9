//! One event in a segment.
//!
//! ```text
//! "TLo1" | CRC-32 of the rest | statement's length | 1 for an ATTEMPT, 2 for an outcome
//!        | sequence number | attempt's id | attempt's time in µs | statement
//! ```
//!
//! Numbers are little-endian. Between records there may be zeros.

const MAGIC: &[u8; 4] = b"TLo1";
pub const HEADER: usize = 4 + 4 + 4 + 1 + 8 + 16 + 8;
/// Room for an event with 1,000 references.
pub const MAX_STATEMENT: usize = 192 << 10;

/// All that is needed to give an attempt its outcome.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Opened {
    #[serde(with = "hex")]
    pub id: [u8; 16],
    pub micros: i64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Record<'a> {
    pub is_attempt: bool,
    pub sequence: u64,
    pub attempt: Opened,
    pub statement: &'a [u8],
}

/// The whole records in some bytes, each with the offset of its end.
pub struct Records<'a> {
    bytes: &'a [u8],
    at: usize,
    /// Whether anything but zeros was passed over before a record.
    pub met_damage: bool,
}

impl Opened {
    pub fn id_text(&self) -> String {
        let hex = hex::encode(self.id);
        [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
    }
}

impl<'a> Record<'a> {
    pub fn append_to(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(MAGIC);
        out.extend_from_slice(&[0; 4]);
        out.extend_from_slice(&(self.statement.len() as u32).to_le_bytes());
        out.push(if self.is_attempt { 1 } else { 2 });
        out.extend_from_slice(&self.sequence.to_le_bytes());
        out.extend_from_slice(&self.attempt.id);
        out.extend_from_slice(&self.attempt.micros.to_le_bytes());
        out.extend_from_slice(self.statement);
        let checksum = crc32fast::hash(&out[start + 8..]);
        out[start + 4..start + 8].copy_from_slice(&checksum.to_le_bytes());
    }

    fn read(bytes: &'a [u8]) -> Option<Self> {
        let (checksum, checked) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
        let (length, rest) = checked.split_first_chunk()?;
        let (kind, rest) = rest.split_first()?;
        let (sequence, rest) = rest.split_first_chunk()?;
        let (id, rest) = rest.split_first_chunk()?;
        let (micros, rest) = rest.split_first_chunk()?;
        let statement = rest.get(..u32::from_le_bytes(*length) as usize)?;
        let is_whole = crc32fast::hash(&checked[..HEADER - 8 + statement.len()]);
        (is_whole == u32::from_le_bytes(*checksum)).then_some(Self {
            is_attempt: *kind == 1,
            sequence: u64::from_le_bytes(*sequence),
            attempt: Opened { id: *id, micros: i64::from_le_bytes(*micros) },
            statement,
        })
    }
}

impl<'a> Records<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, at: 0, met_damage: false }
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = (Record<'a>, usize);

    fn next(&mut self) -> Option<Self::Item> {
        let rest = &self.bytes[self.at..];
        let here = Record::read(rest).map(|record| (0, record));
        let (skipped, record) = here.or_else(|| {
            let mut starts = memchr::memmem::find_iter(rest, MAGIC);
            starts.find_map(|start| Some((start, Record::read(&rest[start..])?)))
        })?;
        self.met_damage |= rest[..skipped].iter().any(|byte| *byte != 0);
        self.at += skipped + HEADER + record.statement.len();
        Some((record, self.at))
    }
}
