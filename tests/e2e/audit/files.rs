//! Taking a pack apart and putting it together, as a dishonest maker would.

use std::io::{Cursor, Read, Write};

use serde_json::{Value, json};
use tallylog_client::audit::{PackKeys, verify_pack};
use tallylog_evidence::{Status, Verdict};
use tallylog_merkle::Frontier;
use tallylog_scrapi::{Trust, cbor, sha256};
use zip::write::SimpleFileOptions;

use super::forged::Forged;

#[derive(Clone)]
pub struct Pack(pub Vec<(String, Vec<u8>)>);

impl Pack {
    pub fn open(archive: Vec<u8>) -> Self {
        let mut zip = zip::ZipArchive::new(Cursor::new(archive)).unwrap();
        let count = zip.len();
        let read = |index| {
            let (mut file, mut bytes) = (zip.by_index(index).unwrap(), Vec::new());
            file.read_to_end(&mut bytes).unwrap();
            (file.name().to_owned(), bytes)
        };
        Self((0..count).map(read).collect())
    }

    pub fn file(&mut self, name: &str) -> &mut Vec<u8> {
        &mut self.0.iter_mut().find(|file| file.0 == name).unwrap().1
    }

    pub fn edit_json(mut self, name: &str, edit: impl FnOnce(&mut Value)) -> Self {
        let mut value = serde_json::from_slice(self.file(name)).unwrap();
        edit(&mut value);
        *self.file(name) = format!("{value:#}\n").into_bytes();
        self
    }

    pub fn edit_items(mut self, name: &str, edit: impl FnOnce(&mut Vec<Vec<u8>>)) -> Self {
        let mut items = cbor::parse_byte_strings(self.file(name), name).unwrap();
        edit(&mut items);
        *self.file(name) = cbor::byte_strings(items);
        self
    }

    /// With a manifest that lists the files as they are now.
    pub fn relisted(self) -> Self {
        let others = self.0.iter().filter(|(name, _)| name != "manifest.json");
        let listed = |(name, bytes): &(String, Vec<u8>)| json!({ "name": name, "size": bytes.len(), "sha256": hex::encode(sha256(bytes)) });
        let files = others.map(listed).collect();
        self.edit_json("manifest.json", |manifest| manifest["files"] = files)
    }

    /// Without the maker's own words, which a verifier shows as not checked.
    pub fn evidence_only(mut self) -> Self {
        self.0.retain(|(name, _)| name != "README.txt" && !name.ends_with(".html"));
        self.relisted()
    }

    pub fn zipped(&self) -> Vec<u8> {
        let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
        for (name, bytes) in &self.0 {
            let stored =
                SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
            zip.start_file(name, stored).unwrap();
            zip.write_all(bytes).unwrap();
        }
        zip.finish().unwrap().into_inner()
    }

    pub fn verify(&self, trust: &Trust) -> Verdict {
        verify_pack(Cursor::new(self.zipped()), &PackKeys::new(trust.clone())).unwrap().verdict
    }
}

/// The pack as if its maker had started at `start`, with everything else made to fit.
pub fn starting_at(log: &Forged, mut pack: Pack, start: usize) -> Pack {
    let (mut frontier, book) = (Frontier::default(), log.book());
    book.leaves()[..start].iter().for_each(|leaf| frontier.push(*leaf));
    let manifest: Value = serde_json::from_slice(pack.file("manifest.json")).unwrap();
    let end = manifest["range"]["end"].as_u64().unwrap() as usize;
    let mut pack =
        pack.edit_items("statements.cbor", |all| *all = book.logged()[start..end].to_vec());
    let lines: Vec<_> =
        pack.file("events.jsonl").split_inclusive(|b| *b == b'\n').map(Vec::from).collect();
    *pack.file("events.jsonl") = lines[lines.len() + start - end..].concat();
    let pack = pack.edit_json("result.json", |result| result["range"]["start"] = start.into());
    pack.edit_json("manifest.json", |manifest| {
        manifest["range"]["start"] = start.into();
        manifest["frontier"] = frontier.hashes().iter().map(hex::encode).collect();
    })
}

/// The layer that failed and why; empty if none did.
pub fn failure(verdict: &Verdict) -> String {
    let failed = verdict.checks().iter().find(|check| check.status == Status::Failed);
    failed.map(|check| format!("{}: {}", check.name, check.detail)).unwrap_or_default()
}

#[track_caller]
pub fn assert_fails(verdict: &Verdict, layer: &str, cause: &str) {
    let failure = failure(verdict);
    assert!(
        failure.starts_with(layer) && failure.contains(cause),
        "not {layer}, {cause:?}: {failure:?}"
    );
}
