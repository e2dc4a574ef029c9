//! Choosing how far an expiry goes.

use tallylog_evidence::Payload;
use tallylog_evidence::refusal::Timestamp;
use tallylog_scrapi::{Breach, Expiry, Notices, Statement};

/// The next expiry, as it grows entry by entry. `tallylog expire` and `--retain` both use it.
///
/// Look up the head of [`ExpiryDraft::registered_by`], then [add](ExpiryDraft::add) the entries from
/// [`ExpiryDraft::size`] up to that head's.
#[derive(Debug, Clone)]
pub struct ExpiryDraft {
    notices: Notices,
    expiry: Expiry,
    is_early_allowed: bool,
    statements: u64,
    stopped_by: Option<Breach>,
}

impl ExpiryDraft {
    /// An expiry at the Unix time `now` that follows `notices`, and has no entry yet. With `early`
    /// it goes on through the retention period and holds.
    pub fn new(notices: &Notices, now: u64, early: bool) -> Self {
        let mut expiry = Expiry::default();
        (expiry.size, expiry.time) = (notices.expired(), now);
        expiry.latest = notices.expiries().last().map_or(0, |(_, before, _)| before.latest);
        let notices = notices.clone();
        Self { notices, expiry, is_early_allowed: early, statements: 0, stopped_by: None }
    }

    /// The last second up to `wanted` whose entries may go; `None` if none may.
    pub fn registered_by(&mut self, wanted: u64) -> Option<u64> {
        let breach = |registered| {
            let mut expiry = self.expiry;
            expiry.registered = registered;
            self.breach(&expiry)
        };
        // Every second below `low` is allowed, and none from `high` on.
        let (mut low, mut high) = (0, wanted.saturating_add(1));
        while low < high {
            let middle = low.midpoint(high);
            (low, high) = if breach(middle).is_none() { (middle + 1, high) } else { (low, middle) };
        }
        self.stopped_by = breach(low).filter(|_| low <= wanted);
        low.checked_sub(1)
    }

    /// Takes in the next entry's bytes, unless its date lies in a hold. Gives whether it did.
    pub fn add(&mut self, logged: &[u8]) -> bool {
        let mut next = self.expiry;
        let statement = Statement::parse(logged).ok().filter(|statement| !statement.is_policy());
        let dated = match statement.as_ref().map(|statement| Payload::parse(statement.payload())) {
            Some(Ok(Payload::Event(event))) => Some(event.timestamp()),
            _ => self.date_in_notice(),
        };
        let second = dated.map_or(0, |time| time.latest_micros().max(0).unsigned_abs() / 1_000_000);
        (next.size, next.latest) = (next.size + 1, next.latest.max(second));
        if let Some(breach) = self.breach(&next) {
            self.stopped_by = Some(breach);
            return false;
        }
        self.expiry = next;
        self.statements += u64::from(statement.is_some());
        true
    }

    /// The index of the first entry that it leaves.
    pub fn size(&self) -> u64 {
        self.expiry.size
    }

    /// How many of its entries still have their bytes, and are not policy statements.
    pub fn statements(&self) -> u64 {
        self.statements
    }

    /// The promise that kept it from going as far as was wanted.
    pub fn stopped_by(&self) -> Option<&Breach> {
        self.stopped_by.as_ref()
    }

    /// The notice, given when its last entry was registered and what time it is now.
    pub fn finish(&self, registered: u64, now: u64) -> Expiry {
        let mut expiry = self.expiry;
        (expiry.registered, expiry.time) = (registered, now);
        expiry
    }

    fn breach(&self, expiry: &Expiry) -> Option<Breach> {
        self.notices.breach(expiry).filter(|_| !self.is_early_allowed)
    }

    fn date_in_notice(&self) -> Option<Timestamp> {
        self.notices.erased(self.expiry.size)?.2.event.as_ref()?.timestamp.parse().ok()
    }
}
