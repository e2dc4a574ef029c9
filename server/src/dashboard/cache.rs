//! Keeping the index across restarts. It is drawn from the log alone, so one that does not fit the
//! log is made again, and the folder may be deleted while the server is stopped.

use std::fs::{DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tallylog_merkle::Frontier;
use tallylog_scrapi::{Hash, sha256, token};
use tallylog_store::Store;
use tempfile::NamedTempFile;

use super::index::Index;
use super::table::Table;
use super::tally::Tally;

/// Another layout takes another name, so no release touches what it cannot read.
const FOLDER: &str = "dashboard-v1";
const TABLE: &str = "table";
const FIGURES: &str = "figures.json";

/// Where the index is saved; nowhere, if the data folder cannot have it.
pub struct Cache(Option<PathBuf>);

#[derive(Serialize, Deserialize)]
struct Saved<T> {
    size: u64,
    /// Ties it to the first `size` entries of one log.
    #[serde(with = "hex")]
    history: Hash,
    salt: String,
    rows: u64,
    tally: T,
}

impl Cache {
    /// The index as it was last saved, or else an empty one.
    pub fn open(data: &Path, store: &dyn Store) -> io::Result<(Self, Index)> {
        let folder = data.join(FOLDER);
        let file = match lock_table(&folder) {
            Ok(file) => file,
            Err(error) => {
                // As when two servers on one database share their data folder.
                tracing::warn!(%error, "the dashboard's figures will not be kept across a restart");
                return Ok((Self(None), empty(tempfile::tempfile()?)?));
            }
        };
        let index = match restore(&folder, file.try_clone()?, store) {
            Ok(index) => index,
            Err(error) => {
                tracing::debug!(%error, "the dashboard's figures are counted from the start");
                // They must be gone for good before the table that they describe is emptied.
                std::fs::remove_file(folder.join(FIGURES)).ok();
                File::open(&folder)?.sync_all()?;
                empty(file)?
            }
        };
        Ok((Self(Some(folder)), index))
    }

    pub fn save(&self, index: &Index, store: &dyn Store) -> io::Result<()> {
        let Some(folder) = &self.0 else { return Ok(()) };
        let Index { size, salt, table, tally } = index;
        let history = history(store, *size)?;
        let saved = Saved { size: *size, history, salt: salt.clone(), rows: table.rows(), tally };
        table.sync()?;
        let mut file = NamedTempFile::new_in(folder)?;
        file.write_all(&serde_json::to_vec(&saved)?)?;
        Ok(file.persist(folder.join(FIGURES)).map(drop)?)
    }
}

fn lock_table(folder: &Path) -> io::Result<File> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let mut options = File::options();
    let file =
        options.read(true).write(true).create(true).truncate(false).open(folder.join(TABLE))?;
    file.try_lock()?;
    Ok(file)
}

fn restore(folder: &Path, file: File, store: &dyn Store) -> io::Result<Index> {
    let saved: Saved<Tally> = serde_json::from_slice(&std::fs::read(folder.join(FIGURES))?)?;
    if saved.history != history(store, saved.size)? {
        return Err(io::Error::other("the saved figures are of another log"));
    }
    let Saved { size, salt, rows, tally, .. } = saved;
    Ok(Index { size, salt, table: Table::open(file, rows)?, tally })
}

fn empty(file: File) -> io::Result<Index> {
    let salt = hex::encode(&token::hash(&token::generate().map_err(io::Error::other)?)[..16]);
    Ok(Index { size: 0, salt, table: Table::open(file, 0)?, tally: Tally::default() })
}

fn history(store: &dyn Store, size: u64) -> io::Result<Hash> {
    Ok(sha256(&store.nodes(&Frontier::nodes(size)).map_err(io::Error::other)?.concat()))
}
