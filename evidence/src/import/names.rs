//! The names of claims: comparing, listing and dropping them.

use std::collections::BTreeSet;

use ciborium::Value;

use crate::refusal::Event;

/// The claims of `event` that the draft does not define, and that go on the log all the same. One
/// inside another has a path, such as `Context.UserID`.
pub fn unknown_claims(event: &Event) -> BTreeSet<String> {
    let mut paths = BTreeSet::new();
    event.unknown_claims().for_each(|(name, value)| list(name, value, &mut paths));
    paths
}

fn list(path: &str, value: &Value, paths: &mut BTreeSet<String>) {
    match value {
        Value::Map(members) if !members.is_empty() => {
            members.iter().for_each(|(name, value)| list(&joined(path, name), value, paths));
        }
        Value::Array(items) if !items.is_empty() => {
            items.iter().for_each(|item| list(path, item, paths));
        }
        Value::Tag(_, inner) => list(path, inner, paths),
        _ if paths.contains(path) => {}
        _ => drop(paths.insert(path.to_owned())),
    }
}

/// Removes each member whose name or path is one of `dropped`.
pub(super) fn drop_claims(members: &mut Vec<(Value, Value)>, dropped: &[String]) {
    if !dropped.is_empty() {
        drop_members("", members, dropped);
    }
}

fn drop_members(parent: &str, members: &mut Vec<(Value, Value)>, dropped: &[String]) {
    members.retain_mut(|(name, value)| {
        let (name, path) = (joined("", name), joined(parent, name));
        let is_named =
            |given: &String| [&name, &path].iter().any(|n| *n == given || same(n, given));
        drop_inside(&path, value, dropped);
        !dropped.iter().any(is_named)
    });
}

fn drop_inside(path: &str, value: &mut Value, dropped: &[String]) {
    match value {
        Value::Map(members) => drop_members(path, members, dropped),
        Value::Array(items) => items.iter_mut().for_each(|item| drop_inside(path, item, dropped)),
        Value::Tag(_, inner) => drop_inside(path, inner, dropped),
        _ => {}
    }
}

fn joined(parent: &str, name: &Value) -> String {
    let number = name.as_integer().map(|number| i128::from(number).to_string());
    let name = name.as_text().or(number.as_deref()).unwrap_or("?");
    if parent.is_empty() { name.to_owned() } else { format!("{parent}.{name}") }
}

/// Whether two names are the same words, in any letter case and joined in any way.
pub(super) fn same(written: &str, words: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = u8> {
        let letters = name.trim().bytes().filter(|byte| !b"-_ ".contains(byte));
        letters.map(|byte| byte.to_ascii_lowercase())
    }
    // A name such as `_timestamp` is some tool's own.
    written.starts_with('_') == words.starts_with('_') && letters(written).eq(letters(words))
}
