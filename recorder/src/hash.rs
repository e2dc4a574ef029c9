//! Hashes of prompts, outputs and actors, plain or keyed.

use std::sync::Arc;

use aws_lc_rs::{digest, hmac};
use tallylog_evidence::refusal::ContentHash;

use crate::Error;

/// SHA-256, or HMAC-SHA-256 under a secret. Clones are cheap.
#[derive(Clone, Default)]
pub struct Hasher(Option<Arc<hmac::Key>>);

/// The hash of content that comes in pieces.
#[derive(Clone)]
pub struct Hashing(State);

#[derive(Clone)]
enum State {
    Plain(digest::Context),
    Keyed(Box<hmac::Context>),
}

impl Hasher {
    /// Makes hashes that only a holder of `secret` can match. White space around it is ignored, as
    /// it is in the file of `tallylog audit --prompt-secret`.
    ///
    /// # Errors
    /// If it is empty.
    pub fn keyed(secret: &str) -> Result<Self, Error> {
        match secret.trim() {
            "" => Err(Error::Config(
                "the prompt secret is empty; `openssl rand -hex 32` makes one".into(),
            )),
            secret => Ok(Self(Some(hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()).into()))),
        }
    }

    /// Whether it has a secret.
    pub fn is_keyed(&self) -> bool {
        self.0.is_some()
    }

    /// The hash of exactly these bytes.
    pub fn hash(&self, content: &[u8]) -> ContentHash {
        let mut hashing = self.start();
        hashing.update(content);
        hashing.finish()
    }

    /// Starts a hash.
    pub fn start(&self) -> Hashing {
        Hashing(match &self.0 {
            None => State::Plain(digest::Context::new(&digest::SHA256)),
            Some(key) => State::Keyed(hmac::Context::with_key(key).into()),
        })
    }
}

impl Hashing {
    /// Adds the next piece.
    pub fn update(&mut self, piece: &[u8]) {
        match &mut self.0 {
            State::Plain(context) => context.update(piece),
            State::Keyed(context) => context.update(piece),
        }
    }

    /// The hash of all the pieces.
    pub fn finish(self) -> ContentHash {
        let text = match self.0 {
            State::Plain(context) => format!("sha256:{}", hex::encode(context.finish())),
            State::Keyed(context) => format!("hmac-sha256:{}", hex::encode(context.sign())),
        };
        text.parse().expect("256 bits in hex are a hash")
    }
}

#[test]
fn hashes_are_those_that_an_audit_looks_for() {
    assert_eq!(Hasher::default().hash(b"prompt"), ContentHash::sha256(b"prompt"));
    let mut pieces = Hasher::keyed(" secret\r\n").unwrap().start();
    [&b"pro"[..], b"mpt"].iter().for_each(|piece| pieces.update(piece));
    assert_eq!(pieces.finish(), ContentHash::hmac_sha256(b"secret", b"prompt"));
    assert!(Hasher::keyed(" \n").is_err());
}
