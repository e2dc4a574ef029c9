//! `start.lock` in the data folder, which a server holds while it starts.
//!
//! It is an empty file, unless a log is being made: that tells the keys of a start that broke off
//! from those of a log whose store is lost. For a private log it is a folder. Release 1.0 cannot
//! open that, and so cannot serve the log to everyone for want of a flag.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use crate::Error;
use crate::file::{create_private_folder, write_file};

const EXPLANATION: &str = "This log is private. This folder keeps release 1.0 from serving it. \
                           `tallylog serve --public` removes it.\n";

pub(super) struct StartLock {
    file: File,
    path: PathBuf,
}

impl StartLock {
    pub fn take(folder: &Path) -> Result<Self, Error> {
        fs::create_dir_all(folder).map_err(Error::file(folder))?;
        let path = folder.join("start.lock");
        let file = match path.is_dir() {
            true => File::open(&path),
            false => File::options().create(true).append(true).open(&path),
        };
        let file = file.and_then(|file| file.lock().map(|()| file)).map_err(Error::file(&path))?;
        Ok(Self { file, path })
    }

    pub fn was_making(&self) -> bool {
        self.file.metadata().is_ok_and(|found| found.is_file() && found.len() > 0)
    }

    pub fn set_making(&self, making: bool) -> Result<(), Error> {
        if making == self.was_making() || self.marks_private() {
            return Ok(());
        }
        let set = self.file.set_len(making.into()).and_then(|()| self.file.sync_all());
        set.map_err(Error::file(&self.path))
    }

    pub fn marks_private(&self) -> bool {
        self.path.is_dir()
    }

    /// This replaces what is locked, so it is the last step of a start.
    pub fn mark_private(self, is_private: bool) -> Result<(), Error> {
        let marked = match (self.marks_private(), is_private) {
            (true, false) => fs::remove_dir_all(&self.path),
            (false, true) => fs::remove_file(&self.path)
                .and_then(|()| create_private_folder(&self.path))
                .and_then(|()| {
                    write_file(&self.path.join("private"), EXPLANATION.as_bytes(), false)
                }),
            _ => Ok(()),
        };
        marked.map_err(Error::file(&self.path))
    }
}
