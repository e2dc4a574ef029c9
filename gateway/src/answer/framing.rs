//! How a body holds its JSON documents. Servers mislabel that, so its first byte decides.

use tallylog_recorder::Hasher;

use super::document::{Fault, Splitter, Take};
use super::eventstream::Frames;
use super::sse::Events;

pub struct Framing {
    form: Form,
    splitter: Splitter,
}

enum Form {
    Undecided,
    /// One object, or one on each line.
    Objects,
    /// Gemini's stream without `alt=sse`, until it closes.
    Array,
    Events(Events),
    Frames(Frames),
}

impl Framing {
    pub fn new(content_type: &[u8], hasher: Hasher) -> Self {
        let is_amazons = content_type.starts_with(b"application/vnd.amazon.eventstream");
        let form = if is_amazons { Form::Frames(Frames::default()) } else { Form::Undecided };
        Self { form, splitter: Splitter::new(hasher) }
    }

    pub fn push(&mut self, mut bytes: &[u8], take: Take<'_>) -> Result<(), Fault> {
        while let Some((first, rest)) = bytes.split_first() {
            match (&mut self.form, first) {
                // White space, or a byte-order mark.
                (Form::Undecided, ..=b' ' | 0xef | 0xbb | 0xbf) => bytes = rest,
                (Form::Undecided, b'{') => self.form = Form::Objects,
                (Form::Undecided, b'[') => (self.form, bytes) = (Form::Array, rest),
                (Form::Undecided, _) => self.form = Form::Events(Events::default()),
                (Form::Array, ..=b' ' | b',' | b']') if self.splitter.is_between_documents() => {
                    if *first == b']' {
                        self.form = Form::Objects;
                    }
                    bytes = rest;
                }
                (Form::Array | Form::Objects, _) => bytes = self.splitter.push_one(bytes, take)?,
                (Form::Events(events), _) => return events.push(bytes, &mut self.splitter, take),
                (Form::Frames(frames), _) => return frames.push(bytes, take),
            }
        }
        Ok(())
    }

    /// Whether a body may end here.
    pub fn is_whole(&self) -> bool {
        match &self.form {
            Form::Array => false,
            Form::Frames(frames) => frames.is_between_frames(),
            _ => self.splitter.is_between_documents(),
        }
    }
}
