//! Telling what a payload is.
//!
//! The payload alone decides, never its content type, so that the server and every auditor agree.
//! These rules are part of the log's format: auditors apply them to entries of any age.

use ciborium::Value;
use tallylog_scrapi::text::{self, quoted};
use tallylog_scrapi::{Authorized, cbor};

use crate::refusal::{Encoding, Event, InvalidEvent, Kind};
use crate::{Outcome, Status, Verdict, certnode, goldseal, json};

/// What a statement's payload says it is.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Payload {
    /// A valid refusal event.
    Event(Event),
    /// A Gold Seal.
    GoldSeal {
        /// The hash of its last event, if it names one.
        tip: String,
    },
    /// A CertNode receipt.
    CertNodeReceipt {
        /// Its id, if it names one.
        id: String,
    },
    /// Anything else. It can be logged, and the audit only counts it.
    Other,
}

/// A payload that says it is an event, a seal or a receipt, and is not a valid one.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidPayload {
    /// A refusal event is not valid.
    #[error("invalid refusal event: {0}")]
    Event(#[from] InvalidEvent),
    /// A step of a seal's or a receipt's verification did not pass.
    #[error("invalid {kind}: {step}: {detail}")]
    Step {
        /// The kind of payload.
        kind: &'static str,
        /// The name of the check.
        step: String,
        /// What it found.
        detail: String,
    },
    /// The payload is not the JSON or CBOR that it appears to be.
    #[error("{0}")]
    Syntax(String),
}

/// A payload that cannot be decoded and holds one of these is refused, and not logged as opaque
/// bytes that no audit would look at.
const MARKS: [&str; 4] = ["\"event-type\"", "\"goldseal@", "\"korgcert@", "\"cn.receipt."];

impl Payload {
    /// Tells the kind of a payload. An event is validated; a seal or a receipt is not verified.
    ///
    /// # Errors
    /// If it says that it is a refusal event and is not a valid one, or is damaged past telling.
    pub fn parse(bytes: &[u8]) -> Result<Self, InvalidPayload> {
        match decode(bytes) {
            Ok(Some((members, encoding))) => Self::tell(members, encoding),
            Err((error, true)) => Err(error),
            Ok(None) | Err((_, false)) => Ok(Self::Other),
        }
    }

    /// As [`Payload::parse`], for a payload that must be an event, a seal or a receipt.
    ///
    /// # Errors
    /// Also if it is none of them.
    pub fn parse_bare(bytes: &[u8]) -> Result<Self, InvalidPayload> {
        let expected = "expected one JSON object or CBOR map: a refusal event, a Gold Seal or a CertNode receipt";
        let Some((members, encoding)) = decode(bytes).map_err(|(error, _)| error)? else {
            return Err(InvalidPayload::Syntax(expected.into()));
        };
        match Self::tell(members, encoding)? {
            Self::Other => Err(InvalidPayload::Syntax(format!(
                "{expected}. An event needs the claims event-type, event-id, timestamp and issuer; \
                 `tallylog register` maps other spellings"
            ))),
            payload => Ok(payload),
        }
    }

    /// Checks the payload of an authorized statement as registration and the audit both do: an
    /// event must be its issuer's, and a seal or a receipt must verify under its issuer's keys.
    ///
    /// # Errors
    /// Naming the claim or the step that fails.
    pub fn check(authorized: &Authorized<'_>) -> Result<Self, InvalidPayload> {
        let bytes = authorized.statement().payload();
        let payload = Self::parse(bytes)?;
        payload.check_for(bytes, authorized.name(), authorized.issuer())?;
        Ok(payload)
    }

    /// The checks of [`Payload::check`] on a payload that was parsed from `bytes`.
    ///
    /// # Errors
    /// Naming the claim or the step that fails.
    pub fn check_for(
        &self,
        bytes: &[u8],
        name: &str,
        issuer: &tallylog_scrapi::Issuer,
    ) -> Result<(), InvalidPayload> {
        match self {
            Self::Event(event) => Ok(event.check_issuer(name)?),
            Self::GoldSeal { .. } => {
                require("Gold Seal", &goldseal::verify_registered(bytes, Some(issuer)))
            }
            Self::CertNodeReceipt { .. } => {
                require("CertNode receipt", &certnode::verify_registered(bytes, Some(issuer)))
            }
            Self::Other => Ok(()),
        }
    }

    /// The CWT `sub` under which Tallylog signs this payload.
    pub fn subject(&self) -> Option<String> {
        match self {
            Self::Event(event) => Some(event.subject()),
            Self::GoldSeal { tip } => Some(format!("goldseal:{}", tip.to_ascii_lowercase())),
            Self::CertNodeReceipt { id } => Some(format!("certnode:{id}")),
            Self::Other => None,
        }
    }

