//! How a store in a folder is set up, and what it reports about itself.

/// The settings of a store in a folder. Start from `default()`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct LocalSettings {
    /// The journal is sealed as a segment once it has this many bytes.
    pub segment_bytes: u64,
    /// A folder or `s3://bucket/prefix` for sealed segments. The store remembers it.
    pub archive: Option<String>,
    /// How many of the newest sealed segments stay out of the archive.
    pub local_segments: usize,
    /// The memory for what was read from the archive.
    pub cache_bytes: u64,
    /// Leaves the journal and the segments as they are, and opens a damaged store as far as it can.
    pub read_only: bool,
}

impl Default for LocalSettings {
    fn default() -> Self {
        Self {
            segment_bytes: 32 << 20,
            archive: None,
            local_segments: 2,
            cache_bytes: 64 << 20,
            read_only: false,
        }
    }
}

/// What a store knows to be wrong or pending.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Condition {
    /// For each segment in which damage was met, what was met first.
    pub damage: Vec<String>,
    /// Set if the store has an archive.
    pub archive: Option<ArchiveCondition>,
}

/// How a store's archive is doing.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ArchiveCondition {
    /// Why it is slow or away, if it is.
    pub trouble: Option<String>,
    /// The segments that are due to move there.
    pub waiting: u64,
    /// The replaced objects that it still holds. They may have forgotten entries in them.
    pub undeleted: u64,
}
