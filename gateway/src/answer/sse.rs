//! Server-sent events. Their data goes on to the splitter as it comes, so no line is held whole.

use super::document::{Fault, Splitter, Take};

/// Of a field's name and an event's, no more is needed to tell those that matter.
const NAME_BYTES: usize = 16;

#[derive(Default)]
pub struct Events {
    line: Line,
    field: Vec<u8>,
    event: Vec<u8>,
    /// Gemini writes an error in mid-stream as lines of JSON with no `data:`.
    is_bare: bool,
    follows_cr: bool,
}

#[derive(Default, Clone, Copy, PartialEq)]
enum Line {
    #[default]
    Name,
    Data,
    Event,
    Ignored,
}

impl Events {
    pub fn push(
        &mut self,
        mut bytes: &[u8],
        to: &mut Splitter,
        take: Take<'_>,
    ) -> Result<(), Fault> {
        while let Some(first) = bytes.first() {
            if std::mem::take(&mut self.follows_cr) && *first == b'\n' {
                bytes = &bytes[1..];
                continue;
            }
            let Some(end) = memchr::memchr2(b'\n', b'\r', bytes) else {
                return self.continue_line(bytes, to, take);
            };
            self.continue_line(&bytes[..end], to, take)?;
            self.end_line(to, take)?;
            self.follows_cr = bytes[end] == b'\r';
            bytes = &bytes[end + 1..];
        }
        Ok(())
    }

    fn continue_line(
        &mut self,
        mut bytes: &[u8],
        to: &mut Splitter,
        take: Take<'_>,
    ) -> Result<(), Fault> {
        if self.line == Line::Name && self.field.is_empty() && bytes.starts_with(b"{") {
            (self.line, self.is_bare) = (Line::Data, true);
        }
        if self.line == Line::Name {
            let colon = memchr::memchr(b':', bytes);
            keep_start(&mut self.field, &bytes[..colon.unwrap_or(bytes.len())]);
            let Some(colon) = colon else { return Ok(()) };
            bytes = &bytes[colon + 1..];
            self.line = match &self.field[..] {
                b"data" if self.event.trim_ascii() != b"ping" => Line::Data,
                b"event" => Line::Event,
                _ => Line::Ignored,
            };
        }
        match self.line {
            Line::Data => to.push(bytes, take)?,
            Line::Event => keep_start(&mut self.event, bytes),
            Line::Name | Line::Ignored => {}
        }
        Ok(())
    }

    fn end_line(&mut self, to: &mut Splitter, take: Take<'_>) -> Result<(), Fault> {
        if self.line == Line::Name && self.field.is_empty() {
            self.event.clear();
            return if to.is_between_documents() { Ok(()) } else { Err(Fault::Unreadable) };
        }
        if self.line == Line::Data {
            to.push(b"\n", take)?;
        }
        self.is_bare &= !to.is_between_documents();
        self.line = if self.is_bare { Line::Data } else { Line::Name };
        self.field.clear();
        Ok(())
    }
}

fn keep_start(name: &mut Vec<u8>, bytes: &[u8]) {
    name.extend(bytes.iter().take(NAME_BYTES - name.len()));
}
