//! Which requests a reader asks for.

use tallylog_evidence::refusal::{ContentHash, Kind, Timestamp};
use tallylog_scrapi::text::quoted;

use super::requests::{Request, Requests, Tag};
use crate::http::{Params, ScopedReader};
use crate::problem::Failure;

const MAX_PROMPTS: usize = 64;

pub struct Filter {
    pub reader: ScopedReader,
    issuer: Option<String>,
    window: [Option<Timestamp>; 2],
    model: Option<String>,
    outcome: Option<Outcome>,
    category: Option<String>,
    prompts: Vec<ContentHash>,
}

#[derive(Clone, Copy)]
enum Outcome {
    First(Kind),
    None,
    Several,
}

/// A filter with its texts as tags.
pub struct Matcher {
    readable: Option<Vec<Tag>>,
    issuer: Option<Tag>,
    micros: std::ops::Range<i64>,
    model: Option<Tag>,
    outcome: Option<Outcome>,
    category: Option<Tag>,
    prompts: Vec<Tag>,
}

/// Which parts of a filter a request fits. A part that was not given fits all.
#[derive(Clone, Copy, PartialEq)]
pub struct Fit {
    pub issuer: bool,
    pub window: bool,
    pub model: bool,
    pub outcome: bool,
    pub category: bool,
    pub prompt: bool,
}

impl Fit {
    pub const ALL: Self = Self {
        issuer: true,
        window: true,
        model: true,
        outcome: true,
        category: true,
        prompt: true,
    };
}

impl Filter {
    pub fn asked(reader: ScopedReader, params: &Params) -> Result<Self, Failure> {
        let text = |name| Ok::<_, Failure>(params.text(name)?.map(String::from));
        let issuer = text("issuer")?;
        issuer.iter().try_for_each(|issuer| reader.check(issuer))?;
        Ok(Self {
            reader,
            issuer,
            window: window(params)?,
            model: text("model")?,
            outcome: text("outcome")?.as_deref().map(Outcome::named).transpose()?,
            category: text("category")?,
            prompts: text("prompt")?.as_deref().map_or(Ok(Vec::new()), prompts)?,
        })
    }

    pub fn has_prompt(&self) -> bool {
        !self.prompts.is_empty()
    }

    pub fn matcher(&self, requests: &Requests) -> Matcher {
        let tag = |text: &String| requests.tag(text);
        let [from, to] = self.window.map(|end| end.map(Timestamp::earliest_micros));
        Matcher {
            readable: self.reader.issuers.as_ref().map(|own| own.iter().map(tag).collect()),
            issuer: self.issuer.as_ref().map(tag),
            micros: from.unwrap_or(i64::MIN)..to.unwrap_or(i64::MAX),
            model: self.model.as_ref().map(tag),
            outcome: self.outcome,
            category: self.category.as_ref().map(tag),
            prompts: self.prompts.iter().map(|hash| tag(&hash.to_string())).collect(),
        }
    }
}

impl Matcher {
    /// `None` for a request that the reader may not know of.
    pub fn fit(&self, request: &Request) -> Option<Fit> {
        let is_readable = self.readable.as_ref().is_none_or(|own| own.contains(&request.issuer));
        is_readable.then(|| Fit {
            issuer: self.issuer.is_none_or(|tag| tag == request.issuer),
            window: self.micros.contains(&request.micros),
            model: self.model.is_none_or(|tag| tag == request.model),
            outcome: self.outcome.is_none_or(|outcome| outcome.fits(request)),
            category: self.category.is_none_or(|tag| tag == request.category),
            prompt: self.prompts.is_empty() || self.prompts.contains(&request.prompt),
        })
    }
}

impl Outcome {
    fn named(name: &str) -> Result<Self, Failure> {
        Ok(match name {
            "DENY" => Self::First(Kind::Deny),
            "GENERATE" => Self::First(Kind::Generate),
            "ERROR" => Self::First(Kind::Error),
            "none" => Self::None,
            "several" => Self::Several,
            _ => {
                return Err(Failure::malformed(format!(
                    "the parameter `outcome` must be DENY, GENERATE, ERROR, none or several, not {}",
                    quoted(name)
                )));
            }
        })
    }

    fn fits(self, request: &Request) -> bool {
        match self {
            Self::First(kind) => request.outcome.is_some_and(|(_, first)| first == kind),
            Self::None => request.outcome.is_none(),
            Self::Several => request.second_outcome.is_some(),
        }
    }
}

/// The parameters `from` and `to`.
pub fn window(params: &Params) -> Result<[Option<Timestamp>; 2], Failure> {
    let end = |name| {
        let time = params.text(name)?.map(|text| text.parse::<Timestamp>()).transpose();
        time.map_err(|_| {
            Failure::malformed(format!(
                "the parameter `{name}` must be a time from 1970 on, such as 2026-03-01T00:00:00Z"
            ))
        })
    };
    match [end("from")?, end("to")?] {
        [Some(from), Some(to)] if from.earliest_micros() >= to.earliest_micros() => {
            Err(Failure::malformed("the date range is empty: its start must be before its end"))
        }
        window => Ok(window),
    }
}

fn prompts(list: &str) -> Result<Vec<ContentHash>, Failure> {
    let hashes = list.split(',').map(str::parse).collect::<Result<Vec<_>, _>>();
    hashes.ok().filter(|hashes| hashes.len() <= MAX_PROMPTS).ok_or_else(|| {
        Failure::malformed(format!(
            "the parameter `prompt` must be up to {MAX_PROMPTS} hashes with commas between them"
        ))
    })
}
