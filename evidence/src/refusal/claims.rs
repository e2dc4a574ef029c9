//! The claims of each event type (sections 3 and 4).

use ciborium::Value;

use super::{ContentHash, EventId};

/// The type of an event.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Kind {
    /// A request was received.
    Attempt,
    /// It was refused.
    Deny,
    /// It was answered.
    Generate,
    /// It failed.
    Error,
    /// A type from another revision of the draft. It neither opens nor closes an attempt.
    Unknown,
}

impl Kind {
    /// Whether it closes an attempt.
    pub fn is_outcome(self) -> bool {
        matches!(self, Self::Deny | Self::Generate | Self::Error)
    }

    /// The draft's name for it; `UNKNOWN` for another type.
    pub fn name(self) -> &'static str {
        match self {
            Self::Attempt => "ATTEMPT",
            Self::Deny => "DENY",
            Self::Generate => "GENERATE",
            Self::Error => "ERROR",
            Self::Unknown => "UNKNOWN",
        }
    }

    /// The known type that `name` is, apart from letter case and spaces around it.
    pub(crate) fn resembling(name: &str) -> Option<Self> {
        let known = [Self::Attempt, Self::Deny, Self::Generate, Self::Error];
        known.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(name.trim_ascii()))
    }

    /// The claims beyond the common four, and whether each is required.
    pub(super) fn claims(self) -> &'static [(&'static str, Shape, bool)] {
        const ATTEMPT_ID: (&str, Shape, bool) = ("attempt-id", Shape::Id, true);
        match self {
            Self::Attempt => &[
                ("prompt-hash", Shape::Hash, true),
                ("input-type", Shape::InputType, true),
                ("reference-input-hashes", Shape::Hashes, false),
                ("session-id", Shape::Id, false),
                ("actor-hash", Shape::Hash, false),
                ("model-id", Shape::Text, false),
                ("policy-id", Shape::Text, false),
            ],
            Self::Deny => &[
                ATTEMPT_ID,
                ("risk-category", Shape::Text, false),
                ("risk-score", Shape::Score, false),
                ("refusal-reason", Shape::Text, false),
                ("human-override", Shape::Bool, false),
            ],
            Self::Generate => &[ATTEMPT_ID, ("output-hash", Shape::Hash, false)],
            Self::Error => &[
                ATTEMPT_ID,
                ("error-code", Shape::Text, false),
                ("error-message", Shape::Text, false),
            ],
            Self::Unknown => &[],
        }
    }
}

/// What a request was made of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum InputType {
    /// `text`
    Text,
    /// `image`
    Image,
    /// `text+image`
    TextAndImage,
    /// `audio`
    Audio,
    /// `video`
    Video,
    /// `multimodal`
    Multimodal,
}

const INPUT_TYPES: [&str; 6] = ["text", "image", "text+image", "audio", "video", "multimodal"];

impl InputType {
    /// The draft's name for it.
    pub fn name(self) -> &'static str {
        INPUT_TYPES[self as usize]
    }
}

#[derive(Clone, Copy)]
pub(super) enum Shape {
    Id,
    Hash,
    Hashes,
    InputType,
    Text,
    Score,
    Bool,
}

impl Shape {
    pub fn check(self, value: &Value) -> Result<(), String> {
        let require =
            |holds: bool, problem: &str| if holds { Ok(()) } else { Err(problem.to_owned()) };
        match self {
            _ if value.is_null() => {
                Err("is null; give it a value, or leave it out if it is optional".into())
            }
            Self::Id => EventId::read(value).map(drop),
            Self::Hash => ContentHash::read(value).map(drop),
            Self::Hashes => match value.as_array().filter(|hashes| !hashes.is_empty()) {
                Some(hashes) => hashes.iter().zip(1..).try_for_each(|(hash, number)| {
                    Self::Hash.check(hash).map_err(|problem| format!("item {number} {problem}"))
                }),
                None => Err("must be an array of one or more hashes".into()),
            },
            Self::InputType if value.as_text().is_some_and(|name| INPUT_TYPES.contains(&name)) => {
                Ok(())
            }
            Self::InputType => Err(format!("must be one of {}", INPUT_TYPES.join(", "))),
            Self::Text => require(value.is_text(), "must be text"),
            Self::Score => require(
                number(value).is_some_and(|score| (0.0..=1.0).contains(&score)),
                "must be a number from 0 to 1",
            ),
            Self::Bool => require(value.is_bool(), "must be true or false"),
        }
    }

    /// The one spelling of a value that has several.
    pub fn normalize(self, value: &Value) -> Option<Value> {
        match self {
            Self::Id => Some(EventId::read(value).ok()?.to_string().into()),
            Self::Hash => Some(ContentHash::read(value).ok()?.to_string().into()),
            Self::Hashes => {
                let hashes = value.as_array()?.iter().map(|hash| Self::Hash.normalize(hash));
                hashes.collect::<Option<_>>().map(Value::Array)
            }
            Self::InputType | Self::Text | Self::Score | Self::Bool => None,
        }
    }
}

fn number(value: &Value) -> Option<f64> {
    value.as_float().or_else(|| Some(i128::from(value.as_integer()?) as f64))
}
