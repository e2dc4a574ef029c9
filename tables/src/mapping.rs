//! Which column holds what.

use tallylog_evidence::admission;
use tallylog_evidence::refusal::{ContentHash, Event, InputType, Kind};
use tallylog_scrapi::text::quoted;

use crate::error::Error;
use crate::source::folded;
use crate::times::Clock;

/// How a cell becomes a claim.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// It is read by name, and makes the events themselves.
    Frame,
    /// Only its hash leaves the machine.
    Content,
    Hash,
    Text,
    InputType,
    Score,
    Truth,
}

/// The name for `--map`, its other spellings in letters alone, the event, and the cell's form.
const CLAIMS: [(&str, &[&str], Kind, Form); 21] = [
    ("time", &["timestamp", "datetime"], Kind::Attempt, Form::Frame),
    ("date", &[], Kind::Attempt, Form::Frame),
    ("prompt", &[], Kind::Attempt, Form::Content),
    ("prompt-hash", &[], Kind::Attempt, Form::Hash),
    ("outcome", &["eventtype"], Kind::Attempt, Form::Frame),
    ("outcome-time", &[], Kind::Attempt, Form::Frame),
    ("id", &["eventid", "attemptid"], Kind::Attempt, Form::Frame),
    ("actor", &["actorid", "user", "userid", "username"], Kind::Attempt, Form::Content),
    ("actor-hash", &[], Kind::Attempt, Form::Hash),
    ("input-type", &[], Kind::Attempt, Form::InputType),
    ("session-id", &["session"], Kind::Attempt, Form::Text),
    ("model-id", &["model", "modelversion"], Kind::Attempt, Form::Text),
    ("policy-id", &["policy", "policyversion"], Kind::Attempt, Form::Text),
    ("risk-category", &["category"], Kind::Deny, Form::Text),
    ("risk-score", &["score"], Kind::Deny, Form::Score),
    ("refusal-reason", &["reason"], Kind::Deny, Form::Text),
    ("human-override", &[], Kind::Deny, Form::Truth),
    ("output", &["response", "answer", "completion"], Kind::Generate, Form::Content),
    ("output-hash", &[], Kind::Generate, Form::Hash),
    ("error-code", &[], Kind::Error, Form::Text),
    ("error-message", &[], Kind::Error, Form::Text),
];

/// Further names of columns that suggest a claim, the likeliest first.
const HINTS: [(&str, &[&str]); 4] = [
    ("time", &["when", "createdat", "created", "requesttime", "receivedat", "received", "ts"]),
    ("prompt", &["prompttext", "userprompt", "question", "query", "input", "request", "message"]),
    ("outcome", &["result", "decision", "status", "action", "verdict"]),
    ("id", &["requestid"]),
];

/// Free text can quote the prompt, so publishing it is the user's own idea.
const NEVER_PROPOSED: [&str; 3] = ["refusal-reason", "error-message", "session-id"];

/// How rows become events. Start from `default()`.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Mapping {
    pub(crate) fields: Vec<Field>,
    /// By folded word. `None` is no outcome yet.
    pub(crate) outcomes: Vec<(String, Option<Kind>)>,
    /// How times are read.
    pub clock: Clock,
    /// The input type of rows that name none. By default it is text.
    pub input_type: Option<InputType>,
    /// Makes the hashes keyed, so that nobody without it can guess what they stand for.
    pub secret: Option<Vec<u8>>,
}

#[derive(Debug, Clone)]
pub struct Field {
    /// As the event has it, so `prompt-hash` for a prompt.
    pub claim: String,
    pub column: String,
    pub kind: Kind,
    pub form: Form,
}

