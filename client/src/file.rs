//! Replacing a file in one step, so that a crash leaves the old one or the new one.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// Replaces the file at `path` with `bytes`, and syncs it. Only its owner can ever read a `secret`.
///
/// # Errors
/// If it cannot be written. What was there before is then untouched.
pub fn replace(path: &Path, bytes: &[u8], secret: bool) -> io::Result<()> {
    let mut draft = Draft::new(path, secret)?;
    draft.file().write_all(bytes)?;
    draft.finish()
}

/// The same without syncing, for one of many files that can be had again after a power cut.
///
/// # Errors
/// If it cannot be written.
pub fn replace_unsynced(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut draft = Draft::new(path, false)?;
    draft.file().write_all(bytes)?;
    if draft.is_device { draft.finish() } else { Ok(draft.file.persist(&draft.path).map(drop)?) }
}

/// A file that takes its name only when it is whole. Dropping it leaves nothing behind.
#[derive(Debug)]
pub struct Draft {
    file: NamedTempFile,
    path: PathBuf,
    /// A device or a pipe, such as /dev/stdout, is written to and not replaced.
    is_device: bool,
}

impl Draft {
    /// Starts the file that will replace `path`, or what the link at `path` points to.
    ///
    /// # Errors
    /// If its folder cannot be written.
    pub fn new(path: &Path, secret: bool) -> io::Result<Self> {
        let is_device = path.metadata().is_ok_and(|found| !found.is_file());
        let target = fs::canonicalize(path).ok().filter(|_| !is_device);
        let path = target.unwrap_or_else(|| path.to_owned());
        let folder = if is_device { std::env::temp_dir() } else { folder_of(&path).to_owned() };
        let file = tempfile::Builder::new().make_in(folder, |draft| {
            let mut options = File::options();
            #[cfg(unix)]
            std::os::unix::fs::OpenOptionsExt::mode(
                &mut options,
                if secret || is_device { 0o600 } else { 0o666 },
            );
            options.read(true).write(true).create_new(true).open(draft)
        })?;
        Ok(Self { file, path, is_device })
    }

    /// What to write to.
    pub fn file(&mut self) -> &mut File {
        self.file.as_file_mut()
    }

    /// Syncs the file, gives it its name, and syncs that.
    ///
    /// # Errors
    /// If one of the three fails.
    pub fn finish(mut self) -> io::Result<()> {
        if self.is_device {
            self.file.rewind()?;
            return io::copy(&mut self.file, &mut File::create(&self.path)?).map(drop);
        }
        self.file.as_file().sync_all()?;
        self.file.persist(&self.path)?;
        sync_name(&self.path)
    }
}

/// Syncs the folder that holds `path`, so that a power cut does not take back its name.
///
/// # Errors
/// If the folder cannot be opened or synced.
pub fn sync_name(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(folder_of(path))?.sync_all() } else { Ok(()) }
}

/// Opens or makes a file that only grows.
pub(crate) fn open_journal(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).open(path)
}

/// Replaces what follows `start`, which a crash may have left there, and syncs.
pub(crate) fn write_tail(mut journal: &File, start: u64, bytes: &[u8]) -> io::Result<()> {
    journal.set_len(start)?;
    journal.seek(io::SeekFrom::Start(start))?;
    journal.write_all(bytes)?;
    journal.sync_data()
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
