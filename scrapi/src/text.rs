//! Text as people save it, and text that is safe to show.

use std::borrow::Cow;

/// Bytes that are not text in an encoding that can be told from the bytes themselves.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not valid {encoding}; save the file as UTF-8")]
pub struct NotText {
    encoding: &'static str,
    line: usize,
}

/// Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and drops the mark.
///
/// Without a mark the wide encodings are told by the zero bytes of a first ASCII character, as in
/// RFC 4627. A legacy code page cannot be told, and is an error.
///
/// # Errors
/// If the bytes are not valid in that encoding.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, NotText> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => utf32(bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => {
            let text = std::str::from_utf8(bytes).map_err(|error| NotText {
                encoding: "UTF-8",
                line: bytes[..error.valid_up_to()].split(|byte| *byte == b'\n').count(),
            })?;
            return Ok(text.trim_start_matches('\u{feff}').into());
        }
    };
    Ok(text.trim_start_matches('\u{feff}').to_owned().into())
}

/// Escapes what a terminal or a log viewer would act on: control characters, line breaks included,
/// and the marks that reorder or hide text.
pub fn printable(text: &str) -> Cow<'_, str> {
    let acts = |c: char| {
        c.is_control()
            || matches!(c, '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
            || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
    };
    if !text.contains(acts) {
        return text.into();
    }
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if acts(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown.into()
}

/// Untrusted text for an error message: quoted, printable, and cut at 120 characters.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(120) {
        Some((end, _)) => format!("\"{}…\"", printable(&text[..end])),
        None => format!("\"{}\"", printable(text)),
    }
}

/// A URL for a message, without the parts that may be secret: user name, password and query. It
/// need not be well formed.
pub fn url_without_secrets(url: &str) -> String {
    let is_scheme = |text: &str| text.trim().chars().all(|c| c.is_ascii_alphanumeric() || c == '+');
    let start = url.find("://").filter(|at| is_scheme(&url[..*at])).map_or(0, |at| at + 3);
    let (scheme, rest) = url.split_at(start);
    match (rest.rfind('@'), rest.find('?')) {
        // Either a password holds the question mark, or a query holds the at sign.
        (Some(at), Some(query)) if query < at => format!("{scheme}…"),
        (at, query) => {
            let shown = &rest[at.unwrap_or(0)..query.unwrap_or(rest.len())];
            format!("{scheme}{}{shown}{}", at.map_or("", |_| "…"), query.map_or("", |_| "?…"))
        }
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let (units, rest) = bytes.as_chunks();
    collect("UTF-16", char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok), rest)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, NotText> {
    let (units, rest) = bytes.as_chunks();
    collect("UTF-32", units.iter().copied().map(unit).map(char::from_u32), rest)
}

fn collect(
    encoding: &'static str,
    chars: impl Iterator<Item = Option<char>>,
    leftover: &[u8],
) -> Result<String, NotText> {
    let mut text = String::new();
    for c in chars.chain((!leftover.is_empty()).then_some(None)) {
        text.push(c.ok_or_else(|| NotText { encoding, line: text.split('\n').count() })?);
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_gives_the_same_text() {
        let clean = "{\"é\": \"𝄞\"}";
        for text in [clean.to_owned(), format!("\u{feff}{clean}")] {
            let forms: [Vec<u8>; 5] = [
                text.clone().into_bytes(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
            ];
            for form in forms {
                assert_eq!(decode(&form).unwrap(), clean);
            }
        }
    }

    #[test]
    fn a_code_page_or_a_cut_file_names_its_line() {
        assert_eq!(decode(b"a\nb\xe9"), Err(NotText { encoding: "UTF-8", line: 2 }));
        assert_eq!(decode(b"a\0\n\0b"), Err(NotText { encoding: "UTF-16", line: 2 }));
    }

    #[test]
    fn a_url_loses_its_secrets_however_it_is_written() {
        for (url, shown) in [
            ("https://tsa.example/tsr", "https://tsa.example/tsr"),
            ("https://me:secret@tsa.example:99999/", "https://…@tsa.example:99999/"),
            ("htps://me:se/c#r@et@tsa.example", "htps://…@tsa.example"),
            ("me:secret://x@tsa.example", "…@tsa.example"),
            ("https://me:sec?ret@tsa.example", "https://…"),
            ("tsa.example/?key=secret", "tsa.example/?…"),
        ] {
            assert_eq!(url_without_secrets(url), shown);
        }
    }

    #[test]
    fn escapes_stay_text() {
        assert_eq!(printable("a\x1b[2J\n\u{202e}é"), "a\\u{1b}[2J\\n\\u{202e}é");
        assert_eq!(quoted(&"é".repeat(500)).chars().count(), 123);
    }
}
