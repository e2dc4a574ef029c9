//! A validated event.

use std::borrow::Cow;

use ciborium::Value;
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{Hash, Signer, Statement, cbor, media_type, sha256};

use super::{ContentHash, Encoding, EventId, InvalidEvent, Kind, Timestamp, render};

/// How far past the log's clock an event's time may be.
const MAX_AHEAD_SECONDS: u64 = 300;

/// A refusal event whose claims are valid. Unknown claims are kept.
#[derive(Debug, Clone)]
pub struct Event {
    kind: Kind,
    id: EventId,
    attempt_id: Option<EventId>,
    timestamp: Timestamp,
    /// Sorted by name.
    claims: Claims,
}

type Claims = Vec<(String, Value)>;

impl Event {
    /// Validates a JSON object with the draft's claim names.
    ///
    /// # Errors
    /// Naming the first claim at fault.
    pub fn from_json(
        claims: &serde_json::Map<String, serde_json::Value>,
    ) -> Result<Self, InvalidEvent> {
        let members =
            claims.iter().map(|(name, value)| (name.as_str().into(), render::from_json(value)));
        Self::from_members(members.collect(), Encoding::Json)
    }

    /// Its type.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Its `event-type` as written, which names a type that is [`Kind::Unknown`].
    pub fn type_name(&self) -> &str {
        self.text("event-type").unwrap_or_default()
    }

    /// Its id. An event is known by its issuer and id together.
    pub fn id(&self) -> &EventId {
        &self.id
    }

    /// For an outcome, the id of the attempt that it closes.
    pub fn attempt_id(&self) -> Option<&EventId> {
        self.attempt_id.as_ref()
    }

    /// When the issuer says it happened.
    pub fn timestamp(&self) -> Timestamp {
        self.timestamp
    }

    /// Who says so.
    pub fn issuer(&self) -> &str {
        self.text("issuer").unwrap_or_default()
    }

    /// A claim that is text, such as `risk-category`.
    pub fn text(&self, claim: &str) -> Option<&str> {
        find(&self.claims, claim)?.as_text()
    }

    /// A claim that is a hash, such as `prompt-hash`.
    pub fn hash(&self, claim: &str) -> Option<ContentHash> {
        ContentHash::read(find(&self.claims, claim)?).ok()
    }

    /// The CWT `sub` that an attempt shares with its outcome.
    pub fn subject(&self) -> String {
        self.attempt_id.as_ref().unwrap_or(&self.id).subject()
    }

    /// A digest of the decoded claims. It is the same for the same event in any encoding.
    pub fn fingerprint(&self) -> Hash {
        let mut bytes = Vec::with_capacity(512);
        for (name, value) in self.normalized(self.timestamp.earliest_micros().into()) {
            render::canonical_text(name, &mut bytes);
            render::canonical(&value, &mut bytes);
        }
        sha256(&bytes)
    }

    /// The claims for reading, sorted by name, with ids, hashes and the time each in one spelling.
    pub fn to_json(&self) -> serde_json::Value {
        let claims = self.normalized(self.timestamp.to_string().into());
        claims.map(|(name, value)| (name, render::to_json(&value))).collect()
    }

    /// The claims as the CBOR payload of a statement.
    pub fn to_cbor(&self) -> Vec<u8> {
        let members = self.claims.iter().map(|(name, value)| {
            let value = if name == "timestamp" { self.timestamp.to_cbor() } else { value.clone() };
            (name.as_str().into(), value)
        });
        cbor::encode(&Value::Map(members.collect()))
    }

    /// Signs the event as its issuer.
    ///
    /// # Errors
    /// If the signer fails.
    pub fn sign(&self, signer: &dyn Signer) -> Result<Statement, tallylog_scrapi::Error> {
        Statement::sign(signer, self.issuer(), &self.subject(), media_type::CBOR, &self.to_cbor())
    }

    /// Checks that the event is not from more than five minutes after `now`, in Unix seconds. Any
    /// earlier time is fine, since a service may upload once a day.
    ///
    /// # Errors
    /// If it is.
    pub fn check_time(&self, now: u64) -> Result<(), InvalidEvent> {
        let ahead =
            (self.timestamp.earliest_micros().unsigned_abs() / 1_000_000).saturating_sub(now);
        if ahead > MAX_AHEAD_SECONDS {
            return Err(InvalidEvent::new(
                "timestamp",
                format!("is {ahead} s in the future on the log's clock; five minutes is the limit"),
            ));
        }
        Ok(())
    }

