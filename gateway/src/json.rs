//! A view of JSON text that builds no tree.
//!
//! Requests and answers are large, little of them matters, and they may hold what `serde_json::Value`
//! refuses: half a surrogate pair, or any depth of nesting.

use std::borrow::Cow;

use serde::Deserialize;
use serde::de::{Deserializer, Visitor};
use serde_json::value::RawValue;

/// The text of one valid JSON value. It is empty for a member that is absent.
#[derive(Debug, Clone, Copy, Default)]
pub struct Json<'a>(&'a str);

impl<'a> Json<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        serde_json::from_str::<&RawValue>(text).ok().map(|raw| Self(raw.get()))
    }

    pub fn source(self) -> &'a str {
        self.0
    }

    /// Several members in one pass. Of two with one name the last counts, as it does for servers.
    pub fn pick<const N: usize>(self, names: [&str; N]) -> [Self; N] {
        let mut found = [Self::default(); N];
        for (name, value) in self.members() {
            if let Some(at) = names.iter().position(|wanted| wanted.as_bytes() == &*name) {
                found[at] = value;
            }
        }
        found
    }

    pub fn get(self, name: &str) -> Self {
        self.pick([name])[0]
    }

    /// The value at a path such as `source.data`.
    pub fn at(self, path: &str) -> Self {
        path.split('.').fold(self, Self::get)
    }

    pub fn members(self) -> impl Iterator<Item = (Cow<'a, [u8]>, Self)> {
        let mut values = self.inside('{');
        std::iter::from_fn(move || Some((values.next()?.bytes(), values.next()?)))
    }

    pub fn items(self) -> impl Iterator<Item = Self> {
        self.inside('[')
    }

    pub fn is_string(self) -> bool {
        self.0.starts_with('"')
    }

    pub fn is_true(self) -> bool {
        self.0 == "true"
    }

    /// Whether it is there, and is not null, false or empty.
    pub fn is_set(self) -> bool {
        let is_empty = |inside: &str| matches!(inside.trim_start(), "]" | "}");
        !matches!(self.0, "" | "null" | "false" | "\"\"")
            && !self.0.strip_prefix(['[', '{']).is_some_and(is_empty)
    }

    pub fn or(self, other: Self) -> Self {
        if self.is_set() { self } else { other }
    }

    pub fn index(self) -> u64 {
        self.0.parse().unwrap_or(0)
    }

    /// A string in UTF-8, with a lone surrogate as its three bytes. Anything else is empty.
    pub fn bytes(self) -> Cow<'a, [u8]> {
        if !self.is_string() {
            return Cow::default();
        }
        let inside = &self.0.as_bytes()[1..self.0.len() - 1];
        match memchr::memchr(b'\\', inside) {
            None => inside.into(),
            Some(_) => unescape(self.0.as_bytes()).unwrap_or_default().into(),
        }
    }

    pub fn text(self) -> Cow<'a, str> {
        match self.bytes() {
            Cow::Borrowed(bytes) => String::from_utf8_lossy(bytes),
            Cow::Owned(bytes) => String::from_utf8_lossy(&bytes).into_owned().into(),
        }
    }

    /// A string's text, or a number or a truth value as it is written.
    pub fn scalar(self) -> Cow<'a, str> {
        if self.0.starts_with(['"', '[', '{', 'n']) { self.text() } else { self.0.into() }
    }

    /// What Python's `json.dumps` writes with sorted keys, no spaces and no ASCII escapes.
    pub fn sorted(self) -> Vec<u8> {
        let mut out = Vec::new();
        self.write_sorted(&mut out, 0);
        out
    }

    fn inside(self, bracket: char) -> impl Iterator<Item = Self> {
        let mut rest = self.0.strip_prefix(bracket).map_or("", |rest| &rest[..rest.len() - 1]);
        std::iter::from_fn(move || {
            let start =
                rest.bytes().position(|byte| byte > b' ' && byte != b',' && byte != b':')?;
            let mut reader = serde_json::Deserializer::from_str(&rest[start..]);
            let value = <&RawValue>::deserialize(&mut reader).ok()?.get();
            rest = &rest[start + value.len()..];
            Some(Self(value))
        })
    }

    fn write_sorted(self, out: &mut Vec<u8>, depth: usize) {
        // Each level reads its text again, so what lies deeper is taken as it is written.
        const MAX_DEPTH: usize = 32;
        match self.0.as_bytes().first() {
            Some(b'"') => write_string(&self.bytes(), out),
            Some(b'[') if depth < MAX_DEPTH => {
                out.push(b'[');
                for (position, item) in self.items().enumerate() {
                    out.extend((position > 0).then_some(b','));
                    item.write_sorted(out, depth + 1);
                }
                out.push(b']');
            }
            Some(b'{') if depth < MAX_DEPTH => {
                let mut members = std::collections::BTreeMap::new();
                members.extend(self.members());
                out.push(b'{');
                for (position, (name, value)) in members.iter().enumerate() {
                    out.extend((position > 0).then_some(b','));
                    write_string(name, out);
                    out.push(b':');
                    value.write_sorted(out, depth + 1);
                }
                out.push(b'}');
            }
            Some(b'-' | b'0'..=b'9') if self.0.contains(['.', 'e', 'E']) => {
                let shortest = format!("{:?}", self.0.parse::<f64>().unwrap_or_default());
                let exponent = |(digits, power): (&str, &str)| {
                    Some(format!("{digits}e{:+03}", power.parse::<i32>().ok()?))
                };
                let written = shortest.split_once('e').and_then(exponent);
                out.extend(written.unwrap_or(shortest).bytes());
            }
            _ => out.extend(self.0.bytes()),
        }
    }
}

