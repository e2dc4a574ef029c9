//! Files that are whole and on disk, or not there.

use std::fs::{self, DirBuilder};
use std::io;
#[cfg(unix)]
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use tallylog_client::file;

/// Replaces the file at `path` in one step, and syncs it. Only its owner can ever read a `secret`.
///
/// # Errors
/// If it cannot be written. What was there before is then untouched.
pub fn write_file(path: &Path, bytes: &[u8], secret: bool) -> io::Result<()> {
    file::replace(path, bytes, secret)
}

pub(crate) fn create_private_folder(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    path.parent().map(fs::create_dir_all).transpose()?;
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    builder.mode(0o700);
    builder.recursive(true).create(path)?;
    file::sync_name(path)
}

#[cfg(unix)]
pub(super) fn is_open_to_others(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|found| found.permissions().mode() & 0o077 != 0)
}

#[cfg(not(unix))]
pub(super) fn is_open_to_others(_: &Path) -> bool {
    false
}
