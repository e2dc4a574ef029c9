//! Reading statements. One that a notice erases is gone from here as soon as the notice is
//! committed, whether or not the store has dropped it yet. All of these block.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tallylog_scrapi::{Hash, Notice, Statement, cbor};
use tallylog_store::Entry;

use super::Log;
use crate::Error;

/// The topic of the notes that say that the store has carried out an expiry, by its notice's entry.
pub(crate) const EXPIRY_DONE: &str = "expiry-done";

/// How much is forgotten: the entries of the newest erasure, and of the newest expiry that the store
/// has carried out. 0 is none. What was drawn from statements at another state may hold too much.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Forgotten {
    pub erasure: u64,
    pub expiry: u64,
}

impl Log {
    /// It does not block.
    pub fn forgotten(&self) -> Forgotten {
        let view = self.view();
        let erasures = view.rules.policy.notices().iter();
        let erasures = erasures.filter(|(_, notice)| matches!(notice, Notice::Erased(_)));
        Forgotten {
            erasure: erasures.last().map_or(0, |(entry, _)| entry),
            expiry: self.expiry_done.load(Ordering::SeqCst),
        }
    }

    /// Learns which expiry this or another server has carried out last.
    pub fn heed_expiry_note(&self) -> Result<(), Error> {
        let newest = self.store.last_note(EXPIRY_DONE)?.map_or(0, |(notice, _)| notice);
        self.expiry_done.fetch_max(newest, Ordering::SeqCst);
        Ok(())
    }

    /// As [`tallylog_store::Store::entries`]. The annex of a forgotten entry is its issuer's name.
    pub fn entries(&self, start: u64, count: usize, max_bytes: usize) -> Result<Vec<Entry>, Error> {
        let mut entries = self.store.entries(start, count, max_bytes)?;
        let view = self.view();
        for (index, entry) in (start..).zip(&mut entries) {
            if let Some((_, erasure, _)) = view.rules.policy.notices().erased(index) {
                *entry = Entry { statement: Bytes::new(), annex: erasure.issuer.clone().into() };
            }
        }
        Ok(entries)
    }

    /// The entry at an index that the log covers.
    pub fn entry(&self, index: u64) -> Result<Entry, Error> {
        Ok(self.entries(index, 1, 0)?.pop().ok_or(tallylog_store::Error::OutOfRange)?)
    }

    /// The statement there, with any chain that was kept for it; `None` if it is forgotten.
    pub fn statement(&self, index: u64) -> Result<Option<Statement>, Error> {
        let entry = self.entry(index)?;
        if entry.is_forgotten() {
            return Ok(None);
        }
        let mut statement = Statement::parse(&entry.statement).map_err(Error::damaged)?;
        let chain =
            cbor::parse_byte_strings(&entry.annex, "a kept chain").map_err(Error::damaged)?;
        statement.set_unprotected_chain(chain);
        Ok(Some(statement))
    }

    /// The digest there, which outlasts the statement.
    pub fn digest(&self, index: u64) -> Result<Hash, Error> {
        Ok(self.store.digests(index, 1)?.pop().ok_or(tallylog_store::Error::OutOfRange)?)
    }
}
