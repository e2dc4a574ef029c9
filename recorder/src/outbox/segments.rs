//! The files that hold events. Segment `n` covers the positions from `n * SIZE`.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use tallylog_client::file;

pub const SIZE: u64 = 1 << 20;
const SUFFIX: &str = ".events";

pub struct Segments(PathBuf);

impl Segments {
    pub fn new(folder: &Path) -> Self {
        Self(folder.to_owned())
    }

    pub fn folder(&self) -> &Path {
        &self.0
    }

    /// The numbers of those that exist, in order.
    pub fn list(&self) -> io::Result<Vec<u64>> {
        file_numbers(&self.0, SUFFIX)
    }

    /// Makes a segment, or empties one that holds no event.
    pub fn create(&self, number: u64) -> io::Result<File> {
        let mut created = File::create(self.path(number))?;
        // A sync within blocks that a file already has need not also sync the file system's
        // journal, which makes it about twice as fast. Without the zeros it is merely slower.
        created.write_all(&vec![0; SIZE as usize]).ok();
        created.sync_all()?;
        file::sync_name(&self.path(number))?;
        Ok(created)
    }

    /// The bytes at these positions, which lie in one segment. There are fewer if it is short.
    pub fn read(&self, positions: Range<u64>) -> io::Result<Vec<u8>> {
        let mut segment = File::open(self.path(positions.start / SIZE))?;
        segment.seek(SeekFrom::Start(positions.start % SIZE))?;
        let length = positions.end - positions.start;
        let mut bytes = Vec::with_capacity(length as usize);
        segment.take(length).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    pub fn sync(&self, number: u64) -> io::Result<()> {
        File::options().write(true).open(self.path(number))?.sync_data()
    }

    pub fn remove(&self, number: u64) -> io::Result<()> {
        fs::remove_file(self.path(number))
    }

    fn path(&self, number: u64) -> PathBuf {
        self.0.join(format!("{number:012}{SUFFIX}"))
    }
}

/// The numbers that name the files with this suffix, in order.
pub fn file_numbers(folder: &Path, suffix: &str) -> io::Result<Vec<u64>> {
    let mut numbers = Vec::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        let number = name.to_str().and_then(|name| name.strip_suffix(suffix));
        numbers.extend(number.and_then(|number| number.parse::<u64>().ok()));
    }
    numbers.sort_unstable();
    Ok(numbers)
}

/// The first position of the segment after the one that holds `position`.
pub fn end_of(position: u64) -> u64 {
    (position / SIZE + 1) * SIZE
}

#[cfg(unix)]
pub fn write_at(segment: &File, position: u64, bytes: &[u8]) -> io::Result<()> {
    std::os::unix::fs::FileExt::write_all_at(segment, bytes, position % SIZE)
}

#[cfg(windows)]
pub fn write_at(segment: &File, position: u64, bytes: &[u8]) -> io::Result<()> {
    let written = std::os::windows::fs::FileExt::seek_write(segment, bytes, position % SIZE)?;
    if written == bytes.len() { Ok(()) } else { Err(io::ErrorKind::WriteZero.into()) }
}

/// Syncs a segment. One that was deleted would take writes and lose them, so that is an error.
pub fn sync(segment: &File) -> io::Result<()> {
    segment.sync_data()?;
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::nlink(&segment.metadata()?) == 0 {
        return Err(io::Error::other("its files were deleted; restart to make a new one"));
    }
    Ok(())
}
