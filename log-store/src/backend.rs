//! What checking, copying and moving need from a back end besides [`Store`].

use std::hash::{BuildHasher, RandomState};

use tallylog_merkle::{Hash, Node};

use crate::{Error, Head, NewEntry, Store};

/// The topic under which a hold shows itself to the server.
pub(crate) const HALT: &str = "halt";

/// One step in a log's life.
pub(crate) enum Item {
    Batch(Vec<NewEntry>, Head),
    Note(Note),
}

/// A note with the names under which it is kept.
pub(crate) struct Note {
    pub topic: String,
    pub key: u64,
    pub value: Vec<u8>,
}

/// A store that can be filled, and kept from growing.
pub(crate) trait Backend: Store {
    /// Why the store takes no appends, if it takes none. Unlike a note, a hold is of this one copy.
    fn hold(&self) -> Result<Option<String>, Error>;

    /// Durably replaces the hold; [`Error::Conflict`] unless it is `old`.
    fn swap_hold(&self, old: Option<&str>, new: Option<&str>) -> Result<(), Error>;

    /// Adds items to a store that is under `hold`, and moves its clock up to `clock`.
    fn import(&self, hold: &str, items: &[Item], clock: u64) -> Result<(), Error>;
}

/// Reads a store from its start, and changes nothing.
pub(crate) trait Source {
    /// Visits each batch that no earlier walk did and the notes, then gives the clock.
    fn walk(&mut self, visit: &mut dyn FnMut(Item) -> Result<(), Error>) -> Result<u64, Error>;

    /// The entry at which the last walk met damage, if it was in one.
    fn damaged_entry(&self) -> Option<u64>;
}

/// What a store derives from its statements.
pub(crate) trait Derived {
    /// The number of entries that it covers.
    fn size(&self) -> u64;
    fn digests(&self, start: u64, count: usize) -> Result<Vec<Hash>, Error>;
    fn find(&self, digests: &[Hash]) -> Result<Vec<Option<u64>>, Error>;
    fn nodes(&self, nodes: &[Node]) -> Result<Vec<Hash>, Error>;
    /// Whether it leads to this head.
    fn has_head(&self, head: &Head) -> Result<bool, Error>;
}

pub(crate) fn held(reason: &str) -> Error {
    Error::Refused(format!("the store takes no entries: {reason}"))
}

/// A number that names one thing. It is no key, so the hash maps' seed will do.
pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(std::time::SystemTime::now())
}
