//! The durable append-only log behind Tallylog, on sled or PostgreSQL.
//!
//! [`open_local`] and [`open_postgres`] give a [`Store`]. [`check`], [`backup`], [`restore`] and
//! [`migrate`] work on a whole store, and never leave two copies that can both grow.
//!
//! A log is the run of [`Store::append`] calls, each with its entries and the [`Head`] over them:
//!
//! ```
//! use sha2::{Digest, Sha256};
//! use tallylog_store::{Entry, Head, NewEntry};
//!
//! let folder = tempfile::tempdir()?;
//! let store = tallylog_store::open_local(folder.path())?;
//!
//! let entry = Entry { statement: "a statement".into(), annex: "".into() };
//! let digest: [u8; 32] = Sha256::digest(&entry.statement).into();
//! let root = tallylog_merkle::leaf_hash(&digest);
//! let head = Head { size: 1, time: 1_800_000_000, root, signed: "its signed form".into() };
//! store.append(&[NewEntry { entry, digest, subject: [0; 32] }], &head)?;
//!
//! assert_eq!(store.find(&[digest])?, [Some(0)]);
//! assert_eq!(store.head_covering(1)?, Some(head));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod archive;
mod backend;
mod contract;
mod error;
mod local;
mod maintain;
mod postgres;
mod ranges;
mod sources;
#[cfg(test)]
mod tests;
pub mod time;
mod tree;
mod upkeep;

use std::path::Path;
use std::sync::Arc;

pub use contract::{Choose, Entry, Head, NewEntry, Stays, Store, Tip};
pub use error::Error;
pub use maintain::{
    Flaw, IndexState, Location, Repaired, Report, backup, backup_since, check, migrate, repair,
    restore, restore_from,
};
pub use sources::{EachStatement, Sources};
pub use upkeep::{ArchiveCondition, Condition, LocalSettings};

/// Opens the store in the folder `dir`, or makes one there, and locks it until it is dropped.
///
/// While the disk is full, writes fail with [`Error::Unavailable`]. They work again once it has room.
///
/// # Errors
/// If another process has it open, its format is unknown, or its journal is damaged or too short.
pub fn open_local(dir: &Path) -> Result<Arc<dyn Store>, Error> {
    open_local_with(dir, LocalSettings::default())
}

/// As [`open_local`], with other settings than the defaults.
///
/// # Errors
/// Also if the archive cannot work as it is named, or lacks what was moved to an earlier one.
pub fn open_local_with(dir: &Path, settings: LocalSettings) -> Result<Arc<dyn Store>, Error> {
    Ok(Arc::new(local::Reopening::open(dir, local::Options::new(settings))?))
}

/// Opens the store in the PostgreSQL database at `url`, and makes its tables if they are absent.
///
/// # Errors
/// If the database cannot be reached, is set up so that it can lose commits, or was written by a
/// later release.
pub fn open_postgres(url: &str) -> Result<Arc<dyn Store>, Error> {
    Ok(Arc::new(postgres::Postgres::open(url, postgres::Access::Create)?))
}
