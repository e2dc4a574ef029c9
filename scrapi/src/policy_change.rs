//! The payload of a policy statement.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};

use crate::error::malformed;
use crate::text::{printable, quoted};
use crate::{Error, Hash, Jwk, LogKeys, Notice, Role, Signer, Statement, media_type};

const VERSION: u32 = 1;
const SUBJECT: &str = "policy";
/// A statement with an unknown kid is tried against each of its issuer's keys.
const MAX_KEYS: usize = 64;

/// A change to a log's policy, or its first policy. Start from `default()`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PolicyChange {
    /// The log's keys from now on. After the first policy, this comes with no other change.
    pub log: Option<LogKeys>,
    /// Issuers to add or replace, or with `None` to remove.
    pub issuers: BTreeMap<String, Option<Issuer>>,
    /// Auditors' token hashes to set, or with `None` to remove.
    pub auditors: BTreeMap<String, Option<Hash>>,
    /// Auditors to set who may read only some issuers. `auditors` removes them too.
    pub scoped_auditors: BTreeMap<String, ScopedAuditor>,
    /// Sets the log's clock back. This comes with no other change.
    pub clock_reset: Option<ClockReset>,
    /// Announces that the log forgets something, or when it may. This comes with no other change.
    pub notice: Option<Notice>,
}

/// The operator's word that the log's clock was ahead, and is set back. Both times are Unix seconds.
///
/// The times of heads rise from one reset to the next. The reset is the only new entry under its
/// head, and an entry before it was registered no later than that head, whatever its own head says.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ClockReset {
    /// Where the clock stood. No head since the reset before has a later time.
    pub from: u64,
    /// Where it goes on from. No head until the next reset has an earlier time.
    pub to: u64,
}

impl ClockReset {
    /// A reset with these fields.
    pub fn new(from: u64, to: u64) -> Self {
        Self { from, to }
    }
}

/// An auditor whose token reads only what is some issuers'. Start from `default()`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ScopedAuditor {
    /// The hash of its token.
    #[serde(with = "hex")]
    pub token: Hash,
    /// Those issuers.
    pub issuers: Vec<String>,
}

/// How an issuer proves who it is. Start from `default()`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Issuer {
    /// Keys that sign its statements, Gold Seals and CertNode receipts.
    pub keys: Vec<Jwk>,
    /// Hashes of the bearer tokens with which it posts bare payloads.
    pub tokens: Vec<Hash>,
    /// DER root certificates under which it signs.
    pub x509_roots: Vec<Vec<u8>>,
}

impl PolicyChange {
    /// The most bytes in the name of an issuer or an auditor.
    pub const MAX_NAME_BYTES: usize = 1024;

    /// Signs this as the first policy of the log named `origin`.
    ///
    /// # Errors
    /// If the signer fails.
    pub fn sign_first(self, origin: &str, operator: &dyn Signer) -> Result<Statement, Error> {
        self.sign(origin, 0, None, operator)
    }

    /// Signs this as the change that follows the policy statement `newest`, for a caller that has
    /// not read the ones before it.
    ///
    /// # Errors
    /// If `newest` is no policy statement, the change is not valid by itself, or the signer fails.
    pub fn sign_after(self, newest: &Statement, operator: &dyn Signer) -> Result<Statement, Error> {
        let (origin, sequence) = (newest.required_claims()?.0, Link::read(newest)?.sequence);
        let signed =
            self.sign(origin, sequence.saturating_add(1), Some(*newest.digest()), operator)?;
        Self::read(&signed).map(|_| signed)
    }

    /// The digest of the policy statement before `statement`; `None` for the first. Nothing is
    /// verified: this is for finding the statements to give to [`Policy::apply`](crate::Policy::apply).
    ///
    /// # Errors
    /// If it is not a policy statement.
    pub fn previous(statement: &Statement) -> Result<Option<Hash>, Error> {
        Ok(Link::read(statement)?.previous.map(|digest| digest.0))
    }

    /// The notice that `statement` holds, if any. Nothing is verified.
    ///
    /// # Errors
    /// If it is not a policy statement.
    pub fn notice_in(statement: &Statement) -> Result<Option<Notice>, Error> {
        Link::read(statement).and_then(|_| Ok(Self::read(statement)?.notice))
    }

    pub(crate) fn sign(
        self,
        origin: &str,
        sequence: u64,
        previous: Option<Hash>,
        operator: &dyn Signer,
    ) -> Result<Statement, Error> {
        let document = Document {
            version: VERSION,
            sequence,
            previous: previous.map(Digest),
            log: self.log,
            clock_reset: self.clock_reset,
            notice: self.notice,
            scoped_auditors: self.scoped_auditors,
            issuers: self.issuers.into_iter().map(|(name, i)| (name, i.map(Into::into))).collect(),
            auditors: self.auditors.into_iter().map(|(name, t)| (name, t.map(Digest))).collect(),
        };
        let payload = serde_json::to_vec(&document).map_err(unreadable)?;
        Statement::sign(operator, origin, SUBJECT, media_type::POLICY, &payload)
    }

