//! The durable append-only log behind Tallylog, on sled or PostgreSQL.

mod contract;
mod error;
mod local;
#[cfg(test)]
mod tests;
mod tree;

use std::path::Path;
use std::sync::Arc;

pub use contract::{Entry, Head, NewEntry, Store, Tip};
pub use error::Error;

/// Opens the store in the folder `dir`, or makes one there, and locks it until it is dropped.
///
/// # Errors
/// If another process has it open, its format is unknown, or its journal is damaged or too short.
pub fn open_local(dir: &Path) -> Result<Arc<dyn Store>, Error> {
    Ok(Arc::new(local::Local::open(dir, local::Options::default())?))
}

/// Opens the store in a PostgreSQL database.
///
/// # Errors
/// Always, for now.
pub fn open_postgres(_url: &str) -> Result<Arc<dyn Store>, Error> {
    Err(Error::Refused("this build has no PostgreSQL store; leave out --store".into()))
}
