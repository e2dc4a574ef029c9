//! Hashes of prompts, outputs and actors.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use ciborium::Value;

use super::InvalidEvent;

const MIN_BYTES: usize = 32;
const MAX_BYTES: usize = 128;

/// A hash of 256 bits or more. Two are equal whatever their spelling; 32 bytes with no prefix are
/// taken for SHA-256.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ContentHash {
    algorithm: String,
    bytes: Vec<u8>,
}

impl ContentHash {
    /// The SHA-256 of exactly these bytes. A short prompt can be guessed from it.
    pub fn sha256(content: &[u8]) -> Self {
        Self { algorithm: "sha256".into(), bytes: tallylog_scrapi::sha256(content).to_vec() }
    }

    /// The HMAC-SHA-256 of exactly these bytes, which only a holder of `secret` can match.
    pub fn hmac_sha256(secret: &[u8], content: &[u8]) -> Self {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), content);
        Self { algorithm: "hmac-sha256".into(), bytes: tag.as_ref().to_vec() }
    }

    /// The prefix in lower case; empty for a longer hash that had none.
    pub fn algorithm(&self) -> &str {
        &self.algorithm
    }

    /// The hash itself.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn read(value: &Value) -> Result<Self, String> {
        match value {
            Value::Bytes(bytes) => Self::new("", bytes.clone()),
            Value::Text(text) => Self::text(text),
            _ => Err(not_a_hash()),
        }
    }

    fn text(text: &str) -> Result<Self, String> {
        let (prefix, body) = text.split_once(':').unwrap_or(("", text));
        let in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-_/".contains(&byte);
        if prefix.len() > 32 || !prefix.bytes().all(in_name) || text.starts_with(':') {
            return Err(not_a_hash());
        }
        let is_hex = |text: &str| text.bytes().all(|byte| byte.is_ascii_hexdigit());
        if body.strip_suffix("...").or(body.strip_suffix('…')).is_some_and(is_hex) {
            return Err("is cut short; give the whole hash, of 256 bits or more".into());
        }
        // Hex comes first, or 63 hex digits would pass as base64.
        let bytes = if is_hex(body) {
            let odd = |_| format!("has {} hex digits; a SHA-256 hash has 64", body.len());
            hex::decode(body).map_err(odd)?
        } else if prefix.is_empty() {
            return Err(not_a_hash());
        } else {
            let standard = body.trim_end_matches('=').replace('-', "+").replace('_', "/");
            BASE64_STANDARD_NO_PAD.decode(standard).map_err(|_| not_a_hash())?
        };
        Self::new(prefix, bytes)
    }

    fn new(prefix: &str, bytes: Vec<u8>) -> Result<Self, String> {
        let mut algorithm = prefix.to_ascii_lowercase();
        if algorithm.contains("sha-") {
            algorithm = algorithm.replace("sha-", "sha");
        } else if algorithm.is_empty() && bytes.len() == 32 {
            algorithm = "sha256".into();
        }
        let bits = bytes.len() * 8;
        let fits = match algorithm.trim_start_matches("hmac-") {
            "md5" | "sha1" | "sha224" => return Err("must use SHA-256 or a stronger hash".into()),
            "sha256" => bits == 256,
            "sha384" => bits == 384,
            "sha512" => bits == 512,
            _ => bytes.len() <= MAX_BYTES,
        };
        if bytes.len() < MIN_BYTES {
            return Err(format!("has {bits} bits; a hash needs 256 bits or more"));
        }
        if !fits {
            return Err(format!("has {bits} bits, which is not the length of such a hash"));
        }
        Ok(Self { algorithm, bytes })
    }
}

fn not_a_hash() -> String {
    "must be a hash of 256 bits or more: bytes, hex, or a prefix such as `sha256:` and hex or \
     base64. The value is not shown, since it may be a prompt"
        .into()
}

impl FromStr for ContentHash {
    type Err = InvalidEvent;

    fn from_str(text: &str) -> Result<Self, InvalidEvent> {
        Self::text(text).map_err(|problem| InvalidEvent::new("hash", problem))
    }
}

impl fmt::Display for ContentHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let colon = if self.algorithm.is_empty() { "" } else { ":" };
        write!(f, "{}{colon}{}", self.algorithm, hex::encode(&self.bytes))
    }
}
