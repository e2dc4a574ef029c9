//! Making a receipt, and adding time stamps to one.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::Timestamp;
use serde_json::{Value, json};
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{Hash, Signer, sha256};

use super::time_layers::{self, RECEIPT_HASH, STAMPED_OBJECT, TOKENS};
use super::{Error, JWS_CLAIMS, SCHEMA_VERSION, STAMPS, jcs, jws};
use crate::json::{self, Object};
use crate::time_anchor::{OtsProof, Token};

/// A receipt that is not signed yet.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Draft {
    /// The receipt's id. A new UUID unless it is set.
    pub id: String,
    /// The JWS `iss`.
    pub issuer: String,
    /// The key's name in the issuer's key set; by default its thumbprint.
    pub kid: Option<String>,
    /// The ids of receipts that this one follows from. They are not signed.
    pub parent_ids: Vec<String>,
    time: Timestamp,
    data: Object,
}

/// A receipt. One that was read has not been checked.
#[derive(Debug, Clone)]
pub struct Receipt(pub(super) Object);

impl Draft {
    /// A receipt by `issuer` at `time`, with no claims yet.
    pub fn new(issuer: &str, time: Timestamp) -> Self {
        let (id, issuer) = (uuid::Uuid::now_v7().to_string(), issuer.to_owned());
        Self { id, issuer, kid: None, parent_ids: Vec::new(), time, data: Object::new() }
    }

    /// Adds each member of a JSON object as a claim.
    ///
    /// # Errors
    /// If the file is no such object, or as [`Draft::claim`].
    pub fn claims(&mut self, file: &[u8]) -> Result<(), Error> {
        let claims = json::object(file).map_err(Error)?;
        claims.into_iter().try_for_each(|(name, value)| self.claim(&name, value))
    }

    /// Adds a claim. For content mode, add `content_hash` as plain hex, and `content_type`.
    ///
    /// # Errors
    /// If the name is the JWS's or has another value already, or signing would round an integer.
    pub fn claim(&mut self, name: &str, value: impl Into<Value>) -> Result<(), Error> {
        let value = value.into();
        let refuse = |why: &str| Err(Error(format!("claim {}: {why}", quoted(name))));
        if JWS_CLAIMS.contains(&name) {
            return refuse("the JWS uses this name itself; choose another");
        }
        if name == "contentHash" {
            return refuse("write it as content_hash");
        }
        if name == "content_hash" && json::hex::<32>(Some(&value)).is_none() {
            return refuse("it must be a SHA-256 as 64 hex digits, with no prefix");
        }
        if let Some(number) = rounded(&value) {
            return refuse(&format!("RFC 8785 would round {number}; write it as a string"));
        }
        if self.data.get(name).is_some_and(|old| *old != value) {
            return refuse(&format!("it has two values, one being {}", json::shown(Some(&value))));
        }
        self.data.insert(name.to_owned(), value);
        Ok(())
    }

    /// Adds the members that describe the format, hashes and signs.
    ///
    /// # Errors
    /// If the key is not P-256, the id binds nothing, or a claim contradicts the format.
    pub fn mint(mut self, key: &dyn Signer) -> Result<Receipt, Error> {
        if ["", "unknown"].contains(&self.id.as_str()) {
            return Err(Error(format!("a signature cannot be bound to id {}", quoted(&self.id))));
        }
        let mode = if self.data.contains_key("content_hash") { "content" } else { "record" };
        let time = format!("{:.3}", self.time);
        self.data.entry("kind").or_insert(format!("cn.receipt.{mode}").into());
        self.data.entry("certified_at").or_insert(time.as_str().into());
        self.claim("schema_version", SCHEMA_VERSION)?;
        STAMPS.into_iter().try_for_each(|(name, value)| self.claim(name, value))?;

        let data = Value::Object(self.data);
        let hash = hex::encode(sha256(jcs::canonical(&data).as_bytes()));
        let mut claims = data.clone();
        claims["iss"] = self.issuer.into();
        claims["sub"] = self.id.as_str().into();
        claims["iat"] = self.time.as_second().into();
        let signature =
            jws::sign(&claims, self.kid.as_deref().unwrap_or(key.public_key().kid()), key)?;
        let stamped = json!({ "receipt_id": self.id, RECEIPT_HASH: hash, "timestamp": time });
        Ok(Receipt(Object::from_iter([
            ("id".into(), self.id.into()),
            ("data".into(), data),
            ("hash".into(), hash.into()),
            ("signature".into(), signature.into()),
            (STAMPED_OBJECT.into(), stamped),
            ("parent_ids".into(), self.parent_ids.into()),
        ])))
    }
}

impl Receipt {
    /// Reads a receipt.
    ///
    /// # Errors
    /// If the file is not one JSON object.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        json::object(file).map(Self).map_err(Error)
    }

    /// The receipt's file.
    pub fn to_json(&self) -> String {
        format!("{:#}\n", Value::Object(self.0.clone()))
    }

    /// The hash of `data`, which is what calendars are given.
    ///
    /// # Errors
    /// If `data` does not reproduce the hash that the receipt names.
    pub fn hash(&self) -> Result<Hash, Error> {
        super::verify::check_hash(&self.0).map(|(hash, _)| hash).map_err(|fault| Error(fault.1))
    }

    /// The bytes that an RFC 3161 authority is to stamp.
    pub fn stamped_content(&self) -> Vec<u8> {
        jcs::canonical(self.0.get(STAMPED_OBJECT).unwrap_or(&Value::Null)).into_bytes()
    }

    /// Adds the first token, or else the second.
    ///
    /// # Errors
    /// If it has both.
    pub fn add_token(&mut self, token: &Token) -> Result<(), Error> {
        let free = TOKENS.into_iter().find(|name| json::present(&self.0, name).is_none());
        let name = free.ok_or_else(|| Error("a receipt holds at most two tokens".into()))?;
        self.0.insert(name.into(), BASE64_STANDARD.encode(token.as_bytes()).into());
        Ok(())
    }

    /// Its OpenTimestamps proof, if it has one.
    ///
    /// # Errors
    /// If that is malformed.
    pub fn ots_proof(&self) -> Result<Option<OtsProof>, Error> {
        time_layers::ots_proof(&self.0).map_err(Error)
    }

    /// Makes `proof` its Bitcoin anchor.
    pub fn set_ots_proof(&mut self, proof: &OtsProof) {
        let height = proof.heights().first().copied();
        let anchor = json!({
            "status": if height.is_some() { "attested" } else { "pending" },
            "ots_proof": BASE64_STANDARD.encode(proof.as_bytes()),
            "bitcoin_block_height": height,
        });
        self.0.insert("bitcoin_anchor".into(), anchor);
    }
}

/// An integer in `value` that the canonical form writes with other digits.
fn rounded(value: &Value) -> Option<&Value> {
    match value {
        Value::Array(items) => items.iter().find_map(rounded),
        Value::Object(members) => members.values().find_map(rounded),
        Value::Number(number) if !number.is_f64() => {
            (jcs::canonical(value) != number.to_string()).then_some(value)
        }
        _ => None,
    }
}
