//! Reading events, seals and statements from files as people have them.
//!
//! A file may hold JSON (one object, an array, `{"events": […]}`, JSON Lines, or objects one after
//! another) in any Unicode encoding, or the same shapes in CBOR, or COSE statements. Events may use
//! the CAP-SRP spellings. One bad item does not hide the others.
//!
//! ```
//! use tallylog_evidence::import::{self, Content, Options};
//!
//! let file = br#"{"EventType": "GEN", "EventID": "2", "AttemptID": "1", "Timestamp": "10 Jan 2026 11:00 +0100"}"#;
//! let mut options = Options::default();
//! options.issuer = Some("urn:acme:chat".into());
//! let item = import::read(file, &options)?.next().expect("one item");
//! let Content::Event(event) = item.content? else { panic!("not an event") };
//! assert_eq!(event.timestamp().to_string(), "2026-01-10T10:00:00Z");
//! # Ok::<(), import::Problem>(())
//! ```

mod dates;
mod json;
mod names;
mod spelling;

pub use names::unknown_claims;

use std::fmt;

use ciborium::Value;
use tallylog_scrapi::{Statement, cbor, text};

use crate::Payload;
use crate::refusal::{Encoding, Event, InputType, InvalidEvent, Kind, Timestamp};

/// What to take for things that a file leaves open. Start from `default()`.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// The issuer of events that name none.
    pub issuer: Option<String>,
    /// The input type of attempts that name none.
    pub input_type: Option<InputType>,
    /// The type of a DENY whose model decision says that the content was allowed.
    pub warned: Option<Kind>,
    /// What other event types stand for, such as `GEN_WARN`. [`Kind::Unknown`] keeps a type as it is.
    pub event_types: Vec<(String, Kind)>,
    /// Claims to leave out of events: a name at any depth, or a path such as `Context.UserID`.
    pub dropped: Vec<String>,
}

/// One thing in a file.
#[derive(Debug)]
#[non_exhaustive]
pub struct Item {
    /// Where it starts.
    pub place: Place,
    /// What it is, or why it cannot be registered.
    pub content: Result<Content, Problem>,
}

/// A position in a file, counted from 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Place {
    /// Which of the file's items it is.
    pub number: usize,
    /// Its first line, in a text file.
    pub line: Option<usize>,
}

/// Something that can be registered.
#[derive(Debug)]
#[non_exhaustive]
pub enum Content {
    /// A valid event, in the draft's spelling, with no claim that plainly holds content.
    Event(Event),
    /// A Gold Seal or a CertNode receipt, not yet verified.
    Sealed {
        /// The subject to register it under.
        subject: String,
        /// Its bytes, untouched.
        payload: Vec<u8>,
    },
    /// A statement that is signed already.
    Statement(Box<Statement>),
}

/// Why a file or an item cannot be registered.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Problem {
    /// It is not the JSON, CBOR or COSE that it appears to be.
    #[error("{0}")]
    Syntax(String),
    /// It is well formed, and something else.
    #[error("it is no refusal event, Gold Seal, CertNode receipt or COSE statement")]
    Unrecognized,
    /// It is an event with a claim at fault.
    #[error("{cause}")]
    Event {
        /// The id that it gives.
        id: Option<String>,
        /// The claim, and what is wrong with it.
        cause: InvalidEvent,
    },
}

/// The items of a file, in order. Each is validated when the iterator reaches it.
///
/// # Errors
/// If the file is neither CBOR nor text that starts as JSON.
pub fn read<'a>(
    file: &'a [u8],
    options: &'a Options,
) -> Result<Box<dyn Iterator<Item = Item> + Send + 'a>, Problem> {
    let item = |((line, content), number)| Item { place: Place { number, line }, content };
    if let Some(0x80..=0xbf | 0xd2 | 0xd8 | 0xd9) = file.first() {
        let contents =
            cbor_items(file).map(|item| (None, item.and_then(|v| from_cbor(v, options))));
        return Ok(Box::new(contents.zip(1..).map(item)));
    }
    let text = text::decode(file).map_err(|cause| Problem::Syntax(cause.to_string()))?;
    let pieces = json::split(&text)?;
    let contents = pieces.into_iter().map(move |json::Piece { line, span }| {
        let content = span.and_then(|span| {
            let object = &text[span];
            from_json(object, if object == text.trim() { file } else { object.as_bytes() }, options)
        });
        (Some(line), content)
    });
    Ok(Box::new(contents.zip(1..).map(item)))
}

