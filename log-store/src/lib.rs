//! The durable append-only log behind Tallylog, on sled or PostgreSQL.
//!
//! [`open_local`] and [`open_postgres`] give a [`Store`]. [`check`], [`backup`], [`restore`] and
//! [`migrate`] work on a whole store, and never leave two copies that can both grow.

mod backend;
mod contract;
mod error;
mod local;
mod maintain;
mod postgres;
#[cfg(test)]
mod tests;
mod tree;

use std::path::Path;
use std::sync::Arc;

pub use contract::{Entry, Head, NewEntry, Store, Tip};
pub use error::Error;
pub use maintain::{Flaw, IndexState, Location, Report, backup, check, migrate, restore};

/// Opens the store in the folder `dir`, or makes one there, and locks it until it is dropped.
///
/// # Errors
/// If another process has it open, its format is unknown, or its journal is damaged or too short.
pub fn open_local(dir: &Path) -> Result<Arc<dyn Store>, Error> {
    Ok(Arc::new(local::Local::open(dir, local::Options::default())?))
}

/// Opens the store in the PostgreSQL database at `url`, and makes its tables if they are absent.
///
/// # Errors
/// If the database cannot be reached, is set up so that it can lose commits, or was written by a
/// later release.
pub fn open_postgres(url: &str) -> Result<Arc<dyn Store>, Error> {
    Ok(Arc::new(postgres::Postgres::open(url, postgres::Access::Create)?))
}
