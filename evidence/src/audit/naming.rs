//! Which attempts a statement is about.

use tallylog_scrapi::Statement;

use crate::Payload;
use crate::refusal::{EventId, Traces};

/// The ids of the attempts that a statement could be about, in order: an event's own or its
/// attempt's, and any that a payload which the audit cannot read mentions or is filed under.
///
/// It checks no signature, so it suits an index and no verdict.
pub fn attempts_named(statement: &Statement) -> Vec<EventId> {
    if statement.is_policy() {
        return Vec::new();
    }
    let payload = Payload::parse(statement.payload()).unwrap_or(Payload::Other);
    let mut ids = unread_traces(statement, &payload).ids;
    if let Payload::Event(event) = &payload {
        ids.insert(event.attempt_id().unwrap_or(event.id()).clone());
    }
    ids.into_iter().collect()
}

/// What makes an entry unread, for an index that follows a log without auditing it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct UnreadSigns {
    /// Whether it is unread whatever it names.
    pub is_certain: bool,
    /// If not, it is unread if one of these is the id or the subject of an attempt of its issuer.
    pub ids: Vec<EventId>,
}

impl UnreadSigns {
    /// `payload` is the statement's. No signature is checked.
    pub fn of(statement: &Statement, payload: &Payload) -> Self {
        let traces = unread_traces(statement, payload);
        let is_certain = traces.resembles_event || traces.gives_attempt_id;
        Self { is_certain, ids: traces.ids.into_iter().collect() }
    }
}

/// What the parts of a statement that the audit does not read could say of an attempt.
fn unread_traces(statement: &Statement, payload: &Payload) -> Traces {
    let (mut traces, is_read) = match payload {
        Payload::Event(event) => {
            (Traces::of_event(event), event.kind() != crate::refusal::Kind::Unknown)
        }
        _ => (Traces::of_payload(statement.payload()), false),
    };
    if let Some(subject) = statement.subject().filter(|_| !is_read) {
        traces.add_subject(subject);
    }
    traces
}
