//! Demanding that k of n named witnesses have seen a tree.

use serde::Serialize;

use super::{Checkpoint, PinnedLog, WitnessKey};
use crate::error::malformed;
use crate::text::quoted;
use crate::{Error, Trust, VerifiedHead};

/// The witnesses that a verifier pinned, and how many of them must have cosigned.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Quorum {
    witnesses: Vec<WitnessKey>,
    threshold: usize,
}

/// A cosignature that verified under a pinned key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Cosignature {
    /// The name of the witness.
    pub witness: String,
    /// Unix seconds on the witness's clock.
    pub time: u64,
}

impl Quorum {
    /// Any `threshold` of `witnesses`.
    ///
    /// # Errors
    /// If `threshold` is zero or above their number, a key is there twice, under any name, or one
    /// witness is there with its Ed25519 and its ML-DSA-44 key.
    pub fn new(witnesses: Vec<WitnessKey>, threshold: usize) -> Result<Self, Error> {
        let count = witnesses.len();
        if !(1..=count).contains(&threshold) {
            return Err(malformed!("a quorum of {threshold} does not fit {count} named witnesses"));
        }
        for (index, witness) in witnesses.iter().enumerate() {
            let is_same = |other: &WitnessKey| {
                let (theirs, own) = (other.public_key(), witness.public_key());
                theirs == own
                    || other.name() == witness.name() && theirs.algorithm() != own.algorithm()
            };
            if witnesses[..index].iter().any(is_same) {
                let name = quoted(witness.name());
                return Err(malformed!("the key of witness {name} is given twice; it counts once"));
            }
        }
        Ok(Self { witnesses, threshold })
    }

    /// The pinned witnesses.
    pub fn witnesses(&self) -> &[WitnessKey] {
        &self.witnesses
    }

    /// How many of them must have cosigned.
    pub fn threshold(&self) -> usize {
        self.threshold
    }

    /// Checks, offline, that `checkpoint` is this log's note for the very tree of `head`, and that
    /// enough witnesses cosigned it. Gives the cosignature of each pinned witness that did.
    ///
    /// # Errors
    /// If not, or if a line with a pinned witness's name and key id fails to verify.
    pub fn verify(
        &self,
        trust: &Trust,
        head: &VerifiedHead,
        checkpoint: &[u8],
    ) -> Result<Vec<Cosignature>, Error> {
        let (checkpoint, claims) = (Checkpoint::parse(checkpoint)?, head.claims());
        if (checkpoint.size(), checkpoint.root()) != (claims.size, &claims.root) {
            return Err(malformed!(
                "the cosigned checkpoint (size {}) is of another tree than the head (size {})",
                checkpoint.size(),
                claims.size
            ));
        }
        self.verify_checkpoint(&PinnedLog::from_trust(trust)?, &checkpoint)
    }

    /// The same for a checkpoint by itself.
    ///
    /// # Errors
    /// As for [`Quorum::verify`].
    pub fn verify_checkpoint(
        &self,
        log: &PinnedLog,
        checkpoint: &Checkpoint,
    ) -> Result<Vec<Cosignature>, Error> {
        log.verify_checkpoint(checkpoint)?;
        let (mut found, mut missing) = (Vec::new(), Vec::new());
        for witness in &self.witnesses {
            match checkpoint.cosigned_at(witness)? {
                Some(time) => found.push(Cosignature { witness: witness.name().to_owned(), time }),
                None => missing.push(quoted(witness.name())),
            }
        }
        if found.len() < self.threshold {
            return Err(Error::Untrusted(format!(
                "{} of the named witnesses cosigned the checkpoint of size {}, where {} must; \
                 missing: {}",
                found.len(),
                checkpoint.size(),
                self.threshold,
                missing.join(", ")
            )));
        }
        Ok(found)
    }
}