    /// The media type of a payload that [`Payload::parse_bare`] accepts.
    pub fn media_type(bytes: &[u8]) -> &'static str {
        use tallylog_scrapi::media_type::{CBOR, JSON};
        if cbor_map(bytes).is_some() { CBOR } else { JSON }
    }

    fn tell(members: Members, encoding: Encoding) -> Result<Self, InvalidPayload> {
        let has = |name| named(&members, name).next().is_some();
        let texts = |name| named(&members, name).filter_map(Value::as_text);
        let first = |name| texts(name).next().unwrap_or_default().to_owned();
        let is_event = texts("event-type").any(|name| Kind::resembling(name).is_some())
            || has("event-type") && ["event-id", "attempt-id", "prompt-hash"].into_iter().any(has);
        let is_seal =
            texts("schema").any(|s| s.starts_with("goldseal@") || s.starts_with("korgcert@"));
        let has_jws = || texts("signature").any(|compact| compact.split('.').count() == 3);
        let is_receipt = named(&members, "data").filter_map(Value::as_map).any(|data| {
            let mut versions = named(data, "schema_version").filter_map(Value::as_text);
            versions.any(|version| version.starts_with("cn.receipt."))
                || has("id") && has("hash") && (has_jws() || has("certnode_timestamp"))
        });
        match (is_event, is_seal, is_receipt) {
            (false, false, false) => Ok(Self::Other),
            (true, false, false) => Ok(Self::Event(Event::from_members(members, encoding)?)),
            (false, true, false) => Ok(Self::GoldSeal { tip: first("tip") }),
            (false, false, true) => Ok(Self::CertNodeReceipt { id: first("id") }),
            _ => Err(InvalidPayload::Syntax(
                "the payload says that it is more than one of: refusal event, Gold Seal, CertNode receipt".into(),
            )),
        }
    }
}

type Members = Vec<(Value, Value)>;

/// The members of a top-level map or object. An error says whether the payload holds a mark.
fn decode(bytes: &[u8]) -> Result<Option<(Members, Encoding)>, (InvalidPayload, bool)> {
    if let Some(map) = cbor_map(bytes) {
        return match cbor::decode(map, "the payload") {
            Ok(value) => Ok(value.into_map().ok().map(|members| (members, Encoding::Cbor))),
            Err(cause) => {
                let marked = map.windows(11).any(|window| window == b"\x6aevent-type");
                Err((InvalidPayload::Syntax(cause.to_string()), marked))
            }
        };
    }
    let is_object = |text: &str| text.trim_start().starts_with('{');
    let not_json = |text: &str, cause: String| {
        let marked = is_object(text) && MARKS.iter().any(|mark| text.contains(mark));
        (
            InvalidPayload::Syntax(format!("the payload is not valid JSON: {}", quoted(&cause))),
            marked,
        )
    };
    let text = text::decode(bytes)
        .map_err(|cause| not_json(&String::from_utf8_lossy(bytes), cause.to_string()))?;
    if !is_object(&text) {
        return Ok(None);
    }
    json::check_count(&text).map_err(|cause| not_json(&text, cause))?;
    let value: Value =
        serde_json::from_str(&text).map_err(|cause| not_json(&text, cause.to_string()))?;
    Ok(value.into_map().ok().map(|members| (members, Encoding::Json)))
}

/// The payload without any self-description tag, if it starts a CBOR map.
fn cbor_map(bytes: &[u8]) -> Option<&[u8]> {
    let bytes = bytes.strip_prefix(b"\xd9\xd9\xf7").unwrap_or(bytes);
    matches!(bytes.first(), Some(0xa0..=0xbf)).then_some(bytes)
}

/// Every value with that name, so that a repeated member cannot hide one.
fn named<'a>(members: &'a Members, name: &'a str) -> impl Iterator<Item = &'a Value> {
    members.iter().filter(move |(key, _)| key.as_text() == Some(name)).map(|(_, value)| value)
}

fn require(kind: &'static str, verdict: &Verdict) -> Result<(), InvalidPayload> {
    if verdict.outcome() == Outcome::Valid {
        return Ok(());
    }
    let first = |status| verdict.checks().iter().find(|check| check.status == status);
    let (step, detail) = match first(Status::Failed).or(first(Status::NotChecked)) {
        Some(check) => (check.name.clone(), text::printable(&check.detail).into_owned()),
        None => ("verdict".into(), "nothing shows that it is authentic".into()),
    };
    Err(InvalidPayload::Step { kind, step, detail })
}
