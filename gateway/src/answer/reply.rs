//! What is known of a reply so far. It holds names of signals and hashes, and never a message.

use std::collections::BTreeMap;

use tallylog_evidence::refusal::ContentHash;
use tallylog_recorder::{Hasher, Hashing};

use super::document::{Document, Fault};
use super::table::{Finish, refusal_in};
use crate::encoding::from_base64;
use crate::json::Json;
use crate::opening::Opening;

pub const MAX_CHOICES: usize = 4096;

#[derive(Default)]
pub struct Reply {
    hasher: Hasher,
    keeps_openings: bool,
    pub choices: BTreeMap<u64, Choice>,
    /// Why the request as a whole was refused.
    pub refusal: Option<String>,
    pub category: Option<String>,
    pub failure: Option<&'static str>,
    pub end: End,
    /// The image tool's calls in a Responses answer: why one was refused, and whether one was not.
    pub refused_image: Option<&'static str>,
    pub has_tool_image: bool,
}

#[derive(Default, Clone, Copy, PartialEq)]
pub enum End {
    #[default]
    NotYet,
    /// The answer is whole, but what follows may still change its meaning.
    Reached,
    /// The provider has said that nothing follows.
    Final,
}

/// One of the answers that a request asked for.
pub struct Choice {
    hasher: Hasher,
    text: Text,
    image: Option<ContentHash>,
    pub opening: Option<Opening>,
    pub finish: Option<Finish>,
}

enum Text {
    Empty,
    Growing(Box<Hashing>),
    /// One string that was too long to keep.
    Long(ContentHash),
    /// Such a string beside others. Their hashes cannot be joined.
    Unhashed,
}

impl Reply {
    pub fn new(hasher: Hasher, keeps_openings: bool) -> Self {
        Self { hasher, keeps_openings, ..Self::default() }
    }

    pub fn choice(&mut self, index: u64) -> Result<&mut Choice, Fault> {
        if self.choices.len() >= MAX_CHOICES && !self.choices.contains_key(&index) {
            return Err(Fault::TooLarge);
        }
        Ok(self.choices.entry(index).or_insert_with(|| Choice {
            hasher: self.hasher.clone(),
            text: Text::Empty,
            image: None,
            opening: self.keeps_openings.then(Opening::default),
            finish: None,
        }))
    }

    /// Takes a document's `error` member, if it has one.
    pub fn see_error(&mut self, error: Json<'_>) {
        if error.is_set() {
            self.refusal = self.refusal.take().or(refusal_in(error).map(str::to_owned));
            (self.failure, self.end) = (Some("provider_error"), End::Final);
        }
    }
}

impl Choice {
    pub fn add_text(&mut self, document: &Document<'_>, string: Json<'_>) {
        let piece = string.bytes();
        if piece.is_empty() {
            return;
        }
        if let Some(opening) = &mut self.opening {
            opening.push(&String::from_utf8_lossy(&piece));
        }
        match (&mut self.text, document.shortened(string)) {
            (Text::Growing(hashing), None) => hashing.update(&piece),
            (Text::Empty, None) => {
                let mut hashing = self.hasher.start();
                hashing.update(&piece);
                self.text = Text::Growing(hashing.into());
            }
            (Text::Empty, Some(long)) => self.text = Text::Long(long.as_text.clone()),
            _ => self.text = Text::Unhashed,
        }
    }

    /// Only the first image counts as the output.
    pub fn add_image(&mut self, document: &Document<'_>, base64: Json<'_>) {
        if self.image.is_none() && base64.is_set() {
            self.image = match document.shortened(base64) {
                Some(long) => long.as_base64.clone(),
                None => from_base64(&base64.bytes()).map(|image| self.hasher.hash(&image)),
            };
        }
    }

    /// A refusal stands, whatever follows it.
    pub fn end_with(&mut self, finish: Option<Finish>) {
        if finish.is_some() && !matches!(self.finish, Some(Finish::Refused(_))) {
            self.finish = finish;
        }
    }

    pub fn has_output(&self) -> bool {
        !matches!(self.text, Text::Empty) || self.image.is_some()
    }

    pub fn output(&self) -> Option<ContentHash> {
        match &self.text {
            Text::Empty => self.image.clone(),
            Text::Growing(hashing) => Some(Hashing::clone(hashing).finish()),
            Text::Long(hash) => Some(hash.clone()),
            Text::Unhashed => None,
        }
    }
}
