//! What every back end promises.

use std::ops::Range;

use bytes::Bytes;
use tallylog_merkle::{Hash, Node};

use crate::{Condition, Error};

/// A durable append-only log with its Merkle tree and signed heads.
///
/// Every method blocks, and may be called from many threads. A reader sees only what is durable,
/// and sees a batch whole or not at all. Data that fails its checksum is an error, never an answer.
pub trait Store: Send + Sync {
    /// Whether other processes append to this log too, so that [`Store::tip`] can move by itself.
    fn is_shared(&self) -> bool;

    /// Fails once a failure, here or in the background, has ended all writing. If that is
    /// [`Error::Unavailable`], writing may resume, and the tip may then have moved.
    fn running(&self) -> Result<(), Error> {
        Ok(())
    }

    /// The newest head and the log's clock; `None` before the first batch.
    fn tip(&self) -> Result<Option<Tip>, Error>;

    /// Appends `entries` under `head`, and returns once both would survive a power cut.
    ///
    /// # Errors
    /// [`Error::Conflict`] if the log does not hold exactly `head.size - entries.len()` entries, or
    /// its clock is past `head.time`; nothing was written. [`Error::Unavailable`] if the batch may
    /// be tried again after looking its entries up. [`Error::Invalid`] if the batch is empty or a
    /// digest is wrong. A root that is not the tree's is `Invalid` too, or `Conflict` on a shared
    /// store. After any other error nothing more may be signed until the store is opened again,
    /// and the batch may or may not be there then.
    fn append(&self, entries: &[NewEntry], head: &Head) -> Result<(), Error>;

    /// Durably moves the clock of an idle log of `size` entries to `time`, so that its head can be
    /// signed again for that time. It takes no more space however often it is called.
    ///
    /// # Errors
    /// As for [`Store::append`].
    fn advance_clock(&self, size: u64, time: u64) -> Result<(), Error>;

    /// Up to `count` entries from `start`. The one with which their statements pass
    /// `max_bytes` is the last.
    fn entries(&self, start: u64, count: usize, max_bytes: usize) -> Result<Vec<Entry>, Error>;

    /// The digests of up to `count` entries from `start`.
    fn digests(&self, start: u64, count: usize) -> Result<Vec<Hash>, Error>;

    /// For each digest, the index of the entry that has it.
    fn find(&self, digests: &[Hash]) -> Result<Vec<Option<u64>>, Error>;

    /// The first `count` indexes from `start` on whose entries have this subject, ascending.
    fn by_subject(&self, subject: &Hash, start: u64, count: usize) -> Result<Vec<u64>, Error>;

    /// The hash of each node. A node that the tree does not cover is [`Error::OutOfRange`].
    fn nodes(&self, nodes: &[Node]) -> Result<Vec<Hash>, Error>;

    /// The first head whose size is at least `size`.
    fn head_covering(&self, size: u64) -> Result<Option<Head>, Error>;

    /// The last head whose time is at most `time`.
    fn head_at(&self, time: u64) -> Result<Option<Head>, Error>;

    /// Durably keeps `value`, in place of any other under that `topic` and `key`. Notes hold what
    /// belongs with the log but not in its tree: time stamps, cosignatures, a reason to stop.
    fn put_note(&self, topic: &str, key: u64, value: &[u8]) -> Result<(), Error>;

    /// The first `count` notes of a topic with keys from `start` on, ascending.
    fn notes(&self, topic: &str, start: u64, count: usize) -> Result<Vec<(u64, Vec<u8>)>, Error>;

    /// The note of a topic with the largest key. A store that may not grow, such as a backup or
    /// one whose log has moved away, gives the reason as its last note of the topic `halt`.
    fn last_note(&self, topic: &str) -> Result<Option<(u64, Vec<u8>)>, Error>;

    /// Durably drops the statement, annex and subject of chosen entries, and gives their number.
    /// Each keeps its digest and its place in the tree, so heads, proofs and [`Store::find`] stay
    /// as they were. It then reads as [forgotten](Entry::is_forgotten), and has no subject.
    ///
    /// `choose` is shown, in order, each entry within `ranges` that is not forgotten yet. It gives
    /// the short stub that is to stand as the entry's annex, or `None` to keep the entry. It may
    /// read the store. Appends and reads go on meanwhile, and a store that may not grow forgets too.
    ///
    /// After an error or a crash each entry is whole or forgotten, but copies of a forgotten one
    /// may be left. The same call again finishes the work. A copy that an archive forbids deleting
    /// is no error, but counts in [`Store::condition`].
    ///
    /// # Errors
    /// [`Error::Invalid`] unless the ranges ascend without overlap, and [`Error::OutOfRange`] if
    /// they pass the end of the log; nothing was changed. No error here ends writing unless
    /// [`Store::running`] says so.
    fn forget(&self, ranges: &[Range<u64>], choose: Choose) -> Result<u64, Error> {
        let _ = (ranges, choose);
        Err(Error::Refused("this kind of store cannot forget entries".into()))
    }

    /// Does one step of the work that is not urgent, and gives whether there may be more: cutting
    /// a long journal into segments, moving one to the archive, deleting replaced ones there.
    /// Entries for which `stays` is true can still be read while the archive is away.
    ///
    /// # Errors
    /// If the step failed. It may be tried again, and appends go on.
    fn tend(&self, stays: Stays) -> Result<bool, Error> {
        let _ = stays;
        Ok(false)
    }

    /// Checks about a mebibyte more of what is stored, and adds any damage to the
    /// [`Store::condition`]. Gives false at the end of the log, and then starts again.
    ///
    /// # Errors
    /// If a file cannot be read at all.
    fn check_some(&self) -> Result<bool, Error> {
        Ok(false)
    }

    /// What the store knows to be wrong or pending. It does not wait for the archive.
    fn condition(&self) -> Condition {
        Condition::default()
    }
}

/// Says whether an entry is to stay on the local disk when its segment moves to the archive.
pub type Stays<'a> = &'a dyn Fn(&Entry) -> bool;

/// Is given an entry with its index, and gives its stub if [`Store::forget`] is to forget it.
pub type Choose<'a> = &'a mut dyn FnMut(u64, &Entry) -> Option<Bytes>;

/// An entry to append. The caller makes sure that its digest is not in the log yet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NewEntry {
    /// What is stored.
    pub entry: Entry,
    /// The SHA-256 of the statement. The leaf holds these 32 bytes.
    pub digest: Hash,
    /// The key for [`Store::by_subject`]: a SHA-256 of the subject's name. Only its first
    /// 16 bytes are kept and compared.
    pub subject: Hash,
}

/// A stored entry.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    /// The statement, byte for byte.
    pub statement: Bytes,
    /// Bytes kept beside the statement and outside the tree; nearly always empty.
    pub annex: Bytes,
}

impl Entry {
    /// Whether the statement is gone, as after [`Store::forget`]. The annex is then its stub.
    pub fn is_forgotten(&self) -> bool {
        self.statement.is_empty()
    }
}

/// The signed head that ends a batch.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Head {
    /// The number of entries under it.
    pub size: u64,
    /// Unix seconds, in their [stored form](crate::time).
    pub time: u64,
    /// The root of the tree.
    pub root: Hash,
    /// The head as it was signed, which the store does not read.
    pub signed: Bytes,
}

/// The end of the log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Tip {
    /// The head of the last batch.
    pub head: Head,
    /// The latest time that the log has signed or may have signed; never before `head.time`.
    pub clock: u64,
}
