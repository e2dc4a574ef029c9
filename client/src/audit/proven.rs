//! What records and packs share: statements proved under one head, and the heads that date them.

use std::collections::{BTreeMap, HashMap};

use tallylog_scrapi::{Error, Hash, Proof, Receipt, SignedHead, Statement, Trust, VerifiedHead};

/// What checking a certificate needs besides the logged form.
#[derive(Debug)]
pub struct Dates {
    /// The earliest known head of each size.
    pub heads: BTreeMap<u64, VerifiedHead>,
    /// Statements with their unprotected chains, by digest.
    pub chains: HashMap<Hash, Statement>,
}

impl Dates {
    pub fn new(head: &VerifiedHead) -> Self {
        Self { heads: [(head.claims().size, head.clone())].into(), chains: HashMap::new() }
    }

    pub fn add(&mut self, head: VerifiedHead) {
        let known = self.heads.get(&head.claims().size);
        if known.is_none_or(|known| head.claims().time < known.claims().time) {
            self.heads.insert(head.claims().size, head);
        }
    }

    /// The registration time of an entry under the head that this was made with.
    pub fn time(&self, entry: u64) -> u64 {
        self.heads.range(entry + 1..).next().map_or(0, |(_, head)| head.claims().time)
    }

    /// How many entries are known to have been in the log at `time`.
    pub fn size_at(&self, time: Option<u64>) -> Option<u64> {
        let by_then = |head: &&VerifiedHead| time.is_some_and(|time| head.claims().time <= time);
        self.heads.values().rev().find(by_then).map(|head| head.claims().size)
    }
}

pub fn precedes(earlier: &SignedHead, head: &SignedHead) -> bool {
    earlier.claims().size <= head.claims().size && earlier.claims().time <= head.claims().time
}

/// Verifies a file's head, and returns the trust after its key changes.
pub fn head(pinned: &Trust, bytes: &[u8]) -> Result<(Trust, VerifiedHead), Error> {
    let head = parse_head(bytes)?;
    let trust = pinned.following(&head)?;
    let head = trust.verify_head(head)?;
    Ok((trust, head))
}

pub fn earlier_head(trust: &Trust, bytes: &[u8], head: &SignedHead) -> Result<VerifiedHead, Error> {
    let earlier = trust.verify_head(parse_head(bytes)?)?;
    if !precedes(&earlier, head) {
        return Err(Error::Untrusted("an earlier head is larger or later than the head".into()));
    }
    Ok(earlier)
}

/// Reads a proven statement, and returns it with its index.
pub fn statement(
    trust: &Trust,
    head: &VerifiedHead,
    bytes: &[u8],
) -> Result<(u64, Statement), Error> {
    let statement = Statement::parse(bytes)?;
    let [receipt] = statement.receipts() else {
        return Err(Error::Malformed("a statement must carry exactly one receipt".into()));
    };
    let inclusion =
        trust.verify_inclusion_under(&statement, &Receipt::parse(receipt)?, Some(head))?;
    if inclusion.head.as_ref() != Some(head) {
        return Err(Error::Untrusted("a receipt is under another head than the file's".into()));
    }
    Ok((inclusion.index, statement))
}

/// The statement with one receipt that carries `head`. A log may have signed that tree more than
/// once, so the receipt that it served may carry another signature.
pub fn under(head: &VerifiedHead, statement: &Statement) -> Result<Vec<u8>, Error> {
    let receipt = |served: &Vec<u8>| match Receipt::parse(served).ok()?.proof()? {
        Proof::Inclusion { index, path, .. } => {
            head.includes(statement, *index, path).ok()?;
            Some(head.inclusion_receipt(*index, path))
        }
        Proof::Consistency { .. } => None,
    };
    let unproven = || Error::Untrusted("a statement has no proof under the signed head".into());
    let mut proven = statement.without_receipts();
    proven.add_receipt(statement.receipts().iter().find_map(receipt).ok_or_else(unproven)?);
    Ok(proven.to_bytes())
}

/// Unlike [`SignedHead::parse`] it refuses a receipt, whose proof nothing would check.
fn parse_head(bytes: &[u8]) -> Result<SignedHead, Error> {
    let receipt = Receipt::parse(bytes)?;
    match receipt.proof() {
        Some(_) => Err(Error::Malformed("a receipt stands where a head must".into())),
        None => receipt.head(),
    }
}
