//! Signs of a refusal event in a payload that cannot be read as one.
//!
//! The audit must not pass over an outcome because of how it is spelled or wrapped, and it cannot
//! know every spelling. So it looks for two things: a map that resembles an event, and the id of an
//! attempt. `docs/evidence-files.md` states these rules for other verifiers.

use std::collections::BTreeSet;

use ciborium::Value;
use tallylog_scrapi::{cbor, text};
use uuid::Uuid;

use super::{Event, EventId, Kind};
use crate::json;

/// How often a string may hold another document.
const MAX_WRAPPINGS: u8 = 4;
const ATTEMPT_WORDS: [&str; 3] = ["attempt", "attempted", "genattempt"];
const OUTCOME_WORDS: [&str; 14] = [
    "deny",
    "denied",
    "denial",
    "gendeny",
    "refuse",
    "refused",
    "refusal",
    "gen",
    "generate",
    "generated",
    "generation",
    "gengenerate",
    "error",
    "generror",
];

#[derive(Debug, Default)]
pub(crate) struct Traces {
    /// Whether it holds an event in another spelling or wrapping.
    pub resembles_event: bool,
    /// Whether it is an event of an unknown type with an `attempt-id`.
    pub gives_attempt_id: bool,
    /// What could be ids of attempts.
    pub ids: BTreeSet<EventId>,
}

impl Traces {
    /// Of a payload that is no event.
    pub fn of_payload(bytes: &[u8]) -> Self {
        let mut traces = Self::default();
        traces.search_bytes(bytes, MAX_WRAPPINGS);
        traces
    }

    /// Of the claims that the audit does not read: all of an unknown type's, and of a known type's
    /// those that the draft does not give it.
    pub fn of_event(event: &Event) -> Self {
        let mut traces = Self::default();
        let mut unread: Vec<_> = event.unknown_claims().map(|(n, v)| (fold(n), v)).collect();
        if event.kind() == Kind::Unknown {
            let name = fold(event.type_name());
            traces.resembles_event = is_type_word(&name);
            traces.search_members(&unread, MAX_WRAPPINGS);
            traces.gives_attempt_id =
                unread.iter().any(|(name, value)| name == "attemptid" && !value.is_null());
        } else if !unread.is_empty() {
            // A known event may well name a session or an earlier request.
            unread.retain(|(_, value)| !value.is_null());
            traces.search_members(&unread, MAX_WRAPPINGS);
            if !traces.resembles_event {
                traces.ids.clear();
            }
        }
        traces
    }

    /// Adds the ids that a statement's subject stands for.
    pub fn add_subject(&mut self, subject: &str) {
        self.ids.insert(EventId::of_subject(subject));
        self.search_for_uuids(subject.as_bytes());
    }

    fn search_bytes(&mut self, bytes: &[u8], wrappings: u8) {
        if let Ok(text) = text::decode(bytes) {
            return self.search_text(&text, wrappings);
        }
        self.search_for_uuids(bytes);
        let Some(wrappings) = wrappings.checked_sub(1) else { return };
        let mut rest = bytes;
        while let Some(0x80..=0xdb) = rest.first()
            && let Ok(item) = cbor::take(&mut rest, "the payload")
        {
            self.search(&item, wrappings);
        }
    }

    fn search_text(&mut self, text: &str, wrappings: u8) {
        self.search_for_uuids(text.as_bytes());
        self.search_for_labelled_ids(text);
        let Some(wrappings) = wrappings.checked_sub(1) else { return };
        if !text.trim_start().starts_with(['{', '[', '"']) || json::check_count(text).is_err() {
            return;
        }
        let values = serde_json::Deserializer::from_str(text).into_iter::<Value>();
        values.map_while(Result::ok).for_each(|value| self.search(&value, wrappings));
    }

    fn search(&mut self, value: &Value, wrappings: u8) {
        match value {
            Value::Text(text) => self.search_text(text, wrappings),
            Value::Bytes(bytes) if bytes.len() == 16 => self.ids.extend(EventId::read(value)),
            Value::Bytes(bytes) => self.search_bytes(bytes, wrappings),
            Value::Tag(_, inner) => self.search(inner, wrappings),
            Value::Array(items) => {
                let unnamed: Vec<_> = items.iter().map(|item| (String::new(), item)).collect();
                self.search_members(&unnamed, wrappings);
            }
            Value::Map(members) => {
                let name = |key: &Value| match key {
                    Value::Integer(_) => "0".to_owned(),
                    key => fold(key.as_text().unwrap_or_default()),
                };
                members.iter().for_each(|(key, _)| self.search(key, wrappings));
                let named: Vec<_> = members.iter().map(|(key, value)| (name(key), value)).collect();
                self.search_members(&named, wrappings);
            }
            _ => {}
        }
    }

    fn search_members(&mut self, members: &[(String, &Value)], wrappings: u8) {
        let has = |wanted: &str| members.iter().any(|(name, _)| name == wanted);
        let words = || members.iter().filter_map(|(name, v)| Some((name, v.as_text()?)));
        let has_outcome = words().any(|(_, word)| OUTCOME_WORDS.contains(&&*fold(word)));
        let is_attempt = words()
            .any(|(name, word)| name == "eventtype" && ATTEMPT_WORDS.contains(&&*fold(word)));
        let is_number = |name: &str| !name.is_empty() && name.bytes().all(|b| b.is_ascii_digit());
        let is_numbered = members.len() >= 4
            && words().any(|(name, word)| {
                is_number(name) && is_type_word(&fold(word)) && word == word.to_ascii_uppercase()
            });
        self.resembles_event |=
            has_outcome && has("attemptid") || is_attempt && has("prompthash") || is_numbered;
        for (name, value) in members {
            if has_outcome || name == "attemptid" {
                let number = value.as_integer().map(|number| i128::from(number).to_string());
                let text = value.as_text().or(number.as_deref().filter(|_| name == "attemptid"));
                self.ids.extend(text.filter(|text| EventId::fits(text)).map(EventId::of_subject));
            }
            self.search(value, wrappings);
        }
    }

    /// With hyphens anywhere, and without them if no other hex digit is next to it.
    fn search_for_uuids(&mut self, text: &[u8]) {
        let runs = text.split(|byte| !byte.is_ascii_hexdigit() && *byte != b'-');
        for run in runs.filter(|run| run.len() >= 32) {
            let hyphenated = run.windows(36).filter(|window| window[8] == b'-');
            let plain = run.split(|byte| *byte == b'-').filter(|digits| digits.len() == 32);
            let uuids = hyphenated.chain(plain).filter_map(|text| Uuid::try_parse_ascii(text).ok());
            self.ids.extend(uuids.map(EventId::from_uuid));
        }
    }

    /// As in `attempt_id: 7` or `<AttemptId>7<`, whatever the syntax around it.
    fn search_for_labelled_ids(&mut self, text: &str) {
        let is_separator = |c: char| c.is_ascii_whitespace() || "\"':=<>,;&{}[]".contains(c);
        let mut words = text.split(is_separator).filter(|word| !word.is_empty());
        while words.any(|word| matches!(word.len(), 9 | 10) && fold(word) == "attemptid") {
            self.ids.extend(words.next().filter(|id| EventId::fits(id)).map(EventId::from));
        }
    }
}

/// A name's ASCII letters and digits, in lower case. Text that is too long to be a name gives none.
pub(crate) fn fold(name: &str) -> String {
    let name = if name.len() > 64 { "" } else { name };
    name.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect()
}

fn is_type_word(folded: &str) -> bool {
    ATTEMPT_WORDS.contains(&folded) || OUTCOME_WORDS.contains(&folded)
}
