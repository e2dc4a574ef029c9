//! Making events.

use serde_json::{Map, Value};

use super::{ContentHash, Event, EventId, InputType, InvalidEvent, Kind, Timestamp};

/// An event in the making. It starts with a new id and the current time.
#[derive(Debug, Clone)]
#[must_use]
pub struct EventBuilder(Map<String, Value>);

impl Event {
    /// Starts the record of a request. Make it before any safety check looks at the request.
    pub fn attempt(issuer: &str, prompt: &ContentHash, input: InputType) -> EventBuilder {
        EventBuilder::new(Kind::Attempt, issuer, Timestamp::now())
            .claim("prompt-hash", prompt.to_string())
            .claim("input-type", input.name())
    }

    /// Starts the record that this attempt was refused.
    pub fn deny(&self) -> EventBuilder {
        self.outcome(Kind::Deny)
    }

    /// Starts the record that this attempt was answered.
    pub fn generate(&self) -> EventBuilder {
        self.outcome(Kind::Generate)
    }

    /// Starts the record that this attempt failed.
    pub fn error(&self) -> EventBuilder {
        self.outcome(Kind::Error)
    }

    fn outcome(&self, kind: Kind) -> EventBuilder {
        // A clock that stepped back must not put the outcome before its attempt.
        let now = Some(Timestamp::now()).filter(|now| !now.is_before(self.timestamp()));
        EventBuilder::new(kind, self.issuer(), now.unwrap_or(self.timestamp()))
            .claim("attempt-id", self.id().to_string())
    }
}

impl EventBuilder {
    /// Sets a claim: one of the draft's, such as `risk-category` or `timestamp`, or your own.
    pub fn claim(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.0.insert(name.to_owned(), value.into());
        self
    }

    /// Validates the claims.
    ///
    /// # Errors
    /// Naming the first claim at fault.
    pub fn build(self) -> Result<Event, InvalidEvent> {
        Event::from_json(&self.0)
    }

    fn new(kind: Kind, issuer: &str, time: Timestamp) -> Self {
        Self(Map::new())
            .claim("event-type", kind.name())
            .claim("event-id", EventId::generate().to_string())
            .claim("timestamp", time.to_string())
            .claim("issuer", issuer)
    }
}
