//! The files of a pack, and what its writer and its verifier must compute alike.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tallylog_evidence::audit::{Excerpt, Finding, Scope, Summary};
use tallylog_merkle::Frontier;
use tallylog_scrapi::{Hash, SignedHead};

use crate::audit::dating::Dates;
use crate::audit::options::PackFormat;
use crate::audit::report::Range;

pub const FORMAT: &str = "tallylog-pack";

pub const MANIFEST: &str = "manifest.json";
pub const HEAD: &str = "head.cose";
pub const POLICY: &str = "policy.cbor";
pub const KEYS: &str = "keys.json";
pub const STATEMENTS: &str = "statements.cbor";
pub const READABLE: &str = "events.jsonl";
pub const HEADS: &str = "heads.cbor";
pub const CHAINS: &str = "chains.cbor";
pub const RESULT: &str = "result.json";
pub const CHECKPOINT: &str = "checkpoint.txt";
pub const STAMPS: &str = "stamps.jsonl";
pub const ISSUER: &str = "issuer.json";
pub const PLACES: &str = "places.cbor";
pub const VOUCHES: &str = "vouches.cbor";
pub const ONLY_IF_SCOPED: [&str; 3] = [ISSUER, PLACES, VOUCHES];
pub const EVENTS_TABLE: &str = "events.csv";
pub const FINDINGS_TABLE: &str = "findings.csv";
pub const TABLES: [&str; 2] = [EVENTS_TABLE, FINDINGS_TABLE];
pub const README: &str = "README.txt";
pub const REPORT: &str = "report.html";
pub const VERIFIER: &str = "verify.html";
/// The maker's own words, which no verifier can check.
pub const PRESENTATION: [&str; 3] = [README, REPORT, VERIFIER];

pub const MIB: u64 = 1 << 20;
pub const MAX_EXPANDED: u64 = 16 << 30;
/// Every name that a pack may hold, with its greatest size.
const LIMITS: [(&str, u64); 19] = [
    (MANIFEST, MIB),
    (HEAD, MIB),
    (POLICY, 256 * MIB),
    (KEYS, MIB),
    (STATEMENTS, MAX_EXPANDED),
    (READABLE, MAX_EXPANDED),
    (HEADS, 256 * MIB),
    (CHAINS, 256 * MIB),
    (RESULT, MAX_EXPANDED),
    (CHECKPOINT, MIB),
    (STAMPS, 64 * MIB),
    (ISSUER, 256 * MIB),
    (PLACES, 1024 * MIB),
    (VOUCHES, MIB),
    (EVENTS_TABLE, MAX_EXPANDED),
    (FINDINGS_TABLE, MAX_EXPANDED),
    (README, 16 * MIB),
    (REPORT, 16 * MIB),
    (VERIFIER, 16 * MIB),
];

/// `None` if no file of a pack has that name.
pub fn limit_of(name: &str) -> Option<u64> {
    LIMITS.iter().find(|(known, _)| *known == name).map(|(_, limit)| *limit)
}

/// Whether a file that starts with these bytes is a ZIP archive, as a pack is.
pub fn is_pack(start: &[u8]) -> bool {
    start.starts_with(b"PK\x03\x04") || start.starts_with(b"PK\x05\x06")
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Manifest {
    pub format: String,
    pub version: u64,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub scoped: bool,
    pub scope: Scope,
    pub range: Range,
    pub frontier: Vec<HexHash>,
    pub files: Vec<Listed>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed {
    pub name: String,
    pub size: u64,
    pub sha256: HexHash,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct HexHash(#[serde(with = "hex")] pub Hash);

/// What a pack's entries give, once they are tied to its head.
pub struct Judged {
    pub readable: Listed,
    pub result: Vec<u8>,
    /// For the verifier's question.
    pub summary: Summary,
    /// Why the entries may not be all that the question is about.
    pub unanswerable: Option<String>,
    pub believes_dates: bool,
    /// The index from which entries were read.
    pub start: u64,
    /// The main tree's root at the sizes where the pack shows it.
    pub roots: BTreeMap<u64, Option<Hash>>,
}

impl Manifest {
    /// It lists no files yet, and has the newest version.
    pub fn new(scope: Scope, range: Range, frontier: &Frontier, scoped: bool) -> Self {
        let frontier = frontier.hashes().iter().copied().map(HexHash).collect();
        let (format, version) = (FORMAT.into(), PackFormat::default() as u64);
        Self { format, version, scoped, scope, range, frontier, files: Vec::new() }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        one_spelling(&json!(self))
    }
}

pub fn one_spelling(value: &Value) -> Vec<u8> {
    format!("{value:#}\n").into_bytes()
}

/// Only what the format fixes: wording, statistics and what is unread may change between releases.
pub fn result_json(scope: &Scope, range: Range, summary: &Summary) -> Vec<u8> {
    #[derive(Serialize)]
    struct Bare<'a> {
        kind: &'static str,
        issuer: Option<&'a str>,
        event_id: Option<String>,
        entries: &'a [u64],
    }
    #[derive(Serialize)]
    struct File<'a> {
        #[serde(flatten)]
        totals: Value,
        findings: Vec<Bare<'a>>,
    }
    fn bare(finding: &Finding) -> Bare<'_> {
        let event_id = finding.event_id.as_ref().map(ToString::to_string);
        let (kind, issuer) = (finding.kind.name(), finding.issuer.as_deref());
        Bare { kind, issuer, event_id, entries: &finding.entries }
    }
    let totals = json!({
        "verdict": summary.verdict_name(),
        "scope": scope,
        "range": range,
        "counts": summary.counts,
        "repeats": summary.repeats,
        "wrapped": summary.wrapped,
        "pending": summary.pending,
    });
    let file = File { totals, findings: summary.findings.iter().map(bare).collect() };
    let mut bytes = serde_json::to_vec_pretty(&file).expect("its maps have text keys");
    bytes.push(b'\n');
    bytes
}

/// The part of a scope that a manifest holds.
pub fn stored_scope(scope: &Scope) -> Scope {
    let mut stored = Scope::default();
    stored.issuer.clone_from(&scope.issuer);
    (stored.from, stored.to, stored.grace) = (scope.from, scope.to, scope.grace);
    stored
}

/// What an audit of the entries from `start` may assume.
pub fn excerpt(start: u64, dates: &Dates) -> Excerpt {
    let mut excerpt = Excerpt::default();
    excerpt.start = start;
    excerpt.earlier_entries_by = start.checked_sub(1).map(|last| dates.time(last));
    excerpt
}

/// How many entries are past their grace at the head's time.
pub fn overdue(dates: &Dates, head: &SignedHead, scope: &Scope) -> u64 {
    dates.size_at(head.claims().time.checked_sub(scope.grace)).unwrap_or(0)
}
