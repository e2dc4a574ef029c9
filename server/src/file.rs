//! Files and folders that are whole and on disk, or not there.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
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
    DirBuilder::new().mode(0o700).recursive(true).create(path)?;
    file::sync_name(path)
}