    pub(crate) fn read(statement: &Statement) -> Result<Self, Error> {
        let document: Document = serde_json::from_slice(statement.payload()).map_err(unreadable)?;
        let others =
            document.issuers.len() + document.auditors.len() + document.scoped_auditors.len();
        if document.sequence > 0 && document.log.is_some() && others > 0 {
            return Err(malformed!("a policy change to the log's keys may change nothing else"));
        }
        if let Some(ClockReset { from, to }) = document.clock_reset
            && (to >= from || document.log.is_some() || others > 0)
        {
            return Err(malformed!(
                "a clock reset must set the clock back, and change nothing else"
            ));
        }
        let has_more = others > 0 || document.log.is_some() || document.clock_reset.is_some();
        if document.notice.is_some() && has_more {
            return Err(malformed!("a notice may change nothing else"));
        }
        let scoped = document
            .scoped_auditors
            .iter()
            .flat_map(|(name, one)| one.issuers.iter().chain([name]));
        for name in document.issuers.keys().chain(document.auditors.keys()).chain(scoped) {
            if name.is_empty()
                || name.len() > PolicyChange::MAX_NAME_BYTES
                || name.trim() != name
                || printable(name) != *name
            {
                return Err(malformed!(
                    "the name {} must be 1 to {} bytes of printable text, with no space around it",
                    quoted(name),
                    PolicyChange::MAX_NAME_BYTES
                ));
            }
        }
        let issuers = document
            .issuers
            .into_iter()
            .map(|(name, issuer)| Ok((name, issuer.map(Issuer::try_from).transpose()?)));
        Ok(Self {
            log: document.log,
            clock_reset: document.clock_reset,
            notice: document.notice,
            scoped_auditors: document.scoped_auditors,
            issuers: issuers.collect::<Result<_, Error>>()?,
            auditors: document
                .auditors
                .into_iter()
                .map(|(name, t)| (name, t.map(|t| t.0)))
                .collect(),
        })
    }
}

/// A policy statement's place in the chain, read without the cost of its keys.
#[derive(Deserialize)]
pub(crate) struct Link {
    version: u32,
    pub sequence: u64,
    previous: Option<Digest>,
}

impl Link {
    pub fn read(statement: &Statement) -> Result<Self, Error> {
        if !statement.is_policy() || statement.required_claims()?.1 != SUBJECT {
            let content_type = media_type::POLICY;
            return Err(malformed!(
                "a policy statement has content type {content_type} and sub {SUBJECT}"
            ));
        }
        let link: Self = serde_json::from_slice(statement.payload()).map_err(unreadable)?;
        if link.version != VERSION {
            return Err(Error::Unsupported(format!(
                "the policy has version {}, and this release reads only {VERSION}",
                link.version
            )));
        }
        Ok(link)
    }

    pub fn follows(&self, sequence: u64, previous: Option<&Hash>) -> bool {
        self.sequence == sequence && self.previous.as_ref().map(|digest| &digest.0) == previous
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    version: u32,
    sequence: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    previous: Option<Digest>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    log: Option<LogKeys>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    issuers: BTreeMap<String, Option<IssuerDocument>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    auditors: BTreeMap<String, Option<Digest>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    scoped_auditors: BTreeMap<String, ScopedAuditor>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    clock_reset: Option<ClockReset>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    notice: Option<Notice>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct IssuerDocument {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    keys: Vec<Jwk>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    tokens: Vec<Digest>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    x509_roots: Vec<String>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Digest(#[serde(with = "hex")] pub Hash);

impl Issuer {
    /// Reads one value of a policy's `issuers`.
    pub(crate) fn read(terms: &str) -> Result<Option<Self>, Error> {
        let document: Option<IssuerDocument> = serde_json::from_str(terms).map_err(unreadable)?;
        document.map(Self::try_from).transpose()
    }
}

impl From<Issuer> for IssuerDocument {
    fn from(issuer: Issuer) -> Self {
        Self {
            keys: issuer.keys,
            tokens: issuer.tokens.into_iter().map(Digest).collect(),
            x509_roots: issuer.x509_roots.iter().map(|der| BASE64_STANDARD.encode(der)).collect(),
        }
    }
}

impl TryFrom<IssuerDocument> for Issuer {
    type Error = Error;

    fn try_from(issuer: IssuerDocument) -> Result<Self, Error> {
        if issuer.keys.len() > MAX_KEYS {
            return Err(malformed!(
                "an issuer may have {MAX_KEYS} keys at once; retire some first"
            ));
        }
        let roots: Result<_, _> =
            issuer.x509_roots.iter().map(|r| BASE64_STANDARD.decode(r)).collect();
        Ok(Self {
            keys: issuer.keys,
            tokens: issuer.tokens.into_iter().map(|digest| digest.0).collect(),
            x509_roots: roots
                .map_err(|_| malformed!("an X.509 root in the policy is not base64"))?,
        })
    }
}

fn unreadable(cause: serde_json::Error) -> Error {
    malformed!("the policy is not valid: {}", quoted(&cause.to_string()))
}

pub(crate) fn check_operator(
    statement: &Statement,
    origin: &str,
    keys: &LogKeys,
) -> Result<(), Error> {
    if statement.issuer() == Some(origin) && statement.is_signed_by(keys.active(Role::Operator)) {
        return Ok(());
    }
    Err(Error::Untrusted(format!(
        "the policy statement is not signed by the operator key of log {}",
        quoted(origin)
    )))
}