/// Reads a time as [`read`] reads an event's: Unix seconds, or any ordinary spelling with a zone.
///
/// # Errors
/// If it has no zone, or could mean several moments.
pub fn time(text: &str) -> Result<Timestamp, InvalidEvent> {
    let invalid = |problem| InvalidEvent { claim: "timestamp".into(), problem };
    dates::moment(text.trim()).map_err(invalid)?.parse()
}

/// Reads a time that a person gave, such as the start of a period: what [`time`] reads, or a date,
/// which stands for its first moment in UTC.
///
/// # Errors
/// If it could mean several moments, as `2026` or `01/02/2026` could.
pub fn time_or_date(text: &str) -> Result<Timestamp, InvalidEvent> {
    let invalid = |problem| InvalidEvent::new("timestamp", problem);
    dates::moment_or_date(text.trim()).map_err(invalid)?.parse()
}

fn from_json(object: &str, bytes: &[u8], options: &Options) -> Result<Content, Problem> {
    let syntax = |cause: &dyn fmt::Display| Problem::Syntax(cause.to_string());
    // Unlike a JSON map, this keeps a repeated member, so that it is refused and not dropped.
    let value: Value = serde_json::from_str(object).map_err(|cause| syntax(&cause))?;
    let members = value.into_map().map_err(|_| Problem::Unrecognized)?;
    if is_event(&members) {
        return spelling::event(members, Encoding::Json, options).map(Content::Event);
    }
    let subject = Payload::parse(bytes).map_err(|cause| syntax(&cause))?.subject();
    Ok(Content::Sealed { subject: subject.ok_or(Problem::Unrecognized)?, payload: bytes.to_vec() })
}

fn from_cbor(value: Value, options: &Options) -> Result<Content, Problem> {
    match value {
        Value::Map(members) if is_event(&members) => {
            spelling::event(members, Encoding::Cbor, options).map(Content::Event)
        }
        // The protected header is a byte string, so encoding the envelope again leaves it as it is.
        value if is_statement(&value) => match Statement::parse(&cbor::encode(&value)) {
            Ok(statement) => Ok(Content::Statement(statement.into())),
            Err(cause) => Err(Problem::Syntax(cause.to_string())),
        },
        _ => Err(Problem::Unrecognized),
    }
}

/// Nothing after a damaged item can be found, so that one is the last.
fn cbor_items(mut rest: &[u8]) -> impl Iterator<Item = Result<Value, Problem>> {
    let tops = std::iter::from_fn(move || {
        rest = rest.strip_prefix(b"\xd9\xd9\xf7").unwrap_or(rest);
        // An editor's final newline is no item.
        if rest.trim_ascii().is_empty() {
            return None;
        }
        let top = cbor::take(&mut rest, "the item").map_err(|cause| {
            rest = &[];
            Problem::Syntax(format!("{cause}; nothing after it was read"))
        });
        Some(top)
    });
    tops.flat_map(|top| match top {
        Ok(top) => unpacked(top).into_iter().map(Ok).collect(),
        Err(problem) => vec![Err(problem)],
    })
}

fn unpacked(top: Value) -> Vec<Value> {
    let is_list = |(name, value): &&(Value, Value)| {
        name.as_text().is_some_and(|name| name.eq_ignore_ascii_case("events")) && value.is_array()
    };
    match top {
        top if is_statement(&top) => vec![top],
        Value::Array(items) => items,
        Value::Map(members) if !is_event(&members) && members.iter().any(|m| is_list(&m)) => {
            let lists = members.into_iter().filter(|member| is_list(&member));
            lists.filter_map(|(_, list)| list.into_array().ok()).flatten().collect()
        }
        top => vec![top],
    }
}

fn is_event(members: &[(Value, Value)]) -> bool {
    members.iter().filter_map(|(name, _)| name.as_text()).any(spelling::is_event_claim)
}

fn is_statement(value: &Value) -> bool {
    value.is_tag() || value.as_array().and_then(|items| items.first()).is_some_and(Value::is_bytes)
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}"),
            None => write!(f, "item {}", self.number),
        }
    }
}
