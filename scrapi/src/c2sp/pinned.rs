//! The keys by which heads of either form are known to be one log's.

use super::{Checkpoint, TreeHead, VerifierKey};
use crate::error::malformed;
use crate::text::{self, quoted};
use crate::{Error, Trust};

/// A Tallylog log by its trust file, or any C2SP log by its origin and verifier keys.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PinnedLog {
    origin: String,
    keys: Vec<VerifierKey>,
    trust: Option<Trust>,
}

impl PinnedLog {
    /// The log of a Tallylog trust file.
    ///
    /// # Errors
    /// If the trust is another log's, which has no checkpoint key.
    pub fn from_trust(trust: &Trust) -> Result<Self, Error> {
        let (Some(origin), Some(keys)) = (trust.origin(), trust.log_keys()) else {
            return Err(malformed!("the trust file has no checkpoint_key: it is not Tallylog's"));
        };
        let keys = vec![keys.checkpoint_key().parse()?];
        Ok(Self { origin: origin.to_owned(), keys, trust: Some(trust.clone()) })
    }

    /// Reads a Tallylog trust file, or a C2SP log's verifier keys, one on each line. The origin is
    /// the first key's name, unless there is a line `origin ORIGIN`.
    ///
    /// # Errors
    /// If the file is neither.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        let text = text::decode(file).map_err(|cause| malformed!("{cause}"))?;
        if text.trim_start().starts_with('{') || text.contains("\"keys\"") {
            return Self::from_trust(&Trust::parse(file)?);
        }
        let (mut origin, mut keys) = (None, Vec::<VerifierKey>::new());
        for line in text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty()) {
            match line.strip_prefix("origin ") {
                Some(_) if origin.is_some() => return Err(malformed!("it names two origins")),
                Some(named) => origin = Some(named.trim()),
                None => keys.push(line.parse()?),
            }
        }
        let first = keys.first().ok_or_else(|| malformed!("it holds no verifier key"))?;
        Ok(Self { origin: origin.unwrap_or(first.name()).to_owned(), keys, trust: None })
    }

    /// The name of the log.
    pub fn origin(&self) -> &str {
        &self.origin
    }

    /// The trust of a Tallylog log, after the key changes that [`PinnedLog::learn`] has seen.
    pub fn trust(&self) -> Option<&Trust> {
        self.trust.as_ref()
    }

    /// Verifies a head. What it returns has no signature lines but the log's.
    ///
    /// # Errors
    /// If it is another log's, or not signed by a pinned key that is still usable.
    pub fn verify(&self, head: &TreeHead) -> Result<TreeHead, Error> {
        match (head, &self.trust) {
            (TreeHead::Checkpoint(note), _) => {
                self.verify_checkpoint(note).map(TreeHead::Checkpoint)
            }
            (TreeHead::Cose(cose), Some(trust)) => {
                trust.verify_head(cose.clone()).map(|_| head.clone())
            }
            (TreeHead::Cose(_), None) => Err(Error::Untrusted(
                "only the log's checkpoint key is pinned; a COSE head needs its trust file".into(),
            )),
        }
    }

    /// The same for a checkpoint.
    ///
    /// # Errors
    /// Also if any line with a pinned key's name and id fails to verify.
    pub fn verify_checkpoint(&self, checkpoint: &Checkpoint) -> Result<Checkpoint, Error> {
        if checkpoint.origin() != self.origin {
            return Err(self.other_log(checkpoint.origin()));
        }
        checkpoint.verified(&self.keys)
    }

    /// Keeps the key changes that `head` carries. They are signed by themselves, so this is safe
    /// whether or not the head verifies.
    ///
    /// # Errors
    /// If a change does not verify.
    pub fn learn(&mut self, head: &TreeHead) -> Result<(), Error> {
        if let (TreeHead::Cose(head), Some(trust)) = (head, &mut self.trust) {
            *trust = trust.following(head)?;
        }
        Ok(())
    }

    pub(super) fn other_log(&self, origin: &str) -> Error {
        let (found, pinned) = (quoted(origin), quoted(&self.origin));
        Error::Untrusted(format!("it is from log {found}, but the pinned keys are for {pinned}"))
    }
}
