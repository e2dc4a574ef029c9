//! The names of events.

use std::fmt;

use ciborium::Value;
use uuid::Uuid;

const MAX_BYTES: usize = 256;
const SUBJECT_PREFIX: &str = "urn:uuid:";
const UUID_TAG: u64 = 37;

/// An event's id. Sixteen bytes and hyphenated text in any letter case are the same UUID; any
/// other text is compared exactly.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct EventId(Form);

#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Form {
    Uuid(Uuid),
    Text(Box<str>),
}

impl EventId {
    /// A new UUIDv7.
    pub fn generate() -> Self {
        Self(Form::Uuid(Uuid::now_v7()))
    }

    /// The sixteen bytes, if it is a UUID.
    pub fn as_uuid(&self) -> Option<&[u8; 16]> {
        match &self.0 {
            Form::Uuid(uuid) => Some(uuid.as_bytes()),
            Form::Text(_) => None,
        }
    }

    /// The CWT `sub` of the attempt with this id and of its outcome, wherever Tallylog signs.
    pub fn subject(&self) -> String {
        format!("{SUBJECT_PREFIX}{self}")
    }

    /// The id that has this [subject](EventId::subject). Any other text stands for itself.
    pub fn of_subject(subject: &str) -> Self {
        if Self::is_subject(subject) { &subject[SUBJECT_PREFIX.len()..] } else { subject }.into()
    }

    pub(crate) fn is_subject(text: &str) -> bool {
        let prefix = text.get(..SUBJECT_PREFIX.len());
        prefix.is_some_and(|prefix| prefix.eq_ignore_ascii_case(SUBJECT_PREFIX))
    }

    pub(super) fn from_uuid(uuid: Uuid) -> Self {
        Self(Form::Uuid(uuid))
    }

    pub(super) fn fits(text: &str) -> bool {
        (1..=MAX_BYTES).contains(&text.len())
    }

    pub(super) fn read(value: &Value) -> Result<Self, String> {
        let id = match value {
            Value::Tag(UUID_TAG, bytes) if bytes.is_bytes() => return Self::read(bytes),
            Value::Bytes(bytes) => Uuid::from_slice(bytes).ok().map(Self::from_uuid),
            Value::Text(text) if Self::fits(text) => Some(text.as_str().into()),
            _ => None,
        };
        id.ok_or_else(|| format!("must be a UUID as 16 bytes, or text of 1 to {MAX_BYTES} bytes"))
    }
}

impl From<&str> for EventId {
    fn from(text: &str) -> Self {
        match Uuid::try_parse(text) {
            Ok(uuid) if text.len() == uuid::fmt::Hyphenated::LENGTH => Self(Form::Uuid(uuid)),
            _ => Self(Form::Text(text.into())),
        }
    }
}

impl fmt::Display for EventId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Form::Uuid(uuid) => uuid.hyphenated().fmt(f),
            Form::Text(text) => f.write_str(text),
        }
    }
}