/// The bytes that a JSON string, with its quotation marks, stands for.
pub fn unescape(quoted: &[u8]) -> Option<Vec<u8>> {
    struct Bytes;
    impl Visitor<'_> for Bytes {
        type Value = Vec<u8>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a string")
        }

        fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Vec<u8>, E> {
            Ok(bytes.to_vec())
        }
    }
    serde_json::Deserializer::from_slice(quoted).deserialize_bytes(Bytes).ok()
}

fn write_string(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    for &byte in text {
        match byte {
            b'"' | b'\\' => out.extend([b'\\', byte]),
            b'\n' => out.extend(b"\\n"),
            b'\r' => out.extend(b"\\r"),
            b'\t' => out.extend(b"\\t"),
            8 => out.extend(b"\\b"),
            12 => out.extend(b"\\f"),
            ..0x20 => out.extend(format!("\\u{byte:04x}").bytes()),
            _ => out.push(byte),
        }
    }
    out.push(b'"');
}

#[test]
fn it_reads_and_writes_as_python_does() {
    let text = r#"{"b": 1, "\u0062": [1.50, 1E-7, 1e16, 100000000000000000000, true, null],
                   "a": {"x": "\ud83d \ud83d\ude00\/\u001f"}, "c": [ ]}"#;
    let json = Json::parse(text).unwrap();
    assert_eq!(&*json.at("a.x").bytes(), b"\xed\xa0\xbd \xf0\x9f\x98\x80/\x1f");
    assert_eq!(json.get("b").sorted(), b"[1.5,1e-07,1e+16,100000000000000000000,true,null]");
    assert!(json.sorted().starts_with(b"{\"a\":{\"x\":\"\xed\xa0\xbd \xf0\x9f\x98\x80/\\u001f\"}"));
    assert!(json.get("a").is_set() && !json.get("c").is_set() && !json.at("b.d.e").is_set());

    let deep = "[".repeat(50_000) + &"]".repeat(50_000);
    assert_eq!(Json::parse(&deep).unwrap().sorted(), deep.as_bytes());
}