    /// Checks that the event is `issuer`'s own.
    ///
    /// # Errors
    /// If it names another.
    pub fn check_issuer(&self, issuer: &str) -> Result<(), InvalidEvent> {
        if self.issuer() != issuer {
            let problem =
                format!("is {}, but the sender is {}", quoted(self.issuer()), quoted(issuer));
            return Err(InvalidEvent::new("issuer", problem));
        }
        Ok(())
    }

    /// The claims that the draft does not give this type of event.
    pub(crate) fn unknown_claims(&self) -> impl Iterator<Item = (&str, &Value)> {
        let is_known = |name: &str| {
            ["event-type", "event-id", "timestamp", "issuer"].contains(&name)
                || self.kind.claims().iter().any(|(claim, ..)| *claim == name)
        };
        let claims = self.claims.iter().map(|(name, value)| (name.as_str(), value));
        claims.filter(move |(name, _)| !is_known(name))
    }

    pub(crate) fn from_members(
        members: Vec<(Value, Value)>,
        encoding: Encoding,
    ) -> Result<Self, InvalidEvent> {
        let claims = members.into_iter().map(|(name, value)| Ok((name.into_text()?, value)));
        let mut claims = claims
            .collect::<Result<Claims, Value>>()
            .map_err(|_| InvalidEvent::new("?", "has a name that is not text"))?;
        claims.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        if let Some(pair) = claims.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(InvalidEvent::new(&pair[0].0, "is given twice (a duplicate key)"));
        }
        let kind = required(&claims, "event-type", kind)?;
        let id = required(&claims, "event-id", EventId::read)?;
        let timestamp = required(&claims, "timestamp", |value| Timestamp::read(value, encoding))?;
        required(&claims, "issuer", name)?;
        for (claim, shape, is_required) in kind.claims() {
            if *is_required || find(&claims, claim).is_some() {
                required(&claims, claim, |value| shape.check(value))?;
            }
        }
        let attempt_id = kind.is_outcome().then(|| required(&claims, "attempt-id", EventId::read));
        Ok(Self { kind, id, attempt_id: attempt_id.transpose()?, timestamp, claims })
    }

    fn normalized(&self, timestamp: Value) -> impl Iterator<Item = (&str, Cow<'_, Value>)> {
        self.claims.iter().map(move |(name, value)| {
            let normal = match name.as_str() {
                "event-id" => Some(self.id.to_string().into()),
                "timestamp" => Some(timestamp.clone()),
                _ => {
                    let known = self.kind.claims().iter().find(|(claim, ..)| claim == name);
                    known.and_then(|(_, shape, _)| shape.normalize(value))
                }
            };
            (name.as_str(), normal.map_or(Cow::Borrowed(value), Cow::Owned))
        })
    }
}

fn find<'a>(claims: &'a Claims, claim: &str) -> Option<&'a Value> {
    claims.binary_search_by(|(name, _)| name.as_str().cmp(claim)).ok().map(|at| &claims[at].1)
}

fn required<'a, T>(
    claims: &'a Claims,
    claim: &str,
    read: impl FnOnce(&'a Value) -> Result<T, String>,
) -> Result<T, InvalidEvent> {
    let value = find(claims, claim).ok_or_else(|| InvalidEvent::new(claim, "is missing"))?;
    read(value).map_err(|problem| InvalidEvent::new(claim, problem))
}

fn name(value: &Value) -> Result<&str, String> {
    value.as_text().filter(|text| !text.is_empty()).ok_or_else(|| "must be non-empty text".into())
}

/// A near miss is refused: as an unknown type it would register and then never be paired.
fn kind(value: &Value) -> Result<Kind, String> {
    let name = name(value)?;
    match Kind::resembling(name) {
        Some(kind) if kind.name() != name => Err(format!("must be written {}", kind.name())),
        kind => Ok(kind.unwrap_or(Kind::Unknown)),
    }
}
