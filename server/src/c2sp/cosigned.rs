//! The cosigned checkpoints that are worth keeping.
//!
//! The server does not know which witnesses a verifier trusts. So for every set of witnesses it
//! keeps the newest checkpoint that all of them signed: a checkpoint goes only once a newer one has
//! all its cosigners.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};
use tallylog_scrapi::c2sp::{Checkpoint, PinnedLog, WitnessKey};

use crate::Error;

/// The topic of the store's note.
pub const TOPIC: &str = "cosignatures";
const VERSION: u64 = 1;
/// Enough for every set of six witnesses.
const MAX_KEPT: usize = 64;

#[derive(Default)]
pub struct Cosigned {
    /// Largest first.
    kept: Vec<CosignedCheckpoint>,
    /// Whether a checkpoint has gained a cosigner since [`Cosigned::take_unsaved`].
    is_unsaved: bool,
}

struct CosignedCheckpoint {
    checkpoint: Checkpoint,
    /// A bit for each witness, by its place in the settings.
    cosigners: u32,
}

#[derive(Serialize, Deserialize)]
struct Note<T> {
    version: u64,
    checkpoints: T,
}

impl Cosigned {
    /// Reads the store's note, and keeps what verifies under the keys that are configured now.
    pub fn restore(
        note: &[u8],
        log: &PinnedLog,
        keys: &[Option<WitnessKey>],
    ) -> Result<Self, Error> {
        let note: serde_json::Value = serde_json::from_slice(note).map_err(Error::damaged)?;
        if note["version"] != VERSION {
            let cause = "the store's cosignatures were written by a later release; run that one";
            return Err(Error::Config(cause.into()));
        }
        let mut cosigned = Self::default();
        let note = Note::<Vec<Checkpoint>>::deserialize(note).map_err(Error::damaged)?;
        // Oldest first, or a checkpoint would be outdone before it had all its cosigners.
        for stored in note.checkpoints.iter().rev() {
            let bare = log.verify_checkpoint(stored).map_err(Error::damaged)?;
            let text = stored.to_string();
            let (_, lines) = text.rsplit_once("\n\n").unwrap_or_default();
            for (index, key) in keys.iter().enumerate() {
                if let Some(key) = key {
                    // It fails for a witness that did not sign this one.
                    cosigned.add(&bare, index, key, lines.as_bytes()).ok();
                }
            }
        }
        Ok(Self { is_unsaved: false, ..cosigned })
    }

    /// The note to store, if it has changed by more than fresh times.
    pub fn take_unsaved(&mut self) -> Option<Vec<u8>> {
        let is_unsaved = std::mem::take(&mut self.is_unsaved);
        let note = Note { version: VERSION, checkpoints: self.all().collect::<Vec<_>>() };
        is_unsaved.then(|| serde_json::json!(note).to_string().into_bytes())
    }

    /// Verifies and keeps what the witness at `index` answered for `checkpoint`.
    pub fn add(
        &mut self,
        checkpoint: &Checkpoint,
        index: usize,
        key: &WitnessKey,
        answer: &[u8],
    ) -> Result<(), tallylog_scrapi::Error> {
        let place = self.kept.iter().position(|kept| kept.checkpoint.size() == checkpoint.size());
        let mut checkpoint = place.map_or(checkpoint, |at| &self.kept[at].checkpoint).clone();
        checkpoint.add_cosignature(key, answer)?;
        let before = place.map_or(0, |at| self.kept.remove(at).cosigners);
        let cosigners = before | 1 << index;
        self.is_unsaved |= cosigners != before;
        self.kept.push(CosignedCheckpoint { checkpoint, cosigners });
        self.prune();
        Ok(())
    }

    /// Newest first.
    pub fn all(&self) -> impl Iterator<Item = &Checkpoint> {
        self.kept.iter().map(|kept| &kept.checkpoint)
    }