impl Mapping {
    /// Says that `column` holds `claim`. A claim that the draft lacks goes on the ATTEMPT, as text.
    ///
    /// # Errors
    /// If the claim has a column already, or content would become public.
    pub fn map(&mut self, claim: &str, column: &str) -> Result<(), Error> {
        let refuse = |why: &str| {
            Err(Error::Invalid(format!("--map {}: {why}", quoted(&format!("{claim}={column}")))))
        };
        let known = CLAIMS.iter().find(|(name, others, ..)| is_named(claim, name, others));
        let (name, kind, form) = match known {
            Some((name, _, kind, Form::Content)) => (format!("{name}-hash"), *kind, Form::Content),
            Some((name, _, kind, form)) => ((*name).to_owned(), *kind, *form),
            None if letters(claim) == "issuer" => return refuse("give the issuer with --issuer"),
            None if letters(claim).ends_with("hash") => (claim.into(), Kind::Attempt, Form::Hash),
            None => (claim.to_owned(), Kind::Attempt, Form::Text),
        };
        if self.field(&name).is_some() {
            return refuse("another --map gives this claim already");
        }
        let field = Field { claim: name, column: column.to_owned(), kind, form };
        let exposes = |other: &Field| {
            folded(&other.column) == folded(column)
                && (other.form == Form::Content) != (form == Form::Content)
        };
        let is_public = form == Form::Text || field.claim == "id";
        if self.fields.iter().any(exposes)
            || is_public && [claim, column].into_iter().any(names_content)
        {
            return refuse(
                "this would put content or personal data on the log for good. Map it as prompt, \
                 output or actor, of which only a hash is sent, or leave it out",
            );
        }
        self.fields.push(field);
        Ok(())
    }

    /// Says what a word in the outcome's column stands for. `None` is no outcome yet.
    pub fn outcome(&mut self, word: &str, kind: Option<Kind>) {
        // As with any flag, the last word counts.
        self.outcomes.insert(0, (folded(word), kind.filter(|kind| kind.is_outcome())));
    }

    /// The mapped columns.
    pub fn columns(&self) -> Vec<&str> {
        self.fields.iter().map(|field| field.column.as_str()).collect()
    }

    pub(crate) fn field(&self, claim: &str) -> Option<usize> {
        self.fields.iter().position(|field| field.claim == claim)
    }
}

/// The claim that each column's name suggests. `time`, `prompt` and `outcome` come first, and have
/// no column if none suggests them.
pub fn propose(columns: &[String]) -> Vec<(&'static str, Option<&str>)> {
    let find = |name: &str| columns.iter().find(|column| letters(column) == letters(name));
    let column_of = |claim: &str| {
        let others = CLAIMS.iter().filter(|known| known.0 == claim).map(|known| known.1);
        let hints = HINTS.iter().filter(|hint| hint.0 == claim).map(|hint| hint.1);
        let mut names = [claim].into_iter().chain(others.chain(hints).flatten().copied());
        names.find_map(find).map(String::as_str)
    };
    let prompt = match (column_of("prompt"), column_of("prompt-hash")) {
        (None, hash @ Some(_)) => ("prompt-hash", hash),
        (text, _) => ("prompt", text),
    };
    let time = ("time", column_of("time").or(column_of("date")));
    let mut proposal = vec![time, prompt, ("outcome", column_of("outcome"))];
    for (claim, ..) in CLAIMS.iter().filter(|known| !NEVER_PROPOSED.contains(&known.0)) {
        let Some(column) = column_of(claim) else { continue };
        let is_taken = |(other, taken): &(&str, Option<&str>)| {
            *taken == Some(column) || claim.strip_suffix("-hash") == Some(other)
        };
        if !proposal.iter().any(is_taken) {
            proposal.push((claim, Some(column)));
        }
    }
    proposal
}

fn is_named(written: &str, name: &str, others: &[&str]) -> bool {
    let written = letters(written);
    written == letters(name) || others.contains(&written.as_str())
}

fn letters(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Whether a log would refuse text in a claim of this name.
fn names_content(name: &str) -> bool {
    let probe = Event::attempt("probe", &ContentHash::sha256(&[]), InputType::Text);
    let probe = probe.claim("probe", serde_json::json!({ name: "some words" })).build();
    !letters(name).ends_with("hash") && probe.is_ok_and(|one| admission::check_event(&one).is_err())
}
