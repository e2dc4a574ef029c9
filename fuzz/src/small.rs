//! The small parsers: text encodings, the log's answers, entry ids, tile paths, times and hashes.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use tallylog_evidence::import;
use tallylog_evidence::refusal::{ContentHash, EventId, Timestamp};
use tallylog_merkle::tile::Resource;
use tallylog_scrapi::c2sp::{VerifierKey, WitnessKey};
use tallylog_scrapi::{BatchResult, EntryId, Problem, Registration, Signer, text};
use tallylog_server::Network;

use super::log::{LOG, OTHER_KEY, ed25519};
use super::shown;

pub fn check(input: &[u8]) -> bool {
    let problem = Problem::parse(400, input);
    assert_eq!(Problem::parse(400, &problem.to_cbor()), problem);
    assert!(!problem.to_string().contains(char::is_control));
    let results = shown(BatchResult::parse_all(input));
    if let Some(results) = &results {
        let written: Vec<_> = results.iter().flat_map(BatchResult::to_cbor).collect();
        assert_eq!(BatchResult::parse_all(&written).as_ref(), Ok(results));
    }
    shown(text::decode(input)).is_some_and(|text| check_text(&text)) || results.is_some()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let problem = Problem::new(400, "Rejected", "why");
    let results = [Ok(Registration::new(7, vec![1], Some(vec![2]))), Err(problem.clone())];
    let witness = WitnessKey::new("witness.example", ed25519(OTHER_KEY).public_key());
    let texts = [
        "1.42",
        "tile/0/x001/x234/067.p/8",
        "tile/entries/000",
        "2026-01-29T14:03:45.1234567+01:00",
        "Thu, 29 Jan 2026 14:03:45 GMT",
        "29 January 2026 2:03 pm +0100",
        "1769695425.5",
        "urn:uuid:019467a1-0001-7000-0000-000000000001",
        "2001:db8::/32",
        &hex::encode(LOG.leaves[0]),
        &ContentHash::sha256(b"a prompt").to_string(),
        LOG.policy.log_keys().checkpoint_key(),
        &witness.expect("an Ed25519 key").to_string(),
        &serde_json::json!(problem).to_string(),
    ];
    let answer = results.into_iter().flat_map(|result| BatchResult(result).to_cbor()).collect();
    texts.map(Vec::from).into_iter().chain([answer, problem.to_cbor(), utf16("1.𝄞")]).collect()
}

/// As Windows saves text.
pub fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn check_text(text: &str) -> bool {
    // After a mark, a zero character makes UTF-16 look like UTF-32.
    if !text.starts_with('\0') {
        assert_eq!(text::decode(&utf16(text)).as_deref(), Ok(text));
    }
    let printable = text::printable(text);
    assert!(!printable.contains(char::is_control) && text::printable(&printable) == printable);
    assert!(!text::quoted(text).contains(char::is_control));

    let id = EventId::from(text);
    assert_eq!(EventId::from(id.to_string().as_str()), id);
    let tile = Resource::parse(text);
    if let Some(resource @ (Resource::Hashes(tile) | Resource::Entries(tile))) = tile {
        assert_eq!(resource.path(), text, "a tile has two paths");
        assert!(tile.end() > 0 && tile.nodes().count() == usize::from(tile.width()));
    }
    let time = shown(import::time(text));
    if let Some(time) = time {
        assert_eq!(time.to_string().parse(), Ok(time));
    }
    (tile.is_some() || time.is_some())
        | shown(text.parse::<Network>()).is_some()
        | reads_back::<EntryId>(text)
        | reads_back::<Timestamp>(text)
        | reads_back::<ContentHash>(text)
        | reads_back::<VerifierKey>(text)
        | reads_back::<WitnessKey>(text)
}

fn reads_back<T: FromStr<Err: Display> + Display + Debug + PartialEq>(text: &str) -> bool {
    let Some(value) = shown(text.parse::<T>()) else { return false };
    assert_eq!(shown(value.to_string().parse()), Some(value));
    true
}
