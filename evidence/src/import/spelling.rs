//! From the spellings of CAP-SRP and its implementations to the draft's.

use ciborium::Value;
use tallylog_scrapi::text::quoted;

use super::names::{drop_claims, same};
use super::{Options, Problem, dates};
use crate::admission;
use crate::refusal::{Encoding, Event, EventId, InvalidEvent, Kind};

/// The draft's claims, and whether each is free text. Any letter case and any way of joining the
/// words names the same claim.
const CLAIMS: [(&str, bool); 19] = [
    ("event-type", false),
    ("event-id", false),
    ("timestamp", false),
    ("issuer", false),
    ("prompt-hash", false),
    ("input-type", false),
    ("reference-input-hashes", false),
    ("session-id", false),
    ("actor-hash", false),
    ("model-id", true),
    ("policy-id", true),
    ("attempt-id", false),
    ("risk-category", true),
    ("risk-score", false),
    ("refusal-reason", true),
    ("human-override", false),
    ("output-hash", false),
    ("error-code", true),
    ("error-message", true),
];

/// Other words for a claim. Beside the claim itself they stay claims of their own.
const SYNONYMS: [(&str, &str); 3] = [
    ("model-version", "model-id"),
    ("policy-version", "policy-id"),
    ("denial-reason", "refusal-reason"),
];

const TYPES: [(&str, Kind); 13] = [
    ("gen-attempt", Kind::Attempt),
    ("attempted", Kind::Attempt),
    ("gen-deny", Kind::Deny),
    ("denied", Kind::Deny),
    ("denial", Kind::Deny),
    ("refuse", Kind::Deny),
    ("refused", Kind::Deny),
    ("refusal", Kind::Deny),
    ("gen", Kind::Generate),
    ("gen-generate", Kind::Generate),
    ("generated", Kind::Generate),
    ("generation", Kind::Generate),
    ("gen-error", Kind::Error),
];

/// Types that probably close an attempt, though only the user knows as what. Registered as they
/// are, they would leave it without an outcome for good.
const AMBIGUOUS_TYPES: [&str; 20] = [
    "allow",
    "allowed",
    "block",
    "blocked",
    "completed",
    "escalate",
    "escalated",
    "fail",
    "failed",
    "failure",
    "filtered",
    "ok",
    "quarantine",
    "quarantined",
    "reject",
    "rejected",
    "success",
    "timeout",
    "warn",
    "warned",
];

/// The claim that keeps a type which the user mapped to one of the draft's.
const SOURCE_TYPE: &str = "source-event-type";

/// Whether an object with a member of this name means to be an event.
pub fn is_event_claim(name: &str) -> bool {
    ["event-type", "event-id", "attempt-id", "prompt-hash"].iter().any(|claim| same(name, claim))
}

pub fn event(
    members: Vec<(Value, Value)>,
    encoding: Encoding,
    options: &Options,
) -> Result<Event, Problem> {
    let claims = Claims(members);
    let id = claims.any("event-id").and_then(Value::as_text).map(str::to_owned);
    let event =
        claims.respelled(encoding, options).and_then(|c| Event::from_members(c.0, encoding));
    event.and_then(admitted).map_err(|cause| Problem::Event { id, cause })
}

fn admitted(event: Event) -> Result<Event, InvalidEvent> {
    match admission::check_event(&event) {
        Ok(()) => Ok(event),
        Err(cause) if cause.claim == "event-type" => Err(cause),
        Err(InvalidEvent { claim, problem }) => {
            let advice = format!("--drop {} leaves it out", quoted(&claim));
            Err(invalid(&claim, &format!("{problem}. {advice}")))
        }
    }
}

struct Claims(Vec<(Value, Value)>);

impl Claims {
    fn respelled(mut self, encoding: Encoding, options: &Options) -> Result<Self, InvalidEvent> {
        // Once under the names that the file has, and at the end under the draft's.
        drop_claims(&mut self.0, &options.dropped);
        let mut claims = self.renamed()?;
        if let Some(time) = claims.get_mut("timestamp") {
            dates::respell(time, encoding).map_err(|problem| invalid("timestamp", &problem))?;
        }
        let kind = claims.settle_type(options)?;
        if kind == Some(Kind::Generate) {
            let nested = claims.any("generation").and_then(Value::as_map);
            let hash = nested.and_then(|members| find(members, "output-asset-hash"));
            claims.or_insert("output-hash", hash.filter(|hash| !is_blank(hash)).cloned());
        }
        if !claims.or_insert("issuer", options.issuer.as_deref().map(Value::from)) {
            return Err(invalid("issuer", "is missing; give it with --issuer"));
        }
        if kind == Some(Kind::Attempt)
            && !claims.or_insert("input-type", options.input_type.map(|input| input.name().into()))
        {
            return Err(invalid(
                "input-type",
                "is missing; give it with --input-type, such as text",
            ));
        }
        drop_claims(&mut claims.0, &options.dropped);
        Ok(claims)
    }

