//! Keeping the index across restarts. It is drawn from the log alone, so one that does not fit the
//! log is made again, and the folder may be deleted while the server is stopped.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tallylog_scrapi::{Hash, token};
use tallylog_store::{Entry, Store};

use super::index::Index;
use super::requests::Requests;
use super::table::Table;
use super::tally::Tally;
use crate::DataDir;
use crate::file::write_file;
use crate::follower::{DerivedIndex, history};
use crate::log::{Forgotten, Log};

const TABLE: &str = "table";
const REQUESTS: &str = "requests";
const FIGURES: &str = "figures.json";
/// Figures are counted again unless they were counted by these rules. Raise the number with any
/// change to what is found.
const RULES: &str = concat!(env!("CARGO_PKG_VERSION"), "/3");
const SAVE_EVERY: Duration = Duration::from_secs(60);

pub struct CachedIndex {
    pub index: Index,
    /// Where it is saved; nowhere, if the data folder cannot have it.
    folder: Option<PathBuf>,
    forgotten: Forgotten,
    saved_size: u64,
    saved_at: Instant,
}

#[derive(Serialize, Deserialize)]
struct Saved<T> {
    rules: String,
    size: u64,
    #[serde(with = "hex")]
    history: Hash,
    forgotten: Forgotten,
    salt: String,
    rows: u64,
    tally: T,
}

impl DerivedIndex for CachedIndex {
    const NAME: &str = "the dashboard's index";
    const IS_NEEDED_WHOLE: bool = false;

    fn open(log: &Log) -> io::Result<Self> {
        let (folder, forgotten) =
            (DataDir::new(&log.settings.data).dashboard_index(), log.forgotten());
        let locked = |name| crate::file::locked(&folder, name, Self::NAME);
        let files = locked(TABLE).and_then(|table| Some([table, locked(REQUESTS)?]));
        let (index, folder) = match files {
            Some(files) => {
                let restored = restore(&folder, &files, &*log.store, forgotten).or_else(|error| {
                    tracing::debug!(%error, "the dashboard's figures are counted from the start");
                    // They must be gone for good before the files that they describe are emptied.
                    std::fs::remove_file(folder.join(FIGURES)).ok();
                    File::open(&folder)?.sync_all()?;
                    empty(files)
                });
                (restored?, Some(folder))
            }
            None => (empty([tempfile::tempfile()?, tempfile::tempfile()?])?, None),
        };
        Ok(Self { saved_size: index.size, saved_at: Instant::now(), index, folder, forgotten })
    }

    fn size(&self) -> u64 {
        self.index.size
    }

    fn extend(&mut self, entries: &[Entry], wanted: u64, log: &Log) -> io::Result<()> {
        let view = log.view();
        entries.iter().try_for_each(|entry| match entry.is_forgotten() {
            true => self.index.add_forgotten(&entry.annex, view.rules.policy.notices()),
            false => self.index.add(&entry.statement),
        })?;
        let Index { size, ref salt, ref table, ref requests, ref tally } = self.index;
        // A save writes out every changed page of the table, so it waits until it is worth that.
        let is_worth_it = size == wanted && size - self.saved_size >= size / 16;
        if let Some(folder) = &self.folder
            && (is_worth_it || self.saved_at.elapsed() >= SAVE_EVERY)
        {
            let (history, forgotten) = (history(&*log.store, size)?, self.forgotten);
            let (rules, salt) = (RULES.into(), salt.clone());
            let saved = Saved { rules, size, history, forgotten, salt, rows: table.rows(), tally };
            table.sync()?;
            requests.sync(size)?;
            write_file(&folder.join(FIGURES), &serde_json::to_vec(&saved)?, true)?;
            (self.saved_size, self.saved_at) = (size, Instant::now());
        }
        Ok(())
    }

    fn forgotten(&self) -> Forgotten {
        self.forgotten
    }

    /// A sum does not show what one statement added to it, so all is counted again.
    fn forget(self, _: Forgotten, log: &Log) -> io::Result<Self> {
        drop(self);
        Self::open(log)
    }
}

fn restore(
    folder: &Path,
    [table, requests]: &[File; 2],
    store: &dyn Store,
    forgotten: Forgotten,
) -> io::Result<Index> {
    let saved: Saved<Tally> = serde_json::from_slice(&std::fs::read(folder.join(FIGURES))?)?;
    if saved.rules != RULES || saved.history != history(store, saved.size)? {
        return Err(io::Error::other("the saved figures are of another log or release"));
    }
    if saved.forgotten != forgotten {
        return Err(io::Error::other("the log has forgotten statements since they were saved"));
    }
    let Saved { size, salt, rows, tally, .. } = saved;
    let table = Table::open(table.try_clone()?, rows)?;
    let requests = Requests::open(requests.try_clone()?, size, &salt)?;
    Ok(Index { size, salt, table, requests, tally })
}

fn empty([table, requests]: [File; 2]) -> io::Result<Index> {
    let salt = hex::encode(&token::hash(&token::generate().map_err(io::Error::other)?)[..16]);
    let (table, requests) = (Table::open(table, 0)?, Requests::open(requests, 0, &salt)?);
    Ok(Index { size: 0, salt, table, requests, tally: Tally::default() })
}
