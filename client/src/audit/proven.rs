//! What records and packs share: statements proved under one head.

use tallylog_scrapi::{Error, Policy, Proof, Receipt, SignedHead, Statement, Trust, VerifiedHead};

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

/// How many issuers the policy names, beside `own`.
pub fn others_named(policy: &Policy, own: Option<&str>) -> u64 {
    policy.named_issuers().filter(|name| Some(*name) != own).count() as u64
}
