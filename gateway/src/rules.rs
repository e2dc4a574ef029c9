//! The operator's own signs of a refusal.

use std::collections::BTreeSet;
use std::sync::Arc;

use hyper::HeaderMap;
use hyper::header::HeaderName;
use serde::Deserialize;
use tallylog_evidence::refusal::ContentHash;
use tallylog_scrapi::text::{self, quoted};

use crate::Error;
use crate::json::Json;
use crate::opening::{self, Opening};
use crate::request::as_name;

/// Rules that make an answer a DENY, beside the signals that the gateway knows. Clones are cheap.
///
/// ```
/// let file = r#"
///     [[deny]]
///     name = "in-prose"
///     opens_with = ["I can't help", "I cannot assist"]
///
///     [[deny]]
///     name = "firewall"
///     status = 403
///     json = "error.type"
///     equals = "blocked"
/// "#;
/// let rules = tallylog_gateway::Rules::parse(file.as_bytes())?;
/// assert_eq!(rules.digest().map(|digest| digest.algorithm()), Some("sha256"));
/// # Ok::<(), tallylog_gateway::Error>(())
/// ```
#[derive(Debug, Clone, Default)]
pub struct Rules {
    rules: Arc<[Rule]>,
    digest: Option<Arc<ContentHash>>,
}

/// It applies when each of its conditions holds.
#[derive(Debug)]
pub(crate) struct Rule {
    pub name: String,
    pub category: Option<String>,
    statuses: Vec<u16>,
    header: Option<(HeaderName, Option<String>)>,
    json: Option<(Vec<String>, Test)>,
    openings: Vec<String>,
}

#[derive(Debug)]
enum Test {
    IsSet,
    Equals(Vec<String>),
    StartsWith(Vec<String>),
    Contains(Vec<String>),
}

/// The rules that an answer's status and headers leave in play, and whether its JSON has met each.
pub(crate) struct Matching {
    rules: Arc<[Rule]>,
    in_play: Vec<(usize, bool)>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    deny: Vec<Written>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    name: String,
    category: Option<String>,
    status: Option<toml::Value>,
    header: Option<String>,
    json: Option<String>,
    equals: Option<toml::Value>,
    starts_with: Option<toml::Value>,
    contains: Option<toml::Value>,
    opens_with: Option<toml::Value>,
}

impl Rules {
    /// Reads a TOML file of `[[deny]]` tables.
    ///
    /// # Errors
    /// If it has none, or one with no condition or with a condition that cannot hold.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        let text = text::decode(file).map_err(|cause| Error::Config(cause.to_string()))?;
        let text = text.replace("\r\n", "\n").replace('\r', "\n").trim_end().to_owned() + "\n";
        let written: File = toml::from_str(&text).map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            let (line, problem) = (before.split('\n').count(), error.message());
            Error::Config(format!("line {line}: {problem}; rules are [[deny]] tables in TOML"))
        })?;
        if written.deny.is_empty() {
            return Err(Error::Config("there is no rule; each starts with a line [[deny]]".into()));
        }
        let mut names = BTreeSet::new();
        let rules = written.deny.into_iter().map(|written| {
            let name = quoted(&written.name);
            let rule = match names.insert(written.name.clone()) {
                true => Rule::new(written),
                false => Err("another rule has that name".into()),
            };
            rule.map_err(|problem| Error::Config(format!("rule {name}: {problem}")))
        });
        let digest = Some(ContentHash::sha256(text.as_bytes()).into());
        Ok(Self { rules: rules.collect::<Result<_, _>>()?, digest })
    }

    /// The SHA-256 of the file, as UTF-8 with Unix line ends. Without a file there is none.
    pub fn digest(&self) -> Option<&ContentHash> {
        self.digest.as_deref()
    }

    pub(crate) fn matching(&self, status: u16, headers: &HeaderMap) -> Matching {
        let fitting = self.rules.iter().enumerate().filter(|(_, rule)| rule.fits(status, headers));
        let in_play = fitting.map(|(position, rule)| (position, rule.json.is_none())).collect();
        Matching { rules: self.rules.clone(), in_play }
    }
}

impl Rule {
    fn new(written: Written) -> Result<Self, String> {
        let named = |text: &str| {
            as_name(text).ok_or("its name and category go to the log, so give each as one word")
        };
        let status = |text: &String| text.parse().ok().filter(|status| (200..600).contains(status));
        let statuses = list(written.status, "status")?.iter().map(status).collect::<Option<_>>();
        let header = written.header.map(|header| {
            let (name, value) = header.split_once(':').unzip();
            let name = name.unwrap_or(&header).trim().parse::<HeaderName>();
            let name = name.map_err(|_| "write its header as \"Name\" or \"Name: value\"");
            name.map(|name| (name, value.map(|value| value.trim().to_owned())))
        });
        let equals = list(written.equals, "equals")?;
        let starts = list(written.starts_with, "starts_with")?;
        let contains = list(written.contains, "contains")?;
        let test = match (equals.is_empty(), starts.is_empty(), contains.is_empty()) {
            (true, true, true) => Test::IsSet,
            _ if written.json.is_none() => {
                return Err("equals, starts_with and contains need a path in json; for the \
                            answer's first words, use opens_with"
                    .into());
            }
            (false, true, true) => Test::Equals(equals),
            (true, false, true) => Test::StartsWith(starts),
            (true, true, false) => Test::Contains(contains),
            _ => return Err("give only one of equals, starts_with and contains".into()),
        };
        let openings = list(written.opens_with, "opens_with")?;
        let rule = Self {
            name: named(&written.name)?,
            category: written.category.as_deref().map(named).transpose()?,
            statuses: statuses.ok_or("a status is a number from 200 to 599")?,
            header: header.transpose()?,
            json: written.json.as_deref().map(steps).transpose()?.map(|path| (path, test)),
            openings: openings
                .iter()
                .map(|words| opening::phrase(words))
                .collect::<Result<_, _>>()?,
        };
        let reads_the_head = !rule.statuses.is_empty() || rule.header.is_some();
        if !reads_the_head && rule.json.is_none() && rule.openings.is_empty() {
            return Err("give it a status, a header, a json path or opens_with".into());
        }
        Ok(rule)
    }

