//! Claim values as JSON, and as bytes for comparing.

use ciborium::Value;
use serde_json::Value as Json;

pub fn from_json(json: &Json) -> Value {
    Value::serialized(json).expect("CBOR can hold every JSON value")
}

/// Bytes become hex, tags are dropped, and what JSON has no number for becomes text.
pub fn to_json(value: &Value) -> Json {
    match value {
        Value::Integer(number) => {
            let number = i128::from(*number);
            serde_json::Number::from_i128(number)
                .map_or_else(|| number.to_string().into(), Json::Number)
        }
        Value::Float(number) if number.is_finite() => (*number).into(),
        Value::Float(number) => number.to_string().into(),
        Value::Bytes(bytes) => hex::encode(bytes).into(),
        Value::Text(text) => text.as_str().into(),
        Value::Bool(truth) => (*truth).into(),
        Value::Tag(_, inner) => to_json(inner),
        Value::Array(items) => items.iter().map(to_json).collect(),
        Value::Map(members) => {
            members.iter().map(|(name, value)| (key(name), to_json(value))).collect()
        }
        _ => Json::Null,
    }
}

/// Keys that are themselves maps or arrays are not spelled out: each level would double the escapes.
fn key(name: &Value) -> String {
    match to_json(name) {
        Json::String(text) => text,
        Json::Array(_) | Json::Object(_) => "?".into(),
        scalar => scalar.to_string(),
    }
}

/// Writes a prefix-free form in which member order and the width of a number make no difference.
pub fn canonical(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Integer(number) => part(b'i', &i128::from(*number).to_be_bytes(), out),
        Value::Float(number) if number.fract() == 0.0 && number.abs() < 1e30 => {
            part(b'i', &(*number as i128).to_be_bytes(), out);
        }
        Value::Float(number) if number.is_nan() => part(b'f', &[], out),
        Value::Float(number) => part(b'f', &number.to_be_bytes(), out),
        Value::Bytes(bytes) => part(b'b', bytes, out),
        Value::Text(text) => canonical_text(text, out),
        Value::Bool(truth) => part(b'?', &[u8::from(*truth)], out),
        Value::Tag(tag, inner) => {
            part(b'#', &tag.to_be_bytes(), out);
            canonical(inner, out);
        }
        Value::Array(items) => {
            part(b'[', &(items.len() as u64).to_be_bytes(), out);
            items.iter().for_each(|item| canonical(item, out));
        }
        Value::Map(members) => {
            let member = |(name, value): &(Value, Value)| {
                let mut bytes = Vec::new();
                canonical(name, &mut bytes);
                canonical(value, &mut bytes);
                bytes
            };
            let mut members: Vec<_> = members.iter().map(member).collect();
            members.sort_unstable();
            part(b'{', &members.concat(), out);
        }
        _ => part(b'0', &[], out),
    }
}

pub fn canonical_text(text: &str, out: &mut Vec<u8>) {
    part(b't', text.as_bytes(), out);
}

fn part(kind: u8, bytes: &[u8], out: &mut Vec<u8>) {
    out.push(kind);
    out.extend((bytes.len() as u64).to_be_bytes());
    out.extend(bytes);
}
