//! Ids that depend on nothing but the row, so that a second import makes the same events.
//!
//! How they are derived must never change: a later release would register every row again.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use jiff::Timestamp;
use sha2::{Digest, Sha256};
use tallylog_evidence::refusal::EventId;

#[derive(Default)]
pub struct Ids {
    /// How often each request has been seen. The keys are short, since there is one for each row.
    seen: HashMap<[u8; 12], u32>,
}

impl Ids {
    /// Equal requests are told apart by counting them.
    pub fn derive(&mut self, issuer: &str, time: Timestamp, prompt_hash: &str) -> String {
        let request = digest(&["request", issuer, &time.as_microsecond().to_string(), prompt_hash]);
        let count = self.seen.entry(start(&request)).or_default();
        *count += 1;
        uuid(
            time,
            &Sha256::new_with_prefix(request).chain_update(count.to_be_bytes()).finalize().into(),
        )
    }

    /// The id that a row gives, unless an earlier row has it.
    pub fn claim(&mut self, id: &str) -> Option<String> {
        let id = EventId::from(id).to_string();
        match self.seen.entry(start(&digest(&["given", &id]))) {
            Entry::Occupied(_) => None,
            Entry::Vacant(free) => {
                free.insert(1);
                Some(id)
            }
        }
    }
}

/// It leaves out the kind of outcome, so that a changed one is noticed and not added.
pub fn of_outcome(issuer: &str, attempt_time: Timestamp, attempt_id: &str) -> String {
    uuid(attempt_time, &digest(&["outcome", issuer, attempt_id]))
}

fn digest(parts: &[&str]) -> [u8; 32] {
    let add = |hash: Sha256, part: &&str| {
        hash.chain_update((part.len() as u64).to_be_bytes()).chain_update(part)
    };
    parts.iter().fold(Sha256::new(), add).finalize().into()
}

/// Version 7, as the draft advises, with the digest in place of random bits.
fn uuid(time: Timestamp, digest: &[u8; 32]) -> String {
    let millis = time.as_millisecond().unsigned_abs();
    uuid::Builder::from_unix_timestamp_millis(millis, &start(digest)).into_uuid().to_string()
}

fn start<const N: usize>(digest: &[u8; 32]) -> [u8; N] {
    std::array::from_fn(|at| digest[at])
}
