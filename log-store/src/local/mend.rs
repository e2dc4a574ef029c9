//! Putting a restored store in the place of a damaged or lost one.

use std::fs;
use std::path::{Path, PathBuf};

use super::disk::{File, System, exists, rename};
use super::index::INDEX;
use super::journal::{ACKNOWLEDGED, JOURNAL, Journal};
use super::offline::Walk;
use super::{hold, recover};
use crate::Error;

/// A locked store folder, and a draft inside it of the store that is to replace it.
pub(crate) struct Replacement {
    dir: PathBuf,
    _lock: fs::File,
}

impl Replacement {
    pub fn begin(dir: &Path, backup: &Walk) -> Result<Self, Error> {
        let replacement = Self { dir: dir.to_owned(), _lock: recover::lock(dir)? };
        if let Some(reason) = hold::read(dir)? {
            return Err(Error::Refused(format!("{} is not a live log: {reason}", dir.display())));
        }
        if exists(&dir.join(JOURNAL))? {
            match Journal::new(File::read_only(dir.join(JOURNAL))?) {
                Ok(journal) if journal.salt != backup.salt() => {
                    let dir = dir.display();
                    return Err(Error::Refused(format!("the backup is not of the store in {dir}")));
                }
                Ok(_) | Err(Error::Damaged(_)) => {}
                Err(error) => return Err(error),
            }
        }
        remove_folder(&replacement.draft())?;
        Ok(replacement)
    }

    pub fn draft(&self) -> PathBuf {
        self.dir.join("restoring")
    }

    /// The rest of the old journal, after the part that `backup` has walked.
    pub fn rest(&self, backup: &Walk) -> Result<Option<Walk>, Error> {
        exists(&self.dir.join(JOURNAL))?.then(|| Walk::after(backup, &self.dir)).transpose()
    }

    /// Whether what is left of the old store shows that it ended where `walk` did.
    ///
    /// # Errors
    /// If it shows that it went further.
    pub fn ended_with(&self, walk: &Walk) -> Result<bool, Error> {
        let file = File::read_only(self.draft().join(JOURNAL))?;
        match (Journal { file, salt: walk.salt() }).acknowledged(&self.dir)? {
            Some(end) if end > walk.position() => Err(Error::Stale(format!(
                "it ends at byte {} of the journal, but the log reached byte {end}",
                walk.position()
            ))),
            mark => Ok(mark.is_some()),
        }
    }

    /// Swaps the journals, and keeps the old one. A crash on the way leaves the old journal in its
    /// place or the new one, and never none.
    pub fn finish(self) -> Result<(), Error> {
        let (journal, draft) = (self.dir.join(JOURNAL), self.draft());
        if exists(&journal)? {
            let mut names =
                (1..u32::MAX).map(|number| self.dir.join(format!("journal.replaced-{number}")));
            let kept = names.find(|name| !name.exists()).unwrap_or_default();
            fs::hard_link(&journal, &kept).map_err(Error::io("keep", &journal))?;
        }
        remove_folder(&self.dir.join(INDEX))?;
        for name in [JOURNAL, ACKNOWLEDGED, INDEX] {
            rename(&System, &draft.join(name), &self.dir.join(name))?;
        }
        Ok(())
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        // What is left is a draft under a hold, which the next attempt removes.
        remove_folder(&self.draft()).ok();
    }
}

fn remove_folder(path: &Path) -> Result<(), Error> {
    if exists(path)? { fs::remove_dir_all(path).map_err(Error::io("remove", path)) } else { Ok(()) }
}
