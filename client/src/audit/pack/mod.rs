//! The Evidence Pack (Appendix D): a range of the log, its proof and its audit, in a ZIP archive.
//!
//! `docs/evidence-files.md` has the format, and the reasons for its rules.

mod archive;
mod keys;
mod layout;
mod outsiders;
mod question;
mod range;
mod verify;
mod write;

use serde::{Deserialize, Serialize};
use serde_json::json;
use tallylog_evidence::audit::{Excerpt, Finding, Scope, Summary};
use tallylog_scrapi::{Hash, SignedHead};

pub use keys::PackKeys;
pub use question::Question;
pub use verify::{VerifiedPack, verify_pack};

use super::Range;
use super::dating::Dates;

const FORMAT: &str = "tallylog-pack";
const VERSION: u64 = 1;

const MANIFEST: &str = "manifest.json";
const HEAD: &str = "head.cose";
const POLICY: &str = "policy.cbor";
const KEYS: &str = "keys.json";
const STATEMENTS: &str = "statements.cbor";
const READABLE: &str = "events.jsonl";
const HEADS: &str = "heads.cbor";
const CHAINS: &str = "chains.cbor";
const RESULT: &str = "result.json";
const CHECKPOINT: &str = "checkpoint.txt";
const STAMPS: &str = "stamps.jsonl";

const MIB: u64 = 1 << 20;
const MAX_EXPANDED: u64 = 16 << 30;
/// Every name that a pack may hold, with its greatest size.
const LIMITS: [(&str, u64); 11] = [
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
];

/// Whether a file that starts with these bytes is a ZIP archive, as a pack is.
pub fn is_pack(start: &[u8]) -> bool {
    start.starts_with(b"PK\x03\x04") || start.starts_with(b"PK\x05\x06")
}

#[derive(Debug, Serialize, Deserialize)]
struct Manifest {
    format: String,
    version: u64,
    scope: Scope,
    range: Range,
    frontier: Vec<HexHash>,
    files: Vec<Listed>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Listed {
    name: String,
    size: u64,
    sha256: HexHash,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct HexHash(#[serde(with = "hex")] Hash);

impl Manifest {
    fn to_bytes(&self) -> Vec<u8> {
        format!("{:#}\n", json!(self)).into_bytes()
    }
}

/// Only what the format fixes: wording and statistics may change between releases.
fn result_json(scope: &Scope, range: Range, summary: &Summary) -> Vec<u8> {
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
        totals: serde_json::Value,
        findings: Vec<Bare<'a>>,
    }
    fn bare(finding: &Finding) -> Bare<'_> {
        let event_id = finding.event_id.as_ref().map(ToString::to_string);
        let (kind, issuer) = (finding.kind.name(), finding.issuer.as_deref());
        Bare { kind, issuer, event_id, entries: &finding.entries }
    }
    let totals = json!({
        "verdict": summary.verdict,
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
fn stored_scope(scope: &Scope) -> Scope {
    let mut stored = Scope::default();
    stored.issuer.clone_from(&scope.issuer);
    (stored.from, stored.to, stored.grace) = (scope.from, scope.to, scope.grace);
    stored
}

/// The last second by which an entry was registered too early to be dated in the window.
fn before_window(scope: &Scope) -> Option<u64> {
    Excerpt::too_early_for(scope.from?.earliest_micros())
}

/// What an audit of the entries from `start` may assume.
fn excerpt(start: u64, dates: &Dates) -> Excerpt {
    let mut excerpt = Excerpt::default();
    excerpt.start = start;
    excerpt.earlier_entries_by = start.checked_sub(1).map(|last| dates.time(last));
    excerpt
}

/// How many entries are past their grace at the head's time.
fn overdue(dates: &Dates, head: &SignedHead, scope: &Scope) -> u64 {
    dates.size_at(head.claims().time.checked_sub(scope.grace)).unwrap_or(0)
}
