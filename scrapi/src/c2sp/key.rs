//! Verifier keys (C2SP signed-note), and the signatures that they check.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::ml_dsa;
use crate::key::Material;
use crate::text::{self, quoted};
use crate::{Algorithm, Error, Hash, PublicKey, sha256};

const ED25519: u8 = 1;
const ECDSA: u8 = 2;
const COSIGNATURE: u8 = 4;
const ML_DSA_44: u8 = 6;

/// A checkpoint's text, with the origin, size and root that are read from it.
pub(super) struct Body<'a> {
    pub text: &'a str,
    pub tree: (&'a str, u64, &'a Hash),
}

/// A named public key, written `NAME+ID+BASE64`: Ed25519, ECDSA P-256, or for cosignatures Ed25519
/// or ML-DSA-44.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct VerifierKey {
    name: String,
    id: [u8; 4],
    kind: u8,
    material: Vec<u8>,
    key: PublicKey,
}

/// The key with which a witness cosigns (C2SP tlog-cosignature): Ed25519 or ML-DSA-44.
///
/// Some witnesses publish theirs as a plain Ed25519 verifier key, which is read as well.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct WitnessKey(pub(super) VerifierKey);

impl VerifierKey {
    /// The name that its signature lines carry.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn id(&self) -> [u8; 4] {
        self.id
    }

    /// Whether its signatures cover a checkpoint's extension lines.
    pub(super) fn signs_whole_text(&self) -> bool {
        self.kind != ML_DSA_44
    }

    /// What a cosignature at `time` signs; `None` if its format has no room for the names.
    pub(super) fn cosigned_message(&self, body: &Body<'_>, time: u64) -> Option<Vec<u8>> {
        match self.kind {
            ML_DSA_44 => ml_dsa::message(&self.name, time, body.tree),
            _ => Some(format!("cosignature/v1\ntime {time}\n{}", body.text).into_bytes()),
        }
    }

    /// Whether `signature`, which follows the key id, is this key's over a checkpoint.
    pub(super) fn verifies(&self, body: &Body<'_>, signature: &[u8]) -> bool {
        let text = body.text;
        match self.kind {
            ED25519 => self.key.verifies(Algorithm::EdDsa, text.as_bytes(), signature),
            ECDSA => p256::ecdsa::Signature::from_der(signature).is_ok_and(|signature| {
                self.key.verifies(Algorithm::Es256, text.as_bytes(), &signature.to_bytes())
            }),
            _ => split_cosignature(signature).is_some_and(|(time, signature)| {
                let message = self.cosigned_message(body, time);
                message.is_some_and(|it| self.key.verifies(self.key.algorithm(), &it, signature))
            }),
        }
    }

    fn new(name: &str, kind: u8, material: &[u8]) -> Result<Self, Error> {
        if !is_name(name) {
            return Err(Error::Key(format!(
                "the key name {} must not be empty, or hold spaces or `+`",
                quoted(name)
            )));
        }
        let named = || sha256(&[name.as_bytes(), b"\n", &[kind], material].concat());
        let (key, [a, b, c, d, ..]) = match kind {
            ED25519 | COSIGNATURE => (Some(PublicKey::from_ed25519(material)?), named()),
            ML_DSA_44 if name.len() > u8::MAX.into() => {
                return Err(Error::Key("an ML-DSA-44 key's name has at most 255 bytes".into()));
            }
            ML_DSA_44 => (Some(PublicKey::new(Material::MlDsa44(material.to_vec()))?), named()),
            ECDSA => {
                let key = PublicKey::from_der(material)?;
                ((key.algorithm() == Algorithm::Es256).then_some(key), sha256(material))
            }
            _ => (None, named()),
        };
        let key = key.ok_or_else(|| {
            Error::Unsupported(format!(
                "the key {} (type {kind}) is not Ed25519 (1 or 4), ECDSA P-256 (2) or ML-DSA-44 (6)",
                quoted(name)
            ))
        })?;
        Ok(Self { name: name.to_owned(), id: [a, b, c, d], kind, material: material.to_vec(), key })
    }
}

impl FromStr for VerifierKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        // The text is not quoted: it may be a private key given by mistake.
        let bad = |cause| Error::Key(format!("not a verifier key (NAME+ID+BASE64): {cause}"));
        let parts: Vec<_> = text.trim().splitn(3, '+').collect();
        let [name, id, typed] = parts.as_slice() else { return Err(bad("it lacks a part")) };
        let typed = BASE64_STANDARD.decode(typed).map_err(|_| bad("its base64 is damaged"))?;
        let (kind, material) = typed.split_first().ok_or_else(|| bad("it holds no key"))?;
        let key = Self::new(name, *kind, material)?;
        if !hex::encode(key.id).eq_ignore_ascii_case(id) {
            return Err(bad("its id does not fit its name and key"));
        }
        Ok(key)
    }
}

impl fmt::Display for VerifierKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let typed = BASE64_STANDARD.encode([&[self.kind], self.material.as_slice()].concat());
        write!(f, "{}+{}+{typed}", self.name, hex::encode(self.id))
    }
}

impl WitnessKey {
    /// The key of the witness that is called `name`.
    ///
    /// # Errors
    /// If `name` cannot be a key's name, or the key is neither Ed25519 nor ML-DSA-44.
    pub fn new(name: &str, key: &PublicKey) -> Result<Self, Error> {
        match key.material() {
            Material::Ed25519(bytes) => VerifierKey::new(name, COSIGNATURE, bytes).map(Self),
            Material::MlDsa44(bytes) => VerifierKey::new(name, ML_DSA_44, bytes).map(Self),
            _ => Err(Error::Key("a witness key is Ed25519 or ML-DSA-44".into())),
        }
    }

    /// Reads a file that holds the key, in any Unicode encoding.
    ///
    /// # Errors
    /// If it holds anything else.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        text::decode(file).map_err(|cause| Error::Key(cause.to_string()))?.parse()
    }

    /// The name of the witness.
    pub fn name(&self) -> &str {
        self.0.name()
    }

    /// The key without its name, which an Ed25519 cosignature does not cover.
    pub fn public_key(&self) -> &PublicKey {
        &self.0.key
    }
}

impl FromStr for WitnessKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let key: VerifierKey = text.parse()?;
        Self::new(&key.name, &key.key)
    }
}

impl fmt::Display for WitnessKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

pub(super) fn is_name(name: &str) -> bool {
    !name.is_empty() && !name.contains(|c: char| c == '+' || c.is_whitespace() || c.is_control())
}

/// The time of a cosignature, which is below 2^63, and its signature.
pub(super) fn split_cosignature(signature: &[u8]) -> Option<(u64, &[u8])> {
    let (time, signature) = signature.split_first_chunk()?;
    Some((i64::from_be_bytes(*time).try_into().ok()?, signature))
}
