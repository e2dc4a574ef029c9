//! `multipart/form-data`, in which images are sent for editing (RFC 7578).

use memchr::memmem;

const MAX_FIELDS: usize = 10_000;

/// Each field's name and content, or `None` if the body is no whole form.
pub fn fields<'a>(content_type: &str, body: &'a [u8]) -> Option<Vec<(&'a str, &'a [u8])>> {
    let delimiter = format!("\r\n--{}", parameter(content_type, "boundary")?);
    let next = memmem::Finder::new(&delimiter);
    // The first delimiter needs no line before it.
    let first = &delimiter.as_bytes()[2..];
    let mut rest = &body[memmem::find(body, first)? + first.len()..];
    let mut fields = Vec::new();
    while !rest.starts_with(b"--") && fields.len() < MAX_FIELDS {
        let (part, after) = rest.split_at(next.find(rest)?);
        let (head, content) = part.split_at(memmem::find(part, b"\r\n\r\n")? + 4);
        // A file's name may be in any encoding, and comes after the field's.
        let head = head.utf8_chunks().next()?.valid();
        let disposition = head.lines().find_map(|line| {
            line.split_once(':')
                .filter(|(name, _)| name.eq_ignore_ascii_case("content-disposition"))
        });
        fields.push((parameter(disposition?.1, "name")?, content));
        rest = &after[delimiter.len()..];
    }
    rest.starts_with(b"--").then_some(fields)
}

fn parameter<'a>(header: &'a str, wanted: &str) -> Option<&'a str> {
    let mut parameters = header.split(';').filter_map(|parameter| parameter.split_once('='));
    let (_, value) = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))?;
    Some(value.trim().trim_matches('"'))
}
