//! A log together with the keys pinned for it.

use std::sync::{Arc, Mutex, PoisonError};

use tallylog_scrapi::{Inclusion, Receipt, SignedHead, Statement, Trust, VerifiedHead};

use crate::{Endpoint, Error};

/// A connection to one log that verifies what it returns. Clones are cheap and share their trust.
#[derive(Debug, Clone)]
pub struct Client {
    pub(crate) endpoint: Endpoint,
    trust: Arc<Mutex<Arc<Trust>>>,
}

/// A statement with verified proof that it is in the log.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Entry {
    /// The statement with its receipt added. [`Statement::to_bytes`] gives the file to keep.
    pub statement: Statement,
    /// The log's receipt by itself.
    pub receipt: Vec<u8>,
    /// What the receipt shows.
    pub inclusion: Inclusion,
}

impl Client {
    /// A client of the log at `endpoint` that believes only `trust`.
    pub fn new(endpoint: Endpoint, trust: Trust) -> Self {
        Self { endpoint, trust: Arc::new(Mutex::new(Arc::new(trust))) }
    }

    /// Where the log is.
    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// The pinned trust, after every key change that this client has seen.
    pub fn trust(&self) -> Arc<Trust> {
        self.trust.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Verifies a head, and keeps the key changes that it carries.
    ///
    /// # Errors
    /// If it is not this log's.
    pub fn verify_head(&self, head: SignedHead) -> Result<VerifiedHead, Error> {
        self.learn(&head)?;
        Ok(self.trust().verify_head(head)?)
    }

    /// `known` is a head that this client verified a moment ago, whose signature need not be
    /// checked again.
    pub(crate) fn verify_entry(
        &self,
        mut statement: Statement,
        receipt: Vec<u8>,
        known: Option<&VerifiedHead>,
    ) -> Result<Entry, Error> {
        let parsed = Receipt::parse(&receipt)?;
        let inclusion = self.trust().verify_inclusion_under(&statement, &parsed, known)?;
        if let Some(head) = inclusion.head.as_ref().filter(|head| Some(*head) != known) {
            self.learn(head)?;
        }
        statement.add_receipt(receipt.clone());
        Ok(Entry { statement, receipt, inclusion })
    }

    pub(crate) fn learn(&self, head: &SignedHead) -> Result<(), Error> {
        let mut trust = self.trust.lock().unwrap_or_else(PoisonError::into_inner);
        *trust = Arc::new(trust.following(head)?);
        Ok(())
    }
}
