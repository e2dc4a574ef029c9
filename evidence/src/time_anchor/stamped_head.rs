//! A head of the log with RFC 3161 tokens over it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::Timestamp;
use serde_json::{Value, json};
use tallylog_scrapi::{Hash, HeadClaims, SignedHead, Trust, VerifiedHead};

use super::{Error, Standing, Token, TsaRoots, from_base64};
use crate::json::{self, Object};
use crate::{Status, Verdict};

const VERSION: u64 = 1;

/// A head, and tokens over the SHA-256 of its bytes. Nothing in it has been checked.
#[derive(Debug, Clone)]
pub struct StampedHead {
    bytes: Vec<u8>,
    head: SignedHead,
    tokens: Vec<(String, Token)>,
    /// A later size, and the consistency proof to it.
    link: Option<(u64, Vec<Hash>)>,
}

impl StampedHead {
    /// The `format` member of its JSON form.
    pub const FORMAT: &str = "tallylog-stamped-head";
    /// The most tokens on one head.
    pub const MAX_TOKENS: usize = 8;

    /// A head with no token yet.
    pub fn new(head: SignedHead) -> Self {
        Self { bytes: head.to_bytes(), head, tokens: Vec::new(), link: None }
    }

    /// Reads what [`StampedHead::to_bytes`] wrote.
    ///
    /// # Errors
    /// If it is malformed, or of another version.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        let read = json::object(file).and_then(|members| Self::read(&members));
        read.map_err(|why| Error(format!("not a stamped head: {why}")))
    }

    /// Whether the file says that it is of a later version, so that nothing is known to be wrong with it.
    pub fn is_later_version(file: &[u8]) -> bool {
        json::object(file)
            .is_ok_and(|members| members.get("version").and_then(Value::as_u64) > Some(VERSION))
    }

    /// The stamped head as one line of JSON.
    pub fn to_bytes(&self) -> Vec<u8> {
        let token = |(tsa, token): &(String, Token)| json!({ "tsa": tsa, "response": BASE64_STANDARD.encode(token.as_bytes()) });
        let mut file = json!({
            "format": Self::FORMAT,
            "version": VERSION,
            "head": BASE64_STANDARD.encode(&self.bytes),
            "tokens": self.tokens.iter().map(token).collect::<Value>(),
        });
        if let Some((size, path)) = &self.link {
            let path: Value = path.iter().map(hex::encode).collect();
            file["consistency"] = json!({ "size": size, "path": path });
        }
        format!("{file}\n").into_bytes()
    }

    /// The head.
    pub fn head(&self) -> &SignedHead {
        &self.head
    }

    /// The bytes that the tokens are over.
    pub fn content(&self) -> &[u8] {
        &self.bytes
    }

    /// Where the log says that each token came from.
    pub fn authorities(&self) -> impl Iterator<Item = &str> {
        self.tokens.iter().map(|(tsa, _)| tsa.as_str())
    }

    /// Adds a token from the authority at `tsa`, unless there are already the most allowed.
    pub fn add_token(&mut self, tsa: &str, token: Token) {
        if self.tokens.len() < Self::MAX_TOKENS {
            self.tokens.push((tsa.to_owned(), token));
        }
    }

    /// Attaches the proof that the tree of `size` entries extends this head's.
    #[must_use]
    pub fn linked_to(self, size: u64, path: Vec<Hash>) -> Self {
        Self { link: Some((size, path)), ..self }
    }

    /// Checks the head against `trust`, each token against `roots`, and that `later` extends the
    /// head. A token from an unknown authority is undetermined, and does not fail the verdict: only
    /// the fact `stamped_at` says that a time was proved.
    pub fn verify(&self, trust: &Trust, roots: &TsaRoots, later: Option<&VerifiedHead>) -> Verdict {
        let mut verdict = Verdict::new("stamped_head");
        let HeadClaims { size, root, time, .. } = self.head.claims();
        verdict.set_fact("head", json!({ "size": size, "root": hex::encode(root), "time": time }));
        match trust.verify_head(self.head.clone()) {
            Ok(_) => verdict.record("head", Status::Passed, format!("the log signed size {size}")),
            // The tokens cover the root itself, so they outlast the key that signed it.
            Err(_) if later.is_some() && trust.has_revoked(self.head.kid()) => {
                let detail = "its key was revoked since; the later head vouches for its root";
                verdict.record("head", Status::NotChecked, detail);
            }
            Err(error) => verdict.record("head", Status::Failed, error.to_string()),
        }
        if let Some(later) = later {
            verdict.check("consistency", self.check_link(later.claims()));
        }
        let times =
            self.tokens.iter().filter_map(|(_, token)| self.check(token, roots, &mut verdict));
        let earliest = times.min().filter(|_| verdict.outcome() == crate::Outcome::Valid);
        match earliest {
            Some(time) => verdict.set_fact("stamped_at", time.to_string()),
            None => verdict.does_not_prove(format!("When the first {size} entries existed.")),
        }
        verdict
    }

    fn check(&self, token: &Token, roots: &TsaRoots, verdict: &mut Verdict) -> Option<Timestamp> {
        let standing = match token.is_for(&self.bytes) {
            Some(true) => roots.judge(token),
            _ => Standing::Invalid("it is not over this head".into()),
        };
        verdict.record("rfc3161", standing.status(), standing.describe(token.time()));
        (standing.status() == Status::Passed).then(|| token.time())
    }

    fn check_link(&self, later: &HeadClaims) -> Result<String, String> {
        let HeadClaims { size, root, .. } = self.head.claims();
        let path = match &self.link {
            _ if *size == later.size => &[],
            Some((linked, path)) if *linked == later.size => path.as_slice(),
            _ => return Err(format!("no proof leads from size {size} to size {}", later.size)),
        };
        tallylog_merkle::verify_consistency(*size, later.size, root, &later.root, path)
            .map(|()| format!("the tree of {} entries extends it", later.size))
            .map_err(|cause| format!("the tree of {} does not extend it: {cause}", later.size))
    }

    fn read(members: &Object) -> Result<Self, String> {
        if json::text(members, "format") != Some(Self::FORMAT) {
            return Err(format!("its format is not {}", Self::FORMAT));
        }
        if members.get("version").and_then(Value::as_u64) != Some(VERSION) {
            return Err(format!("its version is not {VERSION}; a later release may read it"));
        }
        let bytes =
            json::text(members, "head").and_then(from_base64).ok_or("head is not base64")?;
        let head = SignedHead::parse(&bytes).map_err(|cause| cause.to_string())?;
        let tokens = members.get("tokens").and_then(Value::as_array);
        let tokens = tokens.filter(|tokens| (1..=Self::MAX_TOKENS).contains(&tokens.len()));
        let tokens = tokens.ok_or_else(|| format!("it needs 1 to {} tokens", Self::MAX_TOKENS))?;
        let token = |item: &Value| {
            let der =
                item["response"].as_str().and_then(from_base64).ok_or("a token is not base64")?;
            let token = Token::parse(&der).map_err(|cause| cause.0)?;
            Ok((item["tsa"].as_str().unwrap_or_default().to_owned(), token))
        };
        let link = |link: &Value| {
            let path = link["path"].as_array()?.iter().map(|hash| json::hex(Some(hash)));
            Some((link["size"].as_u64()?, path.collect::<Option<_>>()?))
        };
        let link = json::present(members, "consistency")
            .map(|value| link(value).ok_or("consistency needs a size and a path of hashes"));
        let tokens = tokens.iter().map(token).collect::<Result<_, String>>()?;
        Ok(Self { bytes, head, tokens, link: link.transpose()? })
    }
}
