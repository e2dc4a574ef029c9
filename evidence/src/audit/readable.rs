//! The line that an evidence pack shows for each entry.

use std::fmt::Write;

use serde_json::{Value, json};
use tallylog_scrapi::{Hash, LogKeys, Role, Statement, sha256};

use crate::Payload;
use crate::refusal::{Event, Kind};

/// The line of `events.jsonl` for the entry that holds `bytes`, with its line feed. Packs are
/// compared with it byte for byte, so it never changes.
pub fn readable_line(entry: u64, bytes: &[u8], keys: &LogKeys) -> String {
    let statement = Statement::parse(bytes).ok();
    let statement = statement.as_ref();
    let payload = statement.and_then(|statement| Payload::parse(statement.payload()).ok());
    let (kind, event) = match &payload {
        _ if statement.is_some_and(Statement::is_policy) => ("policy", None),
        Some(Payload::Event(event)) => ("event", Some(event)),
        Some(Payload::GoldSeal { .. }) => ("gold_seal", None),
        Some(Payload::CertNodeReceipt { .. }) => ("certnode_receipt", None),
        Some(Payload::Other) => ("other", None),
        None => ("invalid", None),
    };
    let key = statement.and_then(|statement| keys.find(statement.kid()?));
    let mut line = json!({
        "entry": entry,
        "digest": hex::encode(sha256(bytes)),
        "issuer": statement.and_then(Statement::issuer),
        "subject": statement.and_then(Statement::subject),
        "kind": kind,
        "wrapped": key.is_some_and(|key| key.role == Role::Gateway),
    })
    .to_string();
    if let Some(event) = event {
        line.pop();
        line += &format!(",\"event\":{{{}}}}}", claims(event));
    }
    line + "\n"
}

/// The line for an entry that was erased or has expired.
pub fn forgotten_line(entry: u64, digest: &Hash) -> String {
    let line = json!({
        "entry": entry,
        "digest": hex::encode(digest),
        "issuer": null,
        "subject": null,
        "kind": "forgotten",
        "wrapped": false,
    });
    format!("{line}\n")
}

fn claims(event: &Event) -> String {
    let own: &[&str] = match event.kind() {
        Kind::Attempt => &[
            "prompt-hash",
            "input-type",
            "reference-input-hashes",
            "session-id",
            "actor-hash",
            "model-id",
            "policy-id",
        ],
        Kind::Deny => {
            &["attempt-id", "risk-category", "risk-score", "refusal-reason", "human-override"]
        }
        Kind::Generate => &["attempt-id", "output-hash"],
        Kind::Error => &["attempt-id", "error-code", "error-message"],
        Kind::Unknown => &[],
    };
    let all = event.to_json();
    let mut text = String::new();
    for name in ["event-type", "event-id", "timestamp", "issuer"].iter().chain(own) {
        let Some(value) = all.get(name) else { continue };
        let comma = if text.is_empty() { "" } else { "," };
        // Writing to a string cannot fail.
        let _ = match Value::as_f64(value) {
            Some(score) => {
                write!(text, "{comma}\"{name}\":{}", ryu_js::Buffer::new().format(score))
            }
            None => write!(text, "{comma}\"{name}\":{value}"),
        };
    }
    text
}
