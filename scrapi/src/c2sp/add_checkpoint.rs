//! The request with which a log asks for a cosignature (C2SP tlog-witness).

use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::{Checkpoint, base64_hash, decimal};
use crate::error::malformed;
use crate::{Error, Hash};

const MAX_PROOF: usize = 63;

/// The body of `add-checkpoint`, which is what it displays as.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AddCheckpoint {
    /// The size that the witness is thought to have.
    pub old: u64,
    /// The consistency proof from there.
    pub proof: Vec<Hash>,
    /// What to cosign.
    pub checkpoint: Checkpoint,
}

impl AddCheckpoint {
    /// Reads a request.
    ///
    /// # Errors
    /// If it is malformed.
    pub fn parse(body: &[u8]) -> Result<Self, Error> {
        let text = std::str::from_utf8(body).ok().and_then(|text| text.split_once("\n\n"));
        let (header, note) =
            text.ok_or_else(|| malformed!("expected `old SIZE`, a proof, an empty line, a note"))?;
        let mut lines = header.split('\n');
        let old = lines.next().and_then(|line| line.strip_prefix("old ")).and_then(decimal);
        let proof: Option<Vec<Hash>> = lines.map(base64_hash).collect();
        Ok(Self {
            old: old.ok_or_else(|| malformed!("the first line must be `old SIZE`"))?,
            proof: proof.filter(|proof| proof.len() <= MAX_PROOF).ok_or_else(|| {
                malformed!("the proof must be at most {MAX_PROOF} lines, each a base64 hash")
            })?,
            checkpoint: Checkpoint::parse(note.as_bytes())?,
        })
    }
}

impl fmt::Display for AddCheckpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "old {}", self.old)?;
        for hash in &self.proof {
            writeln!(f, "{}", BASE64_STANDARD.encode(hash))?;
        }
        write!(f, "\n{}", self.checkpoint)
    }
}
