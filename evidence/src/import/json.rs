//! Finding the objects in a JSON text, each with its line.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::Deserialize;
use serde_json::value::RawValue;
use tallylog_scrapi::text::printable;

use super::{Problem, spelling};

/// Each may cost a pass over the rest of the file.
const MAX_SYNTAX_ERRORS: usize = 100;

pub struct Piece {
    pub line: usize,
    pub span: Result<Range<usize>, Problem>,
}

pub fn split(text: &str) -> Result<Vec<Piece>, Problem> {
    let mut lines = Lines { text, counted: 0, line: 1 };
    let (mut pieces, mut errors) = (Vec::new(), 0);
    let mut rest = text.trim_start_matches(is_separator);
    if !rest.is_empty() && !rest.starts_with(['{', '[']) && next_object(rest).is_none() {
        return Err(Problem::Unrecognized);
    }
    while !rest.is_empty() {
        match <&RawValue>::deserialize(&mut serde_json::Deserializer::from_str(rest)) {
            Ok(top) => {
                for object in unpacked(top.get()) {
                    let start = offset(text, object);
                    pieces.push(Piece {
                        line: lines.at(start),
                        span: Ok(start..start + object.len()),
                    });
                }
                rest = &rest[top.get().len()..];
            }
            Err(cause) => {
                errors += 1;
                let line = lines.at(offset(text, rest));
                let next = next_object(rest).filter(|_| errors < MAX_SYNTAX_ERRORS);
                pieces.push(Piece { line, span: Err(syntax(&cause, line, next.is_none())) });
                rest = next.unwrap_or_default();
            }
        }
        rest = rest.trim_start_matches(is_separator);
    }
    Ok(pieces)
}

/// Besides white space: a comma, the byte-order mark of a file that was appended to another, RFC
/// 7464's record separator and DOS's end of file.
fn is_separator(c: char) -> bool {
    c.is_whitespace() || matches!(c, ',' | '\u{feff}' | '\u{1e}' | '\u{1a}')
}

/// Where to go on after damage: the next object that starts a line.
fn next_object(text: &str) -> Option<&str> {
    let mut starts = text.match_indices(['\n', '\r']).map(|(at, _)| &text[at + 1..]);
    starts.find(|line| line.starts_with('{'))
}

/// The items of an array or of `{"events": […]}`; anything else is one item.
fn unpacked(top: &str) -> Vec<&str> {
    #[derive(Deserialize)]
    struct Export<'a> {
        #[serde(borrow, alias = "Events")]
        events: Vec<&'a RawValue>,
    }
    let export = || {
        let Export { events } = serde_json::from_str(top).ok()?;
        let members: BTreeMap<String, &RawValue> = serde_json::from_str(top).ok()?;
        // A Gold Seal has a member of that name too, and so may an event.
        let schema = members.get("schema").and_then(|raw| serde_json::from_str(raw.get()).ok());
        let is_seal = schema.is_some_and(|name: String| {
            name.starts_with("goldseal@") || name.starts_with("korgcert@")
        });
        (!is_seal && !members.keys().any(|name| spelling::is_event_claim(name))).then_some(events)
    };
    let items = if top.starts_with('[') { serde_json::from_str(top).ok() } else { export() };
    items.map_or_else(|| vec![top], |items| items.into_iter().map(RawValue::get).collect())
}

fn syntax(cause: &serde_json::Error, first_line: usize, is_last: bool) -> Problem {
    let message = cause.to_string();
    let what = message.rsplit_once(" at line ").map_or(message.as_str(), |(what, _)| what);
    let (line, column) = (first_line + cause.line().saturating_sub(1), cause.column());
    let lost =
        if is_last { "the rest of the file" } else { "up to the next line that starts with {" };
    Problem::Syntax(format!(
        "not valid JSON: {} at line {line}, column {column}; skipped from here: {lost}",
        printable(what)
    ))
}

fn offset(whole: &str, part: &str) -> usize {
    part.as_ptr().addr() - whole.as_ptr().addr()
}

/// Line numbers for offsets that only grow. A line ends with LF, CRLF or CR.
struct Lines<'a> {
    text: &'a str,
    counted: usize,
    line: usize,
}

impl Lines<'_> {
    fn at(&mut self, offset: usize) -> usize {
        let passed = &self.text[self.counted..offset];
        self.line += passed.matches(['\n', '\r']).count() - passed.matches("\r\n").count();
        self.counted = offset;
        self.line
    }
}
