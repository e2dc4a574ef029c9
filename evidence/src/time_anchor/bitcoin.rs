//! Bitcoin block headers, and checking an OpenTimestamps proof against them.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde_json::{Value, json};
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{Hash, sha256};

use super::ots::Attestation;
use super::{Error, OtsProof};
use crate::json;
use crate::{Status, Verdict};

/// The 80 bytes of a block header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BlockHeader([u8; 80]);

/// What a source says about some heights. It is believed: no chain of work is followed.
#[derive(Debug, Clone)]
pub struct BlockHeaders {
    source: String,
    answers: BTreeMap<u64, Result<BlockHeader, String>>,
}

/// How a proof fared in step 6 of cn.receipt.v1.
pub(crate) struct BlockCheck {
    pub status: Status,
    pub reason: Option<&'static str>,
    pub detail: String,
    /// The block, once it is confirmed.
    pub block: Value,
}

impl BlockHeader {
    /// Reads a header from hex. `block_hash` is as explorers show it, and must be the header's.
    ///
    /// # Errors
    /// If it is not 80 bytes, or has another hash.
    pub fn from_hex(header: &str, block_hash: Option<&str>) -> Result<Self, Error> {
        let mut bytes = [0; 80];
        hex::decode_to_slice(header.trim(), &mut bytes)
            .map_err(|_| Error("a block header is 160 hex digits".into()))?;
        let own = reversed_hex(&sha256(&sha256(&bytes)));
        match block_hash {
            Some(hash) if !hash.trim().eq_ignore_ascii_case(&own) => {
                Err(Error(format!("the header is not that of block {}", quoted(hash))))
            }
            _ => Ok(Self(bytes)),
        }
    }

    fn merkle_root(&self) -> &[u8] {
        &self.0[36..68]
    }

    fn time(&self) -> Timestamp {
        let [.., a, b, c, d, _, _, _, _, _, _, _, _] = self.0;
        Timestamp::from_second(u32::from_le_bytes([a, b, c, d]).into())
            .expect("any 32-bit time is in range")
    }
}

impl BlockHeaders {
    /// No headers yet, from the source that a verdict will name in these words.
    pub fn new(source: impl Into<String>) -> Self {
        Self { source: source.into(), answers: BTreeMap::new() }
    }

    /// Reads a JSON object from heights to headers. Each is hex, or `{"header", "hash"?}`.
    ///
    /// # Errors
    /// If the file is anything else.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        let mut headers = Self::new("your file of headers");
        for (name, value) in json::object(file).map_err(Error)? {
            let bad = |why: &str| Error(format!("block {}: {why}", quoted(&name)));
            let height = name.parse().map_err(|_| bad("the name is not a height"))?;
            let hex = value.get("header").unwrap_or(&value).as_str().unwrap_or_default();
            let header = BlockHeader::from_hex(hex, value["hash"].as_str());
            headers.insert(height, Ok(header.map_err(|cause| bad(&cause.0))?));
        }
        Ok(headers)
    }

    /// Adds the header at `height`, or why it could not be had.
    pub fn insert(&mut self, height: u64, answer: Result<BlockHeader, String>) {
        self.answers.insert(height, answer);
    }
}

impl OtsProof {
    /// Checks the proof by itself. The verdict is valid only if it is for `digest` and leads to
    /// one of `headers`.
    pub fn verify(&self, digest: Option<&Hash>, headers: Option<&BlockHeaders>) -> Verdict {
        let mut verdict = Verdict::new("opentimestamps_proof");
        verdict.set_fact("digest", hex::encode(self.digest));
        if digest.is_none() {
            verdict.record("content", Status::NotChecked, "the content was not given");
        }
        let check = self.check(digest.unwrap_or(&self.digest), headers);
        verdict.record("bitcoin", check.status, check.detail);
        verdict.set_fact("bitcoin", check.block);
        verdict.set_fact("reasons", Vec::from_iter(check.reason));
        if digest.is_none() {
            verdict.withhold();
        }
        verdict
    }

    /// The lowest block that confirms the proof stands, since a later branch may have been lost in
    /// a reorganization.
    pub(crate) fn check(&self, digest: &Hash, headers: Option<&BlockHeaders>) -> BlockCheck {
        if *digest != self.digest {
            let detail =
                format!("the proof is for other data, with hash {}", hex::encode(self.digest));
            return BlockCheck::unproved(Status::Failed, "hash_mismatch", detail);
        }
        let checks = self.heights().into_iter().map(|height| self.check_block(height, headers));
        let rank =
            |check: &BlockCheck| (check.status != Status::Passed, check.status != Status::Failed);
        checks.min_by_key(rank).unwrap_or_else(|| {
            let detail = match self.pending().next() {
                Some((calendar, _)) => format!("in no block yet; pending at {}", quoted(calendar)),
                None => "it has no Bitcoin attestation".into(),
            };
            BlockCheck::unproved(Status::Undetermined, "no_block_attestation", detail)
        })
    }

    fn check_block(&self, height: u64, headers: Option<&BlockHeaders>) -> BlockCheck {
        let unknown = |why: &str| {
            let detail = format!("it names block {height}, whose header is not at hand: {why}");
            BlockCheck::unproved(Status::Undetermined, "header_check_unavailable", detail)
        };
        let Some(BlockHeaders { source, answers }) = headers else {
            return unknown("no source of headers was named");
        };
        let header = match answers.get(&height) {
            Some(Ok(header)) => header,
            Some(Err(why)) => return unknown(why),
            None => return unknown(&format!("it is not in {source}")),
        };
        let reaches = self.leaves.iter().any(|leaf| {
            matches!(leaf.attestation, Attestation::Bitcoin { height: named } if named == height)
                && leaf.message == header.merkle_root()
        });
        if !reaches {
            let detail =
                format!("it does not lead to the Merkle root of block {height}, by {source}");
            return BlockCheck::unproved(Status::Failed, "merkle_root_mismatch", detail);
        }
        let (time, merkle_root) = (header.time(), reversed_hex(header.merkle_root()));
        BlockCheck {
            status: Status::Passed,
            reason: None,
            detail: format!("in block {height} of {time}, by {source}"),
            block: json!({ "height": height, "time": time.as_second(), "merkle_root": merkle_root, "source": source }),
        }
    }
}

impl BlockCheck {
    pub fn unproved(status: Status, reason: &'static str, detail: String) -> Self {
        Self { status, reason: Some(reason), detail, block: Value::Null }
    }
}

/// Bitcoin shows its hashes backwards.
fn reversed_hex(hash: &[u8]) -> String {
    hex::encode(hash.iter().rev().copied().collect::<Vec<_>>())
}
