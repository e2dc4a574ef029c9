//! Something that is ready for any log, and what of it becomes public.

use serde::Serialize;
use tallylog_evidence::refusal::Event;
use tallylog_evidence::{Payload, admission};
use tallylog_scrapi::Statement;
use tallylog_scrapi::text::quoted;

pub enum Item {
    Signed { statement: Box<Statement>, event: Option<Event> },
    Unsigned(Unsigned),
}

pub struct Unsigned {
    pub issuer: Option<String>,
    pub subject: String,
    pub content_type: String,
    pub payload: Vec<u8>,
    pub event: Option<Event>,
}

/// What anyone who can read the log would see, besides the signature and its key's name.
#[derive(Serialize)]
pub struct Public {
    issuer: Option<String>,
    subject: Option<String>,
    content_type: Option<String>,
    payload_bytes: usize,
    /// An event's claims. Any other payload is public as it is in the file.
    claims: Option<serde_json::Value>,
}

impl Item {
    pub fn signed(statement: Box<Statement>) -> Result<Self, String> {
        Ok(Self::Signed { event: admitted(statement.payload())?, statement })
    }

    pub fn event(&self) -> Option<&Event> {
        let (Self::Signed { event, .. } | Self::Unsigned(Unsigned { event, .. })) = self;
        event.as_ref()
    }

    pub fn public(&self) -> Public {
        let (issuer, subject, content_type, payload) = match self {
            Self::Signed { statement: s, .. } => {
                (s.issuer(), s.subject(), s.content_type(), s.payload())
            }
            Self::Unsigned(Unsigned { issuer, subject, content_type, payload, .. }) => {
                (issuer.as_deref(), Some(&**subject), Some(&**content_type), &**payload)
            }
        };
        Public {
            issuer: issuer.map(str::to_owned),
            subject: subject.map(str::to_owned),
            content_type: content_type.map(str::to_owned),
            payload_bytes: payload.len(),
            claims: self.event().map(Event::to_json),
        }
    }
}

impl Public {
    pub fn lines(&self) -> [String; 2] {
        let shown = |text: &Option<String>| text.as_deref().map_or("not given".into(), quoted);
        let [issuer, subject, content_type] =
            [&self.issuer, &self.subject, &self.content_type].map(shown);
        let whole = || format!("all {} bytes of its payload, as they are", self.payload_bytes);
        [
            format!("issuer {issuer}, subject {subject}, content type {content_type}"),
            self.claims.as_ref().map_or_else(whole, ToString::to_string),
        ]
    }
}

/// Applies a log's checks before anything is sent, since an older log or another kind has none.
/// Gives the event, if the payload is one.
pub fn admitted(bytes: &[u8]) -> Result<Option<Event>, String> {
    let checked = Payload::parse(bytes).and_then(|p| admission::check(bytes, &p).map(|()| p));
    match checked.map_err(|refusal| refusal.to_string())? {
        Payload::Event(event) => Ok(Some(event)),
        _ => Ok(None),
    }
}
