//! Computing the issuers' trees again from every entry.

use tallylog_scrapi::issuers::{IssuerTrees, issuer_leaf};
use tallylog_scrapi::{Hash, Policy};

use crate::Error;

/// What the issuers' trees need of one entry.
#[derive(Debug, Clone, Copy)]
pub struct Filed {
    pub digest: Hash,
    /// The key of the issuer that it names.
    pub issuer: Option<Hash>,
    /// The time of the first head that covers it.
    pub time: u64,
}

impl Filed {
    pub const BYTES: usize = 72;

    pub fn add_to(
        &self,
        trees: &mut IssuerTrees,
        index: u64,
        policy: &Policy,
    ) -> Result<(), Error> {
        match policy.statement_at(index).filter(|known| *known.digest() == self.digest) {
            Some(statement) => trees.add_policy(index, statement)?,
            None => {
                let leaf = issuer_leaf(index, self.time, &self.digest);
                self.issuer.iter().for_each(|key| trees.tree(key).push(leaf));
            }
        }
        Ok(())
    }

    pub fn to_bytes(self) -> Vec<u8> {
        [&self.digest[..], &self.issuer.unwrap_or_default(), &self.time.to_be_bytes()].concat()
    }

    pub fn from_bytes(bytes: &[u8; Self::BYTES]) -> Self {
        let (hashes, time) = (bytes.as_chunks::<32>().0, bytes.as_chunks::<8>().0[8]);
        let issuer = Some(hashes[1]).filter(|key| *key != Hash::default());
        Self { digest: hashes[0], issuer, time: u64::from_be_bytes(time) }
    }
}
