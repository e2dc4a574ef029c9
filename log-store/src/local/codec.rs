//! Little-endian fields and checksums, as all the store's files use them.

/// The bytes of a checksum.
pub(crate) const CHECKSUM: usize = 4;

/// A random number that names one journal. It goes into every checksum together with the position,
/// so that bytes from another store, another place or inside a statement do not pass for a record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Salt(pub u64);

impl Salt {
    pub fn checksum(self, position: u64, bytes: &[u8]) -> u32 {
        let mixed = (self.0 ^ position).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mut hasher = crc32fast::Hasher::new_with_initial((mixed >> 32) as u32);
        hasher.update(bytes);
        hasher.finalize()
    }

    /// Appends the checksum of `out[from..]`.
    pub fn seal(self, position: u64, out: &mut Vec<u8>, from: usize) {
        let checksum = self.checksum(position, &out[from..]);
        out.extend(checksum.to_le_bytes());
    }

    /// The bytes before a final checksum, if it is right.
    pub fn unseal(self, position: u64, sealed: &[u8]) -> Option<&[u8]> {
        let (bytes, checksum) = sealed.split_last_chunk()?;
        (self.checksum(position, bytes) == u32::from_le_bytes(*checksum)).then_some(bytes)
    }
}

/// Takes fields from the front of some bytes.
pub(crate) struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (first, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*first)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// Bytes that follow their 32-bit length.
    pub fn counted(&mut self) -> Option<&'a [u8]> {
        let length = self.u32()? as usize;
        self.0.split_off(..length)
    }
}

pub(crate) fn words(values: impl IntoIterator<Item = u64>) -> Vec<u8> {
    values.into_iter().flat_map(u64::to_le_bytes).collect()
}

pub(crate) fn from_words(bytes: &[u8]) -> Vec<u64> {
    bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect()
}
