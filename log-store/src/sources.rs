//! What a store can be mended from.

use std::path::PathBuf;

use bytes::Bytes;

use crate::{Entry, Error, NewEntry};

/// Shows each of some statements to the function that it is given, as often as it is called.
pub type EachStatement<'a> = &'a mut dyn FnMut(&mut dyn FnMut(NewEntry)) -> Result<(), Error>;

/// What a store can be mended from, besides its own archive. Start from `default()`.
#[derive(Default)]
#[non_exhaustive]
pub struct Sources<'a> {
    /// The folders of backups, or of other copies of the same store.
    pub stores: Vec<PathBuf>,
    /// Archives: folders, or `s3://bucket/prefix`.
    pub archives: Vec<String>,
    /// Statements that were saved elsewhere. One may come in several forms, with different annexes.
    pub statements: Option<EachStatement<'a>>,
    /// Gives the stub of an entry that is known to be forgotten, and of which only a whole copy is left.
    pub stub: Option<fn(&Entry) -> Option<Bytes>>,
}
