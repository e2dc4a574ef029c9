//! C2SP signed notes, checkpoints and cosignatures, and proof that a log signed two histories.
//!
//! As elsewhere in this crate, parsing implies no trust. A [`PinnedLog`] verifies heads, a
//! [`Quorum`] cosignatures, and [`ForkProof::verify`] a fork.

mod add_checkpoint;
mod checkpoint;
mod fork;
mod head;
mod key;
mod ml_dsa;
mod pinned;
mod quorum;
#[cfg(test)]
mod tests;

pub use add_checkpoint::AddCheckpoint;
pub use checkpoint::Checkpoint;
pub use fork::{Comparison, ForkProof, Prefix};
pub use head::TreeHead;
pub use key::{VerifierKey, WitnessKey};
pub use ml_dsa::MlDsa44Key;
pub use pinned::PinnedLog;
pub use quorum::{Cosignature, Quorum};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::{Error, Hash, PublicKey, sha256};

/// The verifier key with which the log named `origin` publishes its Ed25519 checkpoint key.
///
/// # Errors
/// If `origin` cannot be a key's name, or the key is not Ed25519.
pub fn checkpoint_key(origin: &str, key: &PublicKey) -> Result<String, Error> {
    if origin.is_empty()
        || origin.contains(|c: char| c == '+' || c.is_whitespace() || c.is_control())
    {
        return Err(Error::Malformed("an origin must not be empty, or hold spaces or `+`".into()));
    }
    let bytes = key.as_ed25519().ok_or_else(|| Error::Key("a checkpoint key is Ed25519".into()))?;
    let typed = [&[1], bytes.as_slice()].concat();
    let id = sha256(&[origin.as_bytes(), b"\n", &typed].concat());
    Ok(format!("{origin}+{}+{}", hex::encode(&id[..4]), BASE64_STANDARD.encode(typed)))
}

/// The path, below a witness's URL, of a `resource` that it keeps for the log named `origin`.
pub fn witness_path(origin: &str, resource: &str) -> String {
    format!("{}/{resource}", hex::encode(sha256(origin.as_bytes())))
}

/// A decimal number with no sign or leading zero.
fn decimal(text: &str) -> Option<u64> {
    text.parse().ok().filter(|number: &u64| number.to_string() == text)
}

fn base64_hash(text: &str) -> Option<Hash> {
    BASE64_STANDARD.decode(text).ok()?.try_into().ok()
}
