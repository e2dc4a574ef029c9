//! What the log answers to registrations, and how it names entries.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use crate::cbor::{self, Writer};
use crate::error::malformed;
use crate::sign1::Labels;
use crate::text::quoted;
use crate::{Error, Hash, Problem};

/// The name of an entry in a URL.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EntryId {
    /// Written `1.<index>`, because Microsoft's client expects a dot. A bare index is read too.
    Index(u64),
    /// The statement's digest, in hex.
    Digest(Hash),
}

impl FromStr for EntryId {
    type Err = Error;

    fn from_str(id: &str) -> Result<Self, Error> {
        if let Ok(digest) = hex::FromHex::from_hex(id) {
            return Ok(Self::Digest(digest));
        }
        let digits = id.strip_prefix("1.").unwrap_or(id);
        let index = digits.parse().ok().filter(|_| !digits.starts_with('+'));
        index.map(Self::Index).ok_or_else(|| {
            malformed!("entry id {} is neither 1.<index> nor a SHA-256 in hex", quoted(id))
        })
    }
}

impl fmt::Display for EntryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Index(index) => write!(f, "1.{index}"),
            Self::Digest(digest) => f.write_str(&hex::encode(digest)),
        }
    }
}

/// The log's unverified answer for a statement that it took.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Registration {
    /// The index of the entry.
    pub index: u64,
    /// The inclusion receipt.
    pub receipt: Vec<u8>,
    /// The logged form. A CBOR batch answer has it only for a payload that the log wrapped.
    pub statement: Option<Vec<u8>>,
}

impl Registration {
    /// An answer with these fields.
    pub fn new(index: u64, receipt: Vec<u8>, statement: Option<Vec<u8>>) -> Self {
        Self { index, receipt, statement }
    }

    /// `{entry_id, index, statement, receipt}`, the last two in base64.
    pub fn to_json(&self) -> Value {
        json!({
            "entry_id": EntryId::Index(self.index).to_string(),
            "index": self.index,
            "statement": self.statement.as_ref().map(|bytes| BASE64_STANDARD.encode(bytes)),
            "receipt": BASE64_STANDARD.encode(&self.receipt),
        })
    }
}

/// The answer for one item of a batch.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BatchResult(pub Result<Registration, Problem>);

impl BatchResult {
    /// Reads a CBOR batch answer.
    ///
    /// # Errors
    /// If it is not one.
    pub fn parse_all(mut body: &[u8]) -> Result<Vec<Self>, Error> {
        let what = "the batch answer";
        let missing = |name| malformed!("an item of {what} has no {name}");
        let mut results = Vec::new();
        while !body.is_empty() {
            if results.len() == cbor::MAX_ITEMS {
                return Err(cbor::too_many(what));
            }
            let mut item = Labels::new(cbor::take(&mut body, what)?, what)?;
            let status = item.uint("status", "status")?.and_then(|code| u16::try_from(code).ok());
            results.push(Self(match status.ok_or_else(|| missing("status"))? {
                201 => Ok(Registration {
                    index: item.uint("index", "index")?.ok_or_else(|| missing("index"))?,
                    receipt: item.bytes("receipt", "receipt")?.ok_or_else(|| missing("receipt"))?,
                    statement: item.bytes("statement", "statement")?,
                }),
                status => Err(Problem {
                    status,
                    title: item.text("title", "title")?.ok_or_else(|| missing("title"))?,
                    detail: item.text("detail", "detail")?.unwrap_or_default(),
                }),
            }));
        }
        Ok(results)
    }

    /// One item of a CBOR batch answer.
    pub fn to_cbor(&self) -> Vec<u8> {
        match &self.0 {
            Ok(Registration { index, receipt, statement }) => {
                let mut out = Writer::with_capacity(receipt.len() + 48);
                out.map(3 + usize::from(statement.is_some())).text("status").uint(201);
                out.text("index").uint(*index).text("receipt").bytes(receipt);
                if let Some(statement) = statement {
                    out.text("statement").bytes(statement);
                }
                out.finish()
            }
            Err(Problem { status, title, detail }) => {
                let mut out = Writer::default();
                out.map(3).text("status").uint((*status).into());
                out.text("title").text(title).text("detail").text(detail).finish()
            }
        }
    }

    /// One line of a JSON Lines batch answer.
    pub fn to_json(&self) -> Value {
        match &self.0 {
            Ok(registration) => {
                let mut line = registration.to_json();
                line["status"] = 201.into();
                line
            }
            Err(problem) => json!(problem),
        }
    }
}
