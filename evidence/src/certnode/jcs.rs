//! RFC 8785, and the `JSON.stringify` form that older receipts were hashed in.

use serde_json::Value;

use super::Error;
use crate::json::{self, Object};

/// The RFC 8785 form of a JSON file.
///
/// # Errors
/// If it is not JSON, or has a duplicate key, a lone surrogate or a number that is not finite.
pub fn canonicalize(file: &[u8]) -> Result<String, Error> {
    Ok(canonical(&json::value(file).map_err(Error)?))
}

pub fn canonical(value: &Value) -> String {
    written(value, |members| members.sort_by(|a, b| a.0.encode_utf16().cmp(b.0.encode_utf16())))
}

/// JavaScript lists the keys that are array indexes first, ascending, and the rest as they came.
pub fn stringified(value: &Value) -> String {
    let index = |name: &str| name.parse().ok().filter(|index: &u32| index.to_string() == name);
    written(value, |members| {
        members.sort_by_cached_key(|(name, _)| index(name).unwrap_or(u32::MAX))
    })
}

/// The canonical form of `object` without the members named in `except`.
pub fn without(object: &Object, except: &[&str]) -> String {
    let kept = object.iter().filter(|(name, _)| !except.contains(&name.as_str()));
    canonical(&kept.map(|(name, value)| (name.clone(), value.clone())).collect())
}

fn written(value: &Value, sort: impl Fn(&mut [(&String, &Value)])) -> String {
    let mut out = String::new();
    write(value, &sort, &mut out);
    out
}

fn write(value: &Value, sort: &impl Fn(&mut [(&String, &Value)]), out: &mut String) {
    match value {
        Value::Array(items) => {
            out.push('[');
            for (at, item) in items.iter().enumerate() {
                out.extend((at > 0).then_some(','));
                write(item, sort, out);
            }
            out.push(']');
        }
        Value::Object(object) => {
            let mut members: Vec<_> = object.iter().collect();
            sort(&mut members);
            out.push('{');
            for (at, (name, value)) in members.into_iter().enumerate() {
                out.extend((at > 0).then_some(','));
                out.push_str(&format!("{}:", Value::from(name.as_str())));
                write(value, sort, out);
            }
            out.push('}');
        }
        // serde_json escapes strings exactly as section 3.2.2.2 asks.
        scalar => match scalar.as_f64() {
            Some(number) => out.push_str(ryu_js::Buffer::new().format_finite(number)),
            None => out.push_str(&scalar.to_string()),
        },
    }
}
