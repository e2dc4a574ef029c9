//! The canonical bytes of korg-ledger@v1. They are not those of RFC 8785.

use serde_json::{Number, Value};

use crate::json::Object;

const MAX_INTEGER: u64 = (1 << 53) - 1;

/// The bytes of `object` without the members named in `except`.
pub fn without(object: &Object, except: &[&str]) -> Result<Vec<u8>, String> {
    let mut out = Vec::new();
    write_object(object, except, &mut out).map(|()| out)
}

/// Checks that `value` has canonical bytes.
pub fn check(value: &Value) -> Result<(), String> {
    write(value, &mut Vec::new())
}

fn write(value: &Value, out: &mut Vec<u8>) -> Result<(), String> {
    match value {
        Value::Null | Value::Bool(_) => out.extend(value.to_string().bytes()),
        Value::Number(number) => out.extend(integer(number)?.to_string().bytes()),
        Value::String(text) => write_text(text, out),
        Value::Object(object) => write_object(object, &[], out)?,
        Value::Array(items) => {
            out.push(b'[');
            for (at, item) in items.iter().enumerate() {
                out.extend((at > 0).then_some(b','));
                write(item, out)?;
            }
            out.push(b']');
        }
    }
    Ok(())
}

fn write_object(object: &Object, except: &[&str], out: &mut Vec<u8>) -> Result<(), String> {
    let mut members: Vec<_> =
        object.iter().filter(|(name, _)| !except.contains(&name.as_str())).collect();
    // The order of UTF-8 bytes is that of code points.
    members.sort_unstable_by_key(|(name, _)| *name);
    out.push(b'{');
    for (at, (name, value)) in members.into_iter().enumerate() {
        out.extend((at > 0).then_some(b','));
        write_text(name, out);
        out.push(b':');
        write(value, out)?;
    }
    out.push(b'}');
    Ok(())
}

fn write_text(text: &str, out: &mut Vec<u8>) {
    out.push(b'"');
    for unit in text.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ (b'"' | b'\\')) => out.extend([b'\\', byte]),
            Ok(0x08) => out.extend(b"\\b"),
            Ok(b'\t') => out.extend(b"\\t"),
            Ok(b'\n') => out.extend(b"\\n"),
            Ok(0x0c) => out.extend(b"\\f"),
            Ok(b'\r') => out.extend(b"\\r"),
            Ok(byte @ 0x20..=0x7e) => out.push(byte),
            _ => out.extend(format!("\\u{unit:04x}").bytes()),
        }
    }
    out.push(b'"');
}

fn integer(number: &Number) -> Result<i64, String> {
    match number.as_i64() {
        Some(integer) if integer.unsigned_abs() <= MAX_INTEGER => Ok(integer),
        _ if number.as_f64().is_some_and(|float| float.abs() <= MAX_INTEGER as f64) => {
            Err(format!("{number} is a float, and the format has only integers"))
        }
        _ => Err(format!("{number} is outside the format's integer range of ±(2^53−1)")),
    }
}
