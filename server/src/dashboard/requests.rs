//! A file with one short row for each entry, so that a filter can go through millions of requests
//! without reading a statement. It holds no issuer's text.
//!
//! An attempt's row changes when its outcomes come. A reader passes over outcomes that it has not
//! reached, so whatever a crash leaves beyond the last sync does no harm.

use std::fs::File;
use std::io;
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;

use sha2::{Digest, Sha256};
use tallylog_evidence::refusal::{ContentHash, Event, Kind};

use super::table::number;

const ROW: u64 = 48;
const ROWS_IN_A_READ: u64 = 4096;
const KINDS: [Kind; 5] = [Kind::Unknown, Kind::Attempt, Kind::Deny, Kind::Generate, Kind::Error];
pub const HASH_KINDS: [&str; 3] = ["other", "sha256", "hmac-sha256"];

/// 48 bits of a salted hash of a text, so that no issuer can aim at a collision.
pub type Tag = u64;
/// In place of a claim that the event does not have.
pub const ABSENT: Tag = 0;

/// An attempt, with what is known of its outcomes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Request {
    pub entry: u64,
    pub micros: i64,
    pub issuer: Tag,
    pub model: Tag,
    pub prompt: Tag,
    /// A position in [`HASH_KINDS`].
    pub hash_kind: usize,
    /// The entry and the type of its first outcome.
    pub outcome: Option<(u64, Kind)>,
    /// Of its first outcome, if that is a refusal.
    pub category: Tag,
    pub second_outcome: Option<u64>,
}

pub struct Requests {
    file: File,
    salt: String,
}

impl Requests {
    /// The rows in `file`, which covered `size` entries when it was last synced.
    pub fn open(file: File, size: u64, salt: &str) -> io::Result<Self> {
        if file.metadata()?.len() < size * ROW {
            return Err(io::Error::other("the list of requests is cut short"));
        }
        file.set_len(size * ROW)?;
        Ok(Self { file, salt: salt.into() })
    }

    pub fn sync(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size * ROW)?;
        self.file.sync_all()
    }

    pub fn tag(&self, text: &str) -> Tag {
        number(&Sha256::new_with_prefix(&self.salt).chain_update(text).finalize()[..6])
    }

    /// Adds the first event with its id. An outcome's row only keeps its category for its attempt.
    pub fn add(&self, entry: u64, event: &Event) -> io::Result<()> {
        let claim = |name| event.text(name).map_or(ABSENT, |text| self.tag(text));
        let prompt = event.hash("prompt-hash");
        let algorithm = prompt.as_ref().map(ContentHash::algorithm);
        let row = Request {
            entry,
            micros: event.timestamp().earliest_micros(),
            issuer: self.tag(event.issuer()),
            model: claim("model-id"),
            prompt: prompt.as_ref().map_or(ABSENT, |hash| self.tag(&hash.to_string())),
            hash_kind: HASH_KINDS.iter().position(|kind| Some(*kind) == algorithm).unwrap_or(0),
            outcome: None,
            category: if event.kind() == Kind::Deny { claim("risk-category") } else { ABSENT },
            second_outcome: None,
        };
        self.write(event.kind(), &row)
    }

    /// Adds the row of an erased event, which says nothing.
    pub fn add_blank(&self, entry: u64) -> io::Result<()> {
        self.file.write_all_at(&[0; ROW as usize], entry * ROW)
    }

    /// Sets the first outcomes of the attempt at `entry`.
    pub fn link(&self, entry: u64, first: u64, second_outcome: Option<u64>) -> io::Result<()> {
        let (kind, Request { category, .. }) = self.read(first)?;
        let (outcome, (_, attempt)) = (Some((first, kind)), self.read(entry)?);
        self.write(Kind::Attempt, &Request { outcome, category, second_outcome, ..attempt })
    }

    /// Visits the requests below the entry `before`, newest first, as they were at `size` entries.
    pub fn scan(
        &self,
        before: u64,
        size: u64,
        mut visit: impl FnMut(&Request) -> ControlFlow<()>,
    ) -> io::Result<()> {
        let mut end = before.min(size).min(self.file.metadata()?.len() / ROW);
        let mut buffer = vec![0; (end.min(ROWS_IN_A_READ) * ROW) as usize];
        while end > 0 {
            let start = end.saturating_sub(ROWS_IN_A_READ);
            let bytes = &mut buffer[..((end - start) * ROW) as usize];
            self.file.read_exact_at(bytes, start * ROW)?;
            for (at, row) in bytes.as_chunks().0.iter().enumerate().rev() {
                let (kind, request) = decode(start + at as u64, row, size);
                if kind == Kind::Attempt && visit(&request).is_break() {
                    return Ok(());
                }
            }
            end = start;
        }
        Ok(())
    }

    fn read(&self, entry: u64) -> io::Result<(Kind, Request)> {
        let mut row = [0; ROW as usize];
        self.file.read_exact_at(&mut row, entry * ROW)?;
        Ok(decode(entry, &row, u64::MAX))
    }

    fn write(&self, kind: Kind, request: &Request) -> io::Result<()> {
        let code = |kind| KINDS.iter().position(|known| *known == kind).unwrap_or(0) as u8;
        // Entry 0 is the policy, so no outcome has that number.
        let (first, outcome) = request.outcome.unwrap_or((0, Kind::Unknown));
        let Request { issuer, model, prompt, category, second_outcome, .. } = *request;
        let mut row = vec![code(kind), code(outcome), request.hash_kind as u8, 0];
        row.extend(request.micros.to_le_bytes());
        for field in [issuer, model, prompt, category, first, second_outcome.unwrap_or(0)] {
            row.extend(&field.to_le_bytes()[..6]);
        }
        self.file.write_all_at(&row, request.entry * ROW)
    }
}

fn decode(entry: u64, row: &[u8; ROW as usize], size: u64) -> (Kind, Request) {
    let kind = |at: usize| *KINDS.get(usize::from(row[at])).unwrap_or(&Kind::Unknown);
    let field = |position: usize| number(&row[12 + 6 * position..][..6]);
    let reached = |position| Some(field(position)).filter(|entry| (1..size).contains(entry));
    let outcome = reached(4).map(|first| (first, kind(1)));
    let request = Request {
        entry,
        micros: number(&row[4..12]).cast_signed(),
        issuer: field(0),
        model: field(1),
        prompt: field(2),
        hash_kind: usize::from(row[2]) % HASH_KINDS.len(),
        outcome,
        category: if kind(0) == Kind::Deny || outcome.is_some() { field(3) } else { ABSENT },
        second_outcome: reached(5),
    };
    (kind(0), request)
}