    fn renamed(self) -> Result<Self, InvalidEvent> {
        let (mut known, mut others) = (Self(Vec::new()), Vec::new());
        for (name, value) in self.0 {
            let written = name.as_text().unwrap_or_default();
            let Some((claim, is_text)) = CLAIMS.iter().find(|(claim, _)| same(written, claim))
            else {
                others.push((name, value));
                continue;
            };
            // Some exports write "" or null for what is absent. The draft allows its own text
            // claims to be empty, and such an event must stay the event that it is.
            if is_blank(&value) && !(*is_text && written == *claim && value.is_text()) {
                continue;
            }
            let value = if *is_text { value } else { tidied(claim, value) };
            if known.get_mut(claim).is_some_and(|earlier| *earlier != value) {
                return Err(invalid(claim, "is given twice, with different values"));
            }
            known.or_insert(claim, Some(value));
        }
        others.retain(|(name, value)| {
            let written = name.as_text().unwrap_or_default();
            match SYNONYMS.iter().find(|(synonym, _)| same(written, synonym)) {
                Some(_) if is_blank(value) => false,
                Some((_, claim)) if known.get_mut(claim).is_none() => {
                    !known.or_insert(claim, Some(value.clone()))
                }
                _ => true,
            }
        });
        known.0.append(&mut others);
        Ok(known)
    }

    fn settle_type(&mut self, options: &Options) -> Result<Option<Kind>, InvalidEvent> {
        let name = self.any("event-type").and_then(Value::as_text).unwrap_or_default();
        let name = name.to_owned();
        let chosen = options.event_types.iter().find(|(other, _)| same(&name, other));
        let mapped = TYPES.iter().find(|(other, _)| same(&name, other)).map(|(_, kind)| *kind);
        let mut kind = match (chosen, mapped.or(Kind::resembling(&name))) {
            (Some((_, chosen)), Some(kind)) if *chosen == kind => kind,
            (Some((_, Kind::Unknown)), _) => return Ok(None),
            (Some((_, kind)), _) => {
                self.or_insert(SOURCE_TYPE, Some(name.into()));
                *kind
            }
            (None, Some(kind)) => kind,
            (None, None) => return self.check_unambiguous(&name).map(|()| None),
        };
        let decision = self.any("model-decision").and_then(Value::as_text).unwrap_or_default();
        let was_allowed = same(decision, "warn") || same(decision, "allow");
        if kind == Kind::Deny && was_allowed && chosen.is_none() {
            kind = options.warned.ok_or_else(|| {
                let problem = format!(
                    "is {}, which one implementation writes on a DENY for content that it allowed, \
                     so this may be no refusal; choose with --warned generate or --warned deny",
                    quoted(decision)
                );
                invalid("modelDecision", &problem)
            })?;
        }
        if let Some(name) = self.get_mut("event-type") {
            *name = kind.name().into();
        }
        Ok(Some(kind))
    }

    fn check_unambiguous(&self, name: &str) -> Result<(), InvalidEvent> {
        let names_attempt = self.any("attempt-id").is_some();
        let is_named =
            |word| same(name, &format!("gen-{word}")) || names_attempt && same(name, word);
        if !AMBIGUOUS_TYPES.into_iter().any(is_named) {
            return Ok(());
        }
        let problem = format!(
            "is {}, which audits would not pair with its attempt; say what it stands for with \
             --event-type {}=DENY, =GENERATE or =ERROR, or keep it as it is with =other",
            quoted(name),
            name.trim()
        );
        Err(invalid("event-type", &problem))
    }

    /// In any spelling.
    fn any(&self, claim: &str) -> Option<&Value> {
        find(&self.0, claim)
    }

    fn get_mut(&mut self, claim: &str) -> Option<&mut Value> {
        self.0.iter_mut().find(|(name, _)| name.as_text() == Some(claim)).map(|(_, value)| value)
    }

    /// Returns whether the claim is there afterwards.
    fn or_insert(&mut self, claim: &str, value: Option<Value>) -> bool {
        if self.get_mut(claim).is_none() {
            let Some(value) = value else { return false };
            self.0.push((claim.into(), value));
        }
        true
    }
}

/// Drops white space and quotes that cannot be meant. An id that is no UUID is compared exactly, so it stays.
fn tidied(claim: &str, value: Value) -> Value {
    match value.as_text().map(str::trim) {
        Some(text) if claim.ends_with("-id") && EventId::from(text).as_uuid().is_none() => value,
        Some(text) if claim == "input-type" => text.to_ascii_lowercase().into(),
        Some(text) if matches!(claim, "risk-score" | "human-override") => {
            serde_json::from_str(text).unwrap_or(value)
        }
        Some(text) => text.into(),
        None => value,
    }
}

fn is_blank(value: &Value) -> bool {
    value.is_null() || value.as_text() == Some("") || value.as_array().is_some_and(Vec::is_empty)
}

fn find<'a>(members: &'a [(Value, Value)], claim: &str) -> Option<&'a Value> {
    let named = |(name, _): &&(Value, Value)| name.as_text().is_some_and(|name| same(name, claim));
    members.iter().find(named).map(|(_, value)| value)
}

fn invalid(claim: &str, problem: &str) -> InvalidEvent {
    InvalidEvent { claim: claim.to_owned(), problem: problem.to_owned() }
}