    /// The newest of the checkpoints that the most of the `answering` witnesses have signed.
    pub fn best(&self, answering: &[usize]) -> Option<&Checkpoint> {
        let wanted = answering.iter().map(|index| 1 << index).reduce(|all, bit| all | bit);
        let score =
            |kept: &&CosignedCheckpoint| (kept.cosigners & wanted.unwrap_or(u32::MAX)).count_ones();
        self.kept.iter().rev().max_by_key(score).map(|kept| &kept.checkpoint)
    }

    fn prune(&mut self) {
        self.kept.sort_by_key(|kept| Reverse(kept.checkpoint.size()));
        let mut newer = Vec::<u32>::new();
        self.kept.retain(|kept| {
            let is_outdone = newer.iter().any(|set| kept.cosigners & !set == 0);
            newer.push(kept.cosigners);
            !is_outdone
        });
        self.kept.truncate(MAX_KEPT);
    }
}

#[cfg(test)]
mod tests {
    use tallylog_scrapi::c2sp::checkpoint_key;
    use tallylog_scrapi::{Signer, SigningKey};

    use super::*;

    fn signer(seed: usize) -> SigningKey {
        SigningKey::from_ed25519_seed(&[seed as u8; 32]).unwrap()
    }

    fn cosign(cosigned: &mut Cosigned, size: u64, index: usize) {
        let checkpoint = Checkpoint::sign("log", size, [0; 32], &signer(9)).unwrap();
        let line = checkpoint.clone().cosign("w", &signer(index), 1).unwrap();
        let key = WitnessKey::new("w", signer(index).public_key()).unwrap();
        cosigned.add(&checkpoint, index, &key, line.as_bytes()).unwrap();
    }

    #[test]
    fn each_set_of_witnesses_keeps_its_newest_checkpoint() {
        let mut cosigned = Cosigned::default();
        for (size, indexes) in
            [(1, &[0, 1, 2][..]), (2, &[0, 1]), (3, &[0, 1]), (4, &[1, 2]), (5, &[0])]
        {
            indexes.iter().for_each(|index| cosign(&mut cosigned, size, *index));
        }
        assert_eq!(cosigned.all().map(Checkpoint::size).collect::<Vec<_>>(), [5, 4, 3, 1]);
        for (answering, size) in [(&[0][..], 5), (&[1], 4), (&[0, 1], 3), (&[0, 2], 1), (&[], 1)] {
            assert_eq!(cosigned.best(answering).unwrap().size(), size);
        }
        cosign(&mut cosigned, 5, 1);
        cosign(&mut cosigned, 5, 2);
        assert_eq!(cosigned.all().count(), 1);
        assert!(cosigned.take_unsaved().is_some());
        cosign(&mut cosigned, 5, 2);
        assert_eq!(cosigned.take_unsaved(), None);
    }

    #[test]
    fn the_first_release_s_note_is_restored_for_the_witnesses_that_remain() {
        let note = include_str!("../../../tests/fixtures/witness-v1/cosignatures.json");
        let log = checkpoint_key("log", signer(9).public_key()).unwrap();
        let log = PinnedLog::parse(log.as_bytes()).unwrap();
        let [one, two] = [0, 1].map(|seed| WitnessKey::new("w", signer(seed).public_key()).ok());
        let restored = |keys: &[_]| {
            let kept = Cosigned::restore(note.as_bytes(), &log, keys).unwrap().kept;
            kept.iter().map(|kept| (kept.checkpoint.size(), kept.cosigners)).collect::<Vec<_>>()
        };
        assert_eq!(restored(&[one.clone(), two]), [(8, 0b01), (3, 0b11)]);
        assert_eq!(restored(&[None, one]), [(8, 0b10)]);
        let later = note.replace("\"version\":1", "\"version\":2");
        assert!(matches!(Cosigned::restore(later.as_bytes(), &log, &[]), Err(Error::Config(_))));
    }
}
