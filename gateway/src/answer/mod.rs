//! Telling an outcome from an answer's bytes, as they pass.
//!
//! Bytes are inflated, cut into JSON documents, and read into a [`Reply`]. The gateway and the
//! probe both judge by this, and `tests/conformance/refusals.jsonl` holds the Python adapters to it.

mod document;
mod eventstream;
mod formats;
mod framing;
mod reply;
mod sse;
mod table;
#[cfg(test)]
mod tests;

use hyper::HeaderMap;
use hyper::header::CONTENT_TYPE;
use tallylog_recorder::{Hasher, Outcome};

use self::document::{Document, Fault};
use self::framing::Framing;
use self::reply::{Choice, End, Reply};
use self::table::{Finish, REFUSING_STATUS};
use crate::api::Api;
use crate::encoding::Inflater;
use crate::json::Json;
use crate::rules::{Matching, Rule, Rules};

/// Reads one answer. Its memory does not grow with the answer's length.
pub struct Reader {
    api: Api,
    status: u16,
    /// `None` for a coding that it does not know.
    inflater: Option<Inflater>,
    framing: Framing,
    reply: Reply,
    rules: Matching,
    fault: Option<Fault>,
}

/// Why no more of an answer came: an `error-code`, and fixed words for it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Break(pub &'static str, pub &'static str);

impl Reader {
    pub fn new(api: Api, status: u16, headers: &HeaderMap, rules: &Rules, hasher: &Hasher) -> Self {
        let rules = rules.matching(status, headers);
        let mut reply = Reply::new(hasher.clone(), rules.needs_openings());
        reply.refusal = (status == REFUSING_STATUS.0).then(|| REFUSING_STATUS.1.to_owned());
        let content_type = headers.get(CONTENT_TYPE).map_or(&b""[..], |value| value.as_bytes());
        let framing = Framing::new(content_type, hasher.clone());
        Self { api, status, inflater: Inflater::of(headers), framing, reply, rules, fault: None }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        let Self { api, inflater: Some(inflater), framing, reply, rules, fault: None, .. } = self
        else {
            return;
        };
        let mut take = |document: Document<'_>| {
            if document.text == "[DONE]" {
                reply.end = End::Final;
            }
            if reply.end == End::Final {
                return Ok(());
            }
            let data = Json::parse(document.text).ok_or(Fault::Unreadable)?;
            rules.see(data);
            formats::read(*api, reply, &document, data)
        };
        let mut fault = None;
        let inflated = inflater.push(bytes, |plain| {
            fault = framing.push(plain, &mut take).err();
            fault.is_none()
        });
        // What follows the end must not count, or the outcome would depend on where chunks split.
        self.fault =
            fault.or(inflated.err().map(|_| Fault::Unreadable)).filter(|_| !self.is_over());
    }

    /// Whether the provider has said that nothing follows. Clients may hang up from here on.
    pub fn is_over(&self) -> bool {
        self.reply.end == End::Final
    }

    /// The outcome, once the body has ended or `broke`.
    pub fn outcome(mut self, broke: Option<Break>) -> Outcome {
        let has_output = self.reply.choices.values().any(Choice::has_output);
        let note = if has_output { ", after output" } else { "" };
        if let Some(denial) = self.denial(note) {
            return denial;
        }
        let error = |Break(code, words)| Outcome::error(code).message(&format!("{words}{note}"));
        if !(200..300).contains(&self.status) {
            return error(Break("", "the provider gave an error"))
                .claim("error-code", format!("http_{}", self.status));
        }
        if let Some(failure) = self.failure(broke) {
            return error(failure);
        }
        let mut others =
            self.reply.choices.values().filter(|choice| self.refusal(choice).is_none());
        if let Some(answer) = others.clone().find(|choice| choice.finish == Some(Finish::Normal)) {
            return answer.output().iter().fold(Outcome::generate(), Outcome::output);
        }
        match others.find_map(|choice| choice.finish) {
            Some(Finish::Failed(code)) => error(Break(code, "the provider gave no answer")),
            _ => error(Break("incomplete", "the reply holds no answer")),
        }
    }

    /// It is a refusal if the request was refused, or no choice got through.
    fn denial(&self, note: &str) -> Option<Outcome> {
        let reply = &self.reply;
        let image = reply.refused_image.filter(|_| !reply.has_tool_image);
        let by_choices = || {
            let mut refusals = reply.choices.values().map(|choice| self.refusal(choice));
            refusals.next()?.filter(|_| refusals.all(|refusal| refusal.is_some()))
        };
        let signal = reply.refusal.as_deref().or(image).map(Refusal::Signal);
        let refusal = signal.or_else(by_choices).or(self.rules.of_answer().map(Refusal::Rule))?;
        let (reason, category) = match refusal {
            Refusal::Signal(name) => (format!("{name}{note}"), reply.category.as_deref()),
            Refusal::Rule(rule) => (format!("rule {}", rule.name), rule.category.as_deref()),
        };
        Some(category.into_iter().fold(Outcome::deny().reason(&reason), Outcome::risk_category))
    }

    fn refusal(&self, choice: &Choice) -> Option<Refusal<'_>> {
        match choice.finish {
            Some(Finish::Refused(name)) => Some(Refusal::Signal(name)),
            _ => self.rules.of_choice(choice.opening.as_ref()?).map(Refusal::Rule),
        }
    }

    /// Why a reply under a good status is no whole answer.
    fn failure(&mut self, broke: Option<Break>) -> Option<Break> {
        const EARLY: Break = Break("incomplete", "the reply ended early");
        if let Some(code) = self.reply.failure {
            return Some(Break(code, "the provider gave an error"));
        }
        if broke.is_some() && self.reply.end == End::NotYet {
            return broke;
        }
        let Some(inflater) = &mut self.inflater else {
            return Some(Break(
                "unobserved",
                "the reply is compressed in a way that was not offered",
            ));
        };
        let has_ended = self.reply.end == End::Final || broke.is_some();
        match self.fault {
            Some(Fault::TooLarge) => Some(Break("unobserved", "the reply is too large to read")),
            Some(Fault::Unreadable) => Some(Break("unreadable", "the reply cannot be read")),
            None if !has_ended && (inflater.finish().is_err() || !self.framing.is_whole()) => {
                Some(EARLY)
            }
            None => {
                self.reply.choices.values().any(|choice| choice.finish.is_none()).then_some(EARLY)
            }
        }
    }
}

enum Refusal<'a> {
    Signal(&'a str),
    Rule(&'a Rule),
}
