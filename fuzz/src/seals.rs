//! Gold Seals and ledgers. A changed seal fails, and whatever can be sealed verifies.

use std::sync::LazyLock;

use serde_json::{Value, json};
use tallylog_evidence::certnode::canonicalize;
use tallylog_evidence::goldseal::{self, Draft, Options};
use tallylog_scrapi::{Signer, sha256};

use super::log::{ISSUER_KEY, ed25519};
use super::{is_valid, json, shown, vectors};

static SEAL: LazyLock<String> =
    LazyLock::new(|| seal(chained(events()).as_bytes()).expect("a sound ledger"));

pub fn check(input: &[u8]) -> bool {
    let unpinned = Options::default();
    let mut is_good = is_valid(&goldseal::verify(input, &unpinned))
        | is_valid(&goldseal::verify_legacy_receipt(input, &unpinned));
    if is_valid(&goldseal::verify(input, &pinned())) {
        assert_eq!(signed_part(input), signed_part(SEAL.as_bytes()));
    }
    goldseal::git_anchors(input);
    let mut beside = pinned();
    beside.anchors = Some(input.to_vec());
    is_valid(&goldseal::verify_ledger(chained(events()).as_bytes(), &beside));

    // Mending the chain lets a changed event reach the graph and the summary.
    let mended = json(input).and_then(|value| Some(chained(value.as_array()?.clone())));
    for ledger in [input].into_iter().chain(mended.as_ref().map(String::as_bytes)) {
        let verdict = goldseal::verify_ledger(ledger, &unpinned);
        assert!(!is_valid(&verdict), "nobody signed it");
        let is_sound = verdict.outcome() == tallylog_evidence::Outcome::Inconclusive;
        if let Some(seal) = seal(ledger) {
            assert!(is_sound && is_valid(&goldseal::verify(seal.as_bytes(), &pinned())));
            is_good = true;
        }
    }
    is_good
}

pub fn seeds() -> Vec<Vec<u8>> {
    let anchors = json(SEAL.as_bytes()).expect("our own JSON")["anchors"].to_string();
    let own = [SEAL.clone(), chained(events()), json!(events()).to_string(), anchors];
    [own.map(Vec::from).into(), vectors("korg", ".json"), vectors("korg", ".jsonl")].concat()
}

fn pinned() -> Options {
    let mut options = Options::default();
    options.keys = Some(vec![ed25519(ISSUER_KEY).public_key().clone().into()]);
    options
}

fn events() -> Vec<Value> {
    let edit = json!({ "tool_name": "Edit", "source_agent": "b", "args": { "path": "é.rs" } });
    vec![
        json!({ "seq_id": 1, "source_agent": "a", "tool_name": "Read", "args": { "file_path": "a" } }),
        json!({ "seq_id": 2, "triggered_by": 1, "event": edit, "success": true }),
    ]
}

/// JSON Lines. RFC 8785 with all but ASCII escaped is near enough to the ledger's canonical form.
fn chained(mut events: Vec<Value>) -> String {
    let (mut previous, mut lines) = (hex::encode([0; 32]), String::new());
    for event in events.iter_mut().filter(|event| event.is_object()) {
        event["prev_hash"] = previous.into();
        let canonical = canonicalize(event.to_string().as_bytes()).unwrap_or_default();
        let escaped = canonical.encode_utf16().map(|unit| match u8::try_from(unit) {
            Ok(byte @ ..0x7f) => char::from(byte).to_string(),
            _ => format!("\\u{unit:04x}"),
        });
        previous = hex::encode(sha256(escaped.collect::<String>().as_bytes()));
        event["entry_hash"] = previous.as_str().into();
        lines += &format!("{event}\n");
    }
    lines
}

fn seal(ledger: &[u8]) -> Option<String> {
    let key = ed25519(ISSUER_KEY);
    let seal = shown(Draft::new("a claim", "an agent", 0).mint(ledger, &key))?;
    let (repo, commit) = ("https://git.example/a", hex::encode([7; 20]));
    let at = "2026-01-29T14:03:45Z";
    shown(goldseal::add_git_anchor(seal.as_bytes(), None, repo, &commit, at, &key))
}

/// A seal without the members that its format leaves unsigned.
fn signed_part(file: &[u8]) -> Value {
    let mut seal = json(file).expect("a valid seal is JSON");
    seal["seal"].take();
    for event in seal["events"].as_array_mut().expect("a valid seal has events") {
        event["event_sig"] = Value::Null;
    }
    seal
}
