//! Files. Every change to one passes through [`Disk`], where the tests make it fail.

use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::Error;

/// The calls on which durability rests.
pub(crate) trait Disk: Send + Sync {
    fn write(&self, file: &File, position: u64, bytes: &[u8]) -> io::Result<()> {
        file.handle.write_all_at(bytes, position)
    }

    fn truncate(&self, file: &File, length: u64) -> io::Result<()> {
        file.handle.set_len(length)
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        file.handle.sync_data()
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        fs::File::open(path)?.sync_all()
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }
}

/// The real thing.
pub(crate) struct System;

impl Disk for System {}

/// An open file whose errors name it.
pub(crate) struct File {
    handle: fs::File,
    path: PathBuf,
    disk: Arc<dyn Disk>,
}

impl File {
    /// Opens a file for writing, and makes it if it is absent.
    pub fn open(disk: &Arc<dyn Disk>, path: PathBuf) -> Result<Self, Error> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).mode(0o600);
        let handle = options.open(&path).map_err(Error::io("open", &path))?;
        Ok(Self { handle, path, disk: disk.clone() })
    }

    pub fn read_only(path: PathBuf) -> Result<Self, Error> {
        let handle = fs::File::open(&path).map_err(Error::io("open", &path))?;
        Ok(Self { handle, path, disk: Arc::new(System) })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn length(&self) -> Result<u64, Error> {
        Ok(self.handle.metadata().map_err(Error::io("read", &self.path))?.len())
    }

    /// Reads `length` bytes, or as many as there are.
    pub fn read(&self, position: u64, length: usize) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; length];
        let mut filled = 0;
        while filled < length {
            match self.handle.read_at(&mut bytes[filled..], position + filled as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(Error::io("read", &self.path)(error)),
            }
        }
        bytes.truncate(filled);
        Ok(bytes)
    }

    pub fn write(&self, position: u64, bytes: &[u8]) -> Result<(), Error> {
        self.disk.write(self, position, bytes).map_err(Error::io("write", &self.path))
    }

    pub fn truncate(&self, length: u64) -> Result<(), Error> {
        self.disk.truncate(self, length).map_err(Error::io("shorten", &self.path))
    }

    pub fn sync(&self) -> Result<(), Error> {
        self.disk.sync(self).map_err(Error::io("sync", &self.path))
    }
}

/// Makes the names in a folder durable.
pub(crate) fn sync_folder(disk: &dyn Disk, path: &Path) -> Result<(), Error> {
    disk.sync_folder(path).map_err(Error::io("sync", path))
}

/// Whether there is such a file. Being unable to tell is an error, not a no.
pub(crate) fn exists(path: &Path) -> Result<bool, Error> {
    path.try_exists().map_err(Error::io("look for", path))
}

/// Writes a small file. It gets its name last, so a crash leaves the old file or the new one.
pub(crate) fn replace(disk: &Arc<dyn Disk>, path: &Path, bytes: &[u8]) -> Result<(), Error> {
    let draft = path.with_extension("new");
    write_new(disk, &draft, bytes)?;
    rename(&**disk, &draft, path)
}

/// Writes and syncs a file, but not its name.
pub(crate) fn write_new(disk: &Arc<dyn Disk>, path: &Path, bytes: &[u8]) -> Result<(), Error> {
    let file = File::open(disk, path.to_owned())?;
    file.truncate(0)?;
    file.write(0, bytes)?;
    file.sync()
}

/// Removes a file if it is there. That is durable once its folder is synced.
pub(crate) fn remove(disk: &dyn Disk, path: &Path) -> Result<(), Error> {
    if exists(path)? { disk.remove(path).map_err(Error::io("remove", path)) } else { Ok(()) }
}

/// Durably gives a file or folder a new name.
pub(crate) fn rename(disk: &dyn Disk, from: &Path, to: &Path) -> Result<(), Error> {
    disk.rename(from, to).map_err(Error::io("rename", from))?;
    sync_folder(disk, &parent(to)?)
}

/// The folder that has the name of `path`, which exists.
pub(crate) fn parent(path: &Path) -> Result<PathBuf, Error> {
    let mut absolute = fs::canonicalize(path).map_err(Error::io("open", path))?;
    absolute.pop();
    Ok(absolute)
}

/// Makes a folder that only its owner can read, since statements may be private.
pub(crate) fn make_folder(path: &Path) -> Result<(), Error> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(Error::io("make", path))
}
