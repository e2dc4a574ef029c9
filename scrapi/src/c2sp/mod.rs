//! C2SP signed notes, checkpoints and cosignatures.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::{Error, PublicKey, sha256};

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