    fn fits(&self, status: u16, headers: &HeaderMap) -> bool {
        let has_header = |(name, wanted): &(HeaderName, Option<String>)| {
            headers.get_all(name).iter().any(|value| {
                let is_it =
                    |wanted: &String| value.as_bytes().eq_ignore_ascii_case(wanted.as_bytes());
                wanted.as_ref().is_none_or(is_it)
            })
        };
        (self.statuses.is_empty() || self.statuses.contains(&status))
            && self.header.as_ref().is_none_or(has_header)
    }
}

impl Test {
    fn holds_at(&self, json: Json<'_>, path: &[String]) -> bool {
        let Some((step, rest)) = path.split_first() else {
            let text = json.scalar();
            return match self {
                Self::IsSet => json.is_set(),
                Self::Equals(wanted) => wanted.iter().any(|wanted| *wanted == text),
                Self::StartsWith(wanted) => wanted.iter().any(|wanted| text.starts_with(wanted)),
                Self::Contains(wanted) => wanted.iter().any(|wanted| text.contains(wanted)),
            };
        };
        if step == "*" {
            let mut children = json.items().chain(json.members().map(|(_, value)| value));
            return children.any(|child| self.holds_at(child, rest));
        }
        let item = step.parse().ok().and_then(|position| json.items().nth(position));
        self.holds_at(item.unwrap_or_else(|| json.get(step)), rest)
    }
}

impl Matching {
    /// Takes the whole body, or one event of a stream.
    pub fn see(&mut self, document: Json<'_>) {
        for (position, is_met) in self.in_play.iter_mut().filter(|(_, is_met)| !is_met) {
            let condition = self.rules[*position].json.as_ref();
            *is_met = condition.is_some_and(|(path, test)| test.holds_at(document, path));
        }
    }

    pub fn needs_openings(&self) -> bool {
        self.in_play.iter().any(|(position, _)| !self.rules[*position].openings.is_empty())
    }

    /// The first rule by which the whole request was refused.
    pub fn of_answer(&self) -> Option<&Rule> {
        self.met().find(|rule| rule.openings.is_empty())
    }

    /// The first rule by which a choice that opens so is a refusal.
    pub fn of_choice(&self, opening: &Opening) -> Option<&Rule> {
        self.met().find(|rule| rule.openings.iter().any(|phrase| opening.starts_with(phrase)))
    }

    fn met(&self) -> impl Iterator<Item = &Rule> {
        let met = self.in_play.iter().filter(|(_, is_met)| *is_met);
        met.map(|(position, _)| &self.rules[*position])
    }
}

/// One value, or a list of which any may match.
fn list(given: Option<toml::Value>, name: &str) -> Result<Vec<String>, String> {
    let values = match given {
        None => return Ok(Vec::new()),
        Some(toml::Value::Array(values)) => values,
        Some(value) => vec![value],
    };
    let texts = values.into_iter().map(|value| match value {
        toml::Value::String(text) => Some(text).filter(|text| !text.is_empty()),
        toml::Value::Integer(number) => Some(number.to_string()),
        toml::Value::Boolean(truth) => Some(truth.to_string()),
        _ => None,
    });
    let texts = texts.collect::<Option<Vec<_>>>().filter(|texts| !texts.is_empty());
    texts.ok_or(format!("{name} takes a text that is not empty, a whole number, or a list of them"))
}

/// The steps of `choices.0.text`, which may also be written `$.choices[0].text` or `/choices/0/text`.
fn steps(path: &str) -> Result<Vec<String>, &'static str> {
    let dotted = path.replace('[', ".").replace(']', "");
    let steps = match path.strip_prefix('/') {
        Some(pointer) => pointer.split('/'),
        None => dotted.strip_prefix("$.").unwrap_or(&dotted).split('.'),
    };
    let steps = Vec::from_iter(steps.map(str::to_owned));
    let is_name = |step: &String| !step.is_empty() && !step.contains(['\'', '"', '?', '=', ' ']);
    let advice = "write its json path as error.code or choices.*.message.flagged";
    if steps.iter().all(is_name) { Ok(steps) } else { Err(advice) }
}
