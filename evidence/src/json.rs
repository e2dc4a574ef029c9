//! Reading JSON that is about to be hashed: one meaning only, and within bounds.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};
use tallylog_scrapi::text::{self, printable, quoted};

pub(crate) type Object = Map<String, Value>;

const MAX_BYTES: usize = 32 << 20;
/// A value takes far more room in memory than in the file, so bytes alone are no bound.
const MAX_VALUES: usize = 1_000_000;

/// Reads a file that holds one value.
pub(crate) fn value(file: &[u8]) -> Result<Value, String> {
    one(&decode(file)?, &Cell::new(0), 0)
}

/// Reads a file that holds one object.
pub(crate) fn object(file: &[u8]) -> Result<Object, String> {
    match value(file)? {
        Value::Object(members) => Ok(members),
        _ => Err("expected one JSON object".into()),
    }
}

/// Reads an array, JSON Lines, or one object on several lines.
pub(crate) fn list(file: &[u8]) -> Result<Vec<Value>, String> {
    let text = decode(file)?;
    let count = Cell::new(0);
    let lines =
        text.lines().enumerate().flat_map(|(n, line)| line.split('\r').map(move |l| (n, l)));
    let mut lines = lines.filter(|(_, line)| !line.trim().is_empty()).peekable();
    match lines.peek().map(|(_, line)| line.trim()) {
        Some(first) if first.starts_with('[') || first == "{" => match one(&text, &count, 0)? {
            Value::Array(items) => Ok(items),
            item => Ok(vec![item]),
        },
        _ => lines.map(|(before, line)| one(line, &count, before)).collect(),
    }
}

/// Refuses text with too many values, before a reader that does not count them builds them all.
pub(crate) fn check_count(text: &str) -> Result<(), String> {
    if text.len() <= MAX_VALUES {
        return Ok(());
    }
    let (mut count, mut bytes, mut previous) = (1, text.bytes(), 0);
    while let Some(byte) = bytes.find(|byte| !byte.is_ascii_whitespace()) {
        let is_first = matches!(previous, b'[' | b'{') && !matches!(byte, b']' | b'}');
        count += usize::from(is_first || byte == b',');
        if byte == b'"' {
            while bytes.find(|byte| matches!(byte, b'"' | b'\\')) == Some(b'\\') {
                bytes.next();
            }
        }
        previous = byte;
    }
    if count > MAX_VALUES { Err(too_many()) } else { Ok(()) }
}

fn too_many() -> String {
    format!("more than the limit of {MAX_VALUES} values")
}

/// The member, unless it is absent or null.
pub(crate) fn present<'a>(object: &'a Object, name: &str) -> Option<&'a Value> {
    object.get(name).filter(|value| !value.is_null())
}

/// The member, if it is a string.
pub(crate) fn text<'a>(object: &'a Object, name: &str) -> Option<&'a str> {
    object.get(name)?.as_str()
}

/// The bytes of a hex string in either case.
pub(crate) fn hex<const N: usize>(value: Option<&Value>) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    hex::decode_to_slice(value?.as_str()?, &mut bytes).ok().map(|()| bytes)
}

/// An untrusted member, for a message.
pub(crate) fn shown(value: Option<&Value>) -> String {
    match value {
        None => "absent".into(),
        Some(Value::String(text)) => quoted(text),
        Some(nested @ (Value::Array(_) | Value::Object(_))) => quoted(&nested.to_string()),
        Some(scalar) => scalar.to_string(),
    }
}

fn decode(file: &[u8]) -> Result<std::borrow::Cow<'_, str>, String> {
    if file.len() > MAX_BYTES {
        return Err(format!("the JSON is larger than the limit of {} MiB", MAX_BYTES >> 20));
    }
    text::decode(file).map_err(|cause| cause.to_string())
}

fn one(text: &str, count: &Cell<usize>, lines_before: usize) -> Result<Value, String> {
    let mut reader = serde_json::Deserializer::from_str(text);
    let value = Strict(count).deserialize(&mut reader);
    value.and_then(|value| reader.end().map(|()| value)).map_err(|error| {
        let message = error.to_string();
        let cause = match message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause) {
            cause if error.is_data() => cause,
            cause if cause.contains("hex escape") => "a string has a lone surrogate",
            "recursion limit exceeded" => "it nests deeper than the limit of 127 levels",
            cause => cause,
        };
        let (line, column) = (lines_before + error.line(), error.column());
        format!("bad JSON at line {line}, column {column}: {}", printable(cause))
    })
}

/// Builds a value, refusing duplicate keys, and counts what it builds.
#[derive(Clone, Copy)]
struct Strict<'a>(&'a Cell<usize>);

impl<'de> DeserializeSeed<'de> for Strict<'_> {
    type Value = Value;

    fn deserialize<D: de::Deserializer<'de>>(self, reader: D) -> Result<Value, D::Error> {
        if self.0.replace(self.0.get() + 1) == MAX_VALUES {
            return Err(de::Error::custom(too_many()));
        }
        reader.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Strict<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_str<E>(self, value: &str) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut source: A) -> Result<Value, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = source.next_element_seed(self)? {
            items.push(item);
        }
        items.shrink_to_fit();
        Ok(items.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut source: A) -> Result<Value, A::Error> {
        let mut members = Object::new();
        while let Some(name) = source.next_key::<String>()? {
            if members.contains_key(&name) {
                return Err(de::Error::custom(format!("duplicate key {}", quoted(&name))));
            }
            members.insert(name, source.next_value_seed(self)?);
        }
        Ok(members.into())
    }
}
