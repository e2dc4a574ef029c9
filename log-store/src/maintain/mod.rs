//! Work on a whole store: checking, copying and moving it.

mod check;
mod copy;
mod mend;
mod second_tree;

use std::path::Path;

pub use check::{Flaw, IndexState, Report, check};
#[cfg(test)]
pub(crate) use copy::transfer;
pub use copy::{backup, backup_since, migrate};
pub use mend::{Repaired, repair, restore, restore_from};
#[cfg(test)]
pub(crate) use mend::{repair_with, restore_with};

/// Where a store is. It has no `Debug`, since a URL may hold a password.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Location<'a> {
    /// In this folder.
    Local(&'a Path),
    /// In the database at this URL.
    Postgres(&'a str),
}
