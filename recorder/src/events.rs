//! Making claims into signed events that the log will take.

use std::sync::Arc;

use serde_json::{Map, Value};
use tallylog_evidence::admission;
use tallylog_evidence::refusal::{Event, EventId, InvalidEvent, Kind};
use tallylog_scrapi::{Signer, Statement};

use crate::claims::Claims;
use crate::outbox::{MAX_STATEMENT, Opened};
use crate::{Error, Outcome, Request};

const MAX_ISSUER_BYTES: usize = 1024;

/// A name and its key.
pub(crate) struct Issuer {
    name: String,
    key: Arc<dyn Signer>,
}

impl Issuer {
    pub fn new(name: String, key: Arc<dyn Signer>) -> Result<Self, Error> {
        let is_plain = name == name.trim() && !name.contains(char::is_control);
        if !is_plain || !(1..=MAX_ISSUER_BYTES).contains(&name.len()) {
            return Err(Error::Config(format!(
                "the issuer must be 1 to {MAX_ISSUER_BYTES} bytes of printable text with no space \
                 around it, such as urn:acme:chat"
            )));
        }
        Ok(Self { name, key })
    }

    pub fn attempt(&self, request: &Request) -> Result<(Opened, Statement), Error> {
        let (id, now) = (EventId::generate(), jiff::Timestamp::now());
        let uuid = *id.as_uuid().expect("a new id is a UUID");
        let mut fixed = self.common(Kind::Attempt, &id, now);
        fixed.insert("prompt-hash".into(), request.prompt.to_string().into());
        fixed.insert("input-type".into(), request.input_type.name().into());
        Ok((Opened { id: uuid, micros: now.as_microsecond() }, self.sign(fixed, &request.claims)?))
    }

    pub fn outcome(&self, attempt: Opened, outcome: &Outcome) -> Result<Statement, Error> {
        // Section 3.7: a clock that stepped back must not put the outcome before its attempt.
        let began = jiff::Timestamp::from_microsecond(attempt.micros).unwrap_or_default();
        let now = jiff::Timestamp::now().max(began);
        let mut fixed = self.common(outcome.kind(), &EventId::generate(), now);
        fixed.insert("attempt-id".into(), attempt.id_text().into());
        self.sign(fixed, &outcome.claims)
    }

    fn common(&self, kind: Kind, id: &EventId, time: jiff::Timestamp) -> Map<String, Value> {
        let mut claims = Map::with_capacity(16);
        claims.insert("event-type".into(), kind.name().into());
        claims.insert("event-id".into(), id.to_string().into());
        claims.insert("timestamp".into(), format!("{time:.6}").into());
        claims.insert("issuer".into(), self.name.as_str().into());
        claims
    }

    fn sign(&self, mut claims: Map<String, Value>, optional: &Claims) -> Result<Statement, Error> {
        let fixed = claims.len();
        for (name, value) in optional {
            claims.entry(name).or_insert_with(|| value.clone());
        }
        let whole = admitted(&claims).ok().filter(|_| claims.len() == fixed + optional.len());
        if let Some(event) = whole {
            let statement = self.sign_event(&event)?;
            if statement.logged().len() <= MAX_STATEMENT {
                return Ok(statement);
            }
        }
        let event = without_bad_claims(claims.into_iter().take(fixed).collect(), optional);
        self.sign_event(&event.map_err(|cause| Error::Signing(cause.to_string()))?)
    }

    fn sign_event(&self, event: &Event) -> Result<Statement, Error> {
        event.sign(&*self.key).map_err(|cause| Error::Signing(cause.to_string()))
    }
}

fn admitted(claims: &Map<String, Value>) -> Result<Event, InvalidEvent> {
    let event = Event::from_json(claims)?;
    admission::check_event(&event).map(|()| event)
}

fn without_bad_claims(
    mut claims: Map<String, Value>,
    optional: &Claims,
) -> Result<Event, InvalidEvent> {
    const MAX_NAMED: usize = 64;
    let mut omitted = Vec::new();
    for (name, value) in optional {
        let mut with = claims.clone();
        let is_new = with.insert(name.clone(), value.clone()).is_none();
        let problem = match admitted(&with) {
            _ if !is_new => "the recorder sets it".into(),
            Err(cause) => cause.to_string(),
            Ok(event) if event.to_cbor().len() > MAX_STATEMENT / 2 => "it is too large".into(),
            Ok(_) => {
                claims = with;
                continue;
            }
        };
        let name = String::from_iter(name.chars().take(MAX_NAMED));
        tracing::warn!(claim = name, problem, "a claim is left out of an event");
        omitted.push(name);
    }
    omitted.truncate(MAX_NAMED);
    claims.insert("omitted-claims".into(), omitted.into());
    admitted(&claims)
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use tallylog_evidence::Payload;
    use tallylog_scrapi::{Algorithm, SigningKey};

    use super::*;
    use crate::Hasher;

    fn claims_of(statement: &Statement) -> Value {
        let Ok(Payload::Event(event)) = Payload::parse(statement.payload()) else { panic!() };
        event.to_json()
    }

    #[test]
    fn a_claim_that_the_log_would_refuse_is_left_out_and_named() {
        let key = Arc::new(SigningKey::generate(Algorithm::EdDsa).unwrap());
        let issuer = Issuer::new("urn:a".into(), key).unwrap();
        let request = Request::new(&Hasher::default().hash(b"p"))
            .model_id(&"é".repeat(2000))
            .claim("prompt", "my secret")
            .claim("issuer", "urn:b")
            .claim("long", vec!["x"; MAX_STATEMENT]);
        let (mut opened, statement) = issuer.attempt(&request).unwrap();
        let attempt = claims_of(&statement);
        assert_eq!(attempt["omitted-claims"], json!(["prompt", "issuer", "long"]));
        assert_eq!(attempt["issuer"], "urn:a");
        assert_eq!(attempt["model-id"], "é".repeat(1024));

        opened.micros = 4_000_000_000_000_001;
        let deny = Outcome::deny().risk_score(87.0).risk_category("OTHER");
        let deny = claims_of(&issuer.outcome(opened, &deny).unwrap());
        assert_eq!(deny["omitted-claims"], json!(["risk-score"]));
        assert_eq!(deny["risk-category"], "OTHER");
        assert_eq!(deny["attempt-id"], attempt["event-id"]);
        assert_eq!(deny["timestamp"], "2096-10-02T07:06:40.000001Z");
    }
}
