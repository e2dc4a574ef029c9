//! Refusal records and evidence packs. One that verifies says what its original said.
//!
//! Besides whole files, an input may be `NAME`, a line feed and contents: a pack in which that
//! file is replaced and the checksums are mended.

use std::fs;
use std::io::{Cursor, Read, Write};
use std::sync::LazyLock;

use serde_json::{Value, json};
use tallylog_client::audit::{PackKeys, Record, is_pack, verify_pack};
use tallylog_scrapi::{Trust, sha256};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::{files, is_valid, repository, shown};

const MANIFEST: &str = "manifest.json";

type Files = Vec<(String, Vec<u8>)>;

struct Originals {
    keys: PackKeys,
    record: Vec<u8>,
    pack: Vec<u8>,
    files: Files,
}

static ORIGINALS: LazyLock<Originals> = LazyLock::new(|| {
    let paths = files(&repository().join("tests/fixtures/evidence-v1"));
    let kept = Vec::from_iter(paths.iter().flat_map(fs::read));
    let trust = kept.iter().find_map(|file| Trust::parse(file).ok()).expect("a trust file");
    let record = kept.iter().find(|file| Record::is_record(file)).expect("a record").clone();
    let pack = kept.iter().find(|file| is_pack(file)).expect("a pack").clone();
    Originals { keys: PackKeys::new(trust), files: unzip(&pack).expect("a ZIP file"), record, pack }
});
static FACTS: LazyLock<[Value; 2]> = LazyLock::new(|| {
    [of_record(&ORIGINALS.record), of_pack(&ORIGINALS.pack)].map(|facts| facts.expect("evidence"))
});

pub fn check(input: &[u8]) -> bool {
    let repacked = repack(input);
    let found = [of_record(input), of_pack(repacked.as_deref().unwrap_or(input))];
    for (found, original) in found.iter().zip(&*FACTS) {
        assert!(found.as_ref().is_none_or(|found| found == original), "{found:#?}");
    }
    found.iter().any(Option::is_some)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let Originals { record, pack, files, .. } = &*ORIGINALS;
    let replaced = files.iter().map(|(name, bytes)| [name.as_bytes(), b"\n", bytes].concat());
    replaced.chain([record.clone(), pack.clone(), zip(files).expect("a ZIP file")]).collect()
}

fn of_record(file: &[u8]) -> Option<Value> {
    let record = shown(Record::parse(file))?;
    Record::parse(record.to_json().as_bytes()).expect("our own file");
    let verdict = record.verify(&ORIGINALS.keys.trust);
    is_valid(&verdict).then(|| json!(verdict.facts()))
}

/// The audit of a pack that has one, whatever its verdict.
fn of_pack(file: &[u8]) -> Option<Value> {
    let pack = shown(verify_pack(Cursor::new(file), &ORIGINALS.keys))?;
    let verdict = json!(pack.report.summary.verdict);
    assert!(!is_valid(&pack.verdict) || verdict == "complete");
    let report = &pack.report;
    (verdict != "unverifiable")
        .then(|| json!([report.head, report.range, report.scope, report.summary]))
}

fn repack(input: &[u8]) -> Option<Vec<u8>> {
    let (name, contents) = input.split_at(input.iter().position(|byte| *byte == b'\n')?);
    let (mut files, contents) = (ORIGINALS.files.clone(), &contents[1..]);
    files.iter_mut().find(|(known, _)| known.as_bytes() == name)?.1 = contents.to_vec();
    if name != MANIFEST.as_bytes() {
        let (_, text) = files.iter_mut().find(|(known, _)| known == MANIFEST)?;
        let mut manifest: Value = serde_json::from_slice(text).ok()?;
        let name = str::from_utf8(name).ok()?;
        let listed =
            manifest["files"].as_array_mut()?.iter_mut().find(|file| file["name"] == name)?;
        listed["size"] = contents.len().into();
        listed["sha256"] = hex::encode(sha256(contents)).into();
        *text = format!("{manifest:#}\n").into_bytes();
    }
    zip(&files)
}

fn unzip(pack: &[u8]) -> Option<Files> {
    let mut archive = ZipArchive::new(Cursor::new(pack)).ok()?;
    let count = archive.len();
    let read = |index| {
        let (mut file, mut bytes) = (archive.by_index(index).ok()?, Vec::new());
        file.read_to_end(&mut bytes).ok()?;
        Some((file.name().to_owned(), bytes))
    };
    (0..count).map(read).collect()
}

fn zip(files: &Files) -> Option<Vec<u8>> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    let stored = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    for (name, bytes) in files {
        archive.start_file(name, stored).ok()?;
        archive.write_all(bytes).ok()?;
    }
    Some(archive.finish().ok()?.into_inner())
}
