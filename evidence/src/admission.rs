//! What a log refuses in a new statement, beyond what makes an entry invalid.
//!
//! These rules may grow stricter with each release. No audit applies them, since an older log
//! admitted such entries honestly.

use ciborium::Value;

use crate::refusal::{ContentHash, Event, InvalidEvent, Kind, Traces, fold};
use crate::{InvalidPayload, Payload};

/// Names that say that their value is what a person wrote or a model answered, or who the person is.
const CONTENT: [&str; 34] = [
    "answer",
    "body",
    "choices",
    "completion",
    "content",
    "contents",
    "conversation",
    "chathistory",
    "email",
    "emailaddress",
    "fullname",
    "generatedtext",
    "input",
    "inputs",
    "instructions",
    "ipaddress",
    "messages",
    "output",
    "outputs",
    "password",
    "phone",
    "phonenumber",
    "prompt",
    "prompts",
    "query",
    "question",
    "reply",
    "requestbody",
    "response",
    "responsebody",
    "text",
    "transcript",
    "usermessage",
    "apikey",
];
/// Words that leave a name's meaning as it is, as in `raw_prompt` and `prompt_text`.
const BEFORE: [&str; 12] = [
    "user",
    "system",
    "raw",
    "original",
    "full",
    "negative",
    "revised",
    "model",
    "actor",
    "client",
    "customer",
    "assistant",
];
const AFTER: [&str; 7] = ["text", "content", "body", "raw", "preview", "excerpt", "snippet"];
/// The draft's own hashes, which need 256 bits on an event of any type.
const DRAFT_HASHES: [&str; 4] = ["prompthash", "outputhash", "actorhash", "referenceinputhashes"];

/// Checks that `payload`, which was parsed from `bytes`, is no event in a spelling that an audit
/// cannot read, and that no claim of an event plainly holds content.
///
/// # Errors
/// With advice. The message never repeats a claim's value.
pub fn check(bytes: &[u8], payload: &Payload) -> Result<(), InvalidPayload> {
    match payload {
        Payload::Event(event) => Ok(check_event(event)?),
        Payload::Other if Traces::of_payload(bytes).resembles_event => Err(InvalidPayload::Syntax(
            "the payload looks like a refusal event, in a spelling or wrapping that no audit can \
             read. Send one event in each statement, as a map with the claims event-type, \
             event-id, timestamp and issuer; `tallylog register` maps other spellings"
                .into(),
        )),
        _ => Ok(()),
    }
}

/// The same for an event that is not yet signed.
///
/// # Errors
/// Naming the claim at fault.
pub fn check_event(event: &Event) -> Result<(), InvalidEvent> {
    for (name, value) in event.unknown_claims() {
        check_claim(name, value, true)?;
    }
    match event.kind() {
        _ if !Traces::of_event(event).resembles_event => Ok(()),
        Kind::Unknown => Err(InvalidEvent::new(
            "event-type",
            "looks like ATTEMPT, DENY, GENERATE or ERROR in another spelling, which no audit would \
             pair; write one of those four, or let `tallylog register` map it",
        )),
        _ => Err(InvalidEvent::new(
            "event-type",
            "is one event's, but the other claims hold a second event; send each by itself",
        )),
    }
}

fn check_claim(name: &str, value: &Value, is_top: bool) -> Result<(), InvalidEvent> {
    let folded = fold(name);
    if folded.ends_with("hash") || folded.ends_with("hashes") {
        let is_drafts = is_top && DRAFT_HASHES.contains(&&*folded);
        let problem = "is named as a hash, but holds none; give hex, or a prefix such as \
                       `sha256:` and hex or base64. The value is not shown, since it may be a prompt";
        let holds = holds_only_hashes(value, is_drafts);
        return if holds { Ok(()) } else { Err(InvalidEvent::new(name, problem)) };
    }
    if names_content(&folded) && holds_text(value) {
        let problem = "would put content or personal data on the log for good; leave it out, or \
                       give its hash in a claim whose name ends in -hash";
        return Err(InvalidEvent::new(name, problem));
    }
    check_inside(value)
}

fn check_inside(value: &Value) -> Result<(), InvalidEvent> {
    match value {
        Value::Map(members) => members.iter().try_for_each(|(name, value)| {
            check_claim(name.as_text().unwrap_or_default(), value, false)
        }),
        Value::Array(items) => items.iter().try_for_each(check_inside),
        Value::Tag(_, inner) => check_inside(inner),
        _ => Ok(()),
    }
}

fn names_content(folded: &str) -> bool {
    let shorter = BEFORE.iter().filter_map(|word| folded.strip_prefix(word));
    shorter.chain([folded]).any(|name| {
        let stems = AFTER.iter().filter_map(|word| name.strip_suffix(word));
        stems.chain([name]).any(|stem| CONTENT.contains(&stem))
    })
}

/// Counts and flags are no content, and neither is a hash.
fn holds_text(value: &Value) -> bool {
    match value {
        Value::Text(_) | Value::Bytes(_) => !holds_only_hashes(value, true),
        Value::Array(items) => items.iter().any(holds_text),
        Value::Map(members) => members.iter().any(|(_, value)| holds_text(value)),
        Value::Tag(_, inner) => holds_text(inner),
        _ => false,
    }
}

/// Other systems' hashes may be short, such as a git commit's, and their exports write null or ""
/// where there is none.
fn holds_only_hashes(value: &Value, needs_256_bits: bool) -> bool {
    match value {
        Value::Null => true,
        Value::Text(text) if text.is_empty() => true,
        Value::Array(items) => items.iter().all(|item| holds_only_hashes(item, needs_256_bits)),
        Value::Map(members) => members.iter().all(|(_, v)| holds_only_hashes(v, needs_256_bits)),
        _ if ContentHash::read(value).is_ok() => true,
        _ if needs_256_bits => false,
        Value::Bytes(bytes) => matches!(bytes.len(), 16 | 20 | 28),
        Value::Text(text) => {
            let (prefix, digits) = text.split_once(':').unwrap_or(("", text));
            let is_name = prefix.len() <= 16 && !prefix.contains(char::is_whitespace);
            let digits = digits.strip_prefix("0x").unwrap_or(digits);
            let is_hex = digits.len() >= 16 && digits.bytes().all(|b| b.is_ascii_hexdigit());
            let is_base64 =
                text.ends_with('=') && format!("b:{text}").parse::<ContentHash>().is_ok();
            is_name && is_hex && digits.len() <= 256 || is_base64
        }
        _ => false,
    }
}
