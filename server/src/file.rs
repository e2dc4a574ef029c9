//! Files and folders that are whole and on disk, or not there.

use std::fs::{self, DirBuilder, File};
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

/// Opens and locks a file in the folder of `what`, an index. That fails when two servers on one
/// database share their data folder, and the index must then be kept elsewhere.
pub(crate) fn locked(folder: &Path, name: &str, what: &str) -> Option<File> {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false);
    let file = create_private_folder(folder).and_then(|()| options.open(folder.join(name)));
    file.and_then(|file| Ok(file.try_lock().map(|()| file)?))
        .inspect_err(|error| tracing::warn!(%error, "{what} will not outlast a restart"))
        .ok()
}
