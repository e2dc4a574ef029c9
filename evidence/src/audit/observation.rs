//! What the audit keeps of one entry.

use serde::{Deserialize, Serialize};
use tallylog_scrapi::{Authority, Hash, Policy, PolicyChange, Statement};

use super::{Scope, as_text};
use crate::Payload;
use crate::refusal::{Event, EventId, Kind, Timestamp};

/// Labels are the issuer's text, and are kept for statistics.
const MAX_LABEL_CHARS: usize = 120;

/// One checked entry. Making it is the costly part of an audit, and needs no shared state.
///
/// Its serde form is stable, so a monitor can store observations and replay them.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Observation {
    pub(super) entry: u64,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) wrapped: bool,
    pub(super) holds: Content,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Content {
    Event(Facts),
    GoldSeal,
    CertnodeReceipt,
    Other,
    Policy,
    OtherIssuer,
    Invalid { issuer: Option<String>, reason: String },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Facts {
    pub issuer: String,
    #[serde(with = "as_text")]
    pub kind: Kind,
    #[serde(with = "as_text")]
    pub id: EventId,
    #[serde(with = "as_text")]
    pub attempt: Option<EventId>,
    #[serde(with = "as_text")]
    pub time: Timestamp,
    /// The risk category, the error code, or the name of an unknown type.
    pub label: Option<Box<str>>,
    #[serde(with = "hex")]
    pub fingerprint: Hash,
    #[serde(skip)]
    pub has_prompt: bool,
}

impl Observation {
    /// Repeats the checks of registration on the statement at index `entry`. `time` is its
    /// registration time, which matters only if [`Observation::needs_time`].
    pub fn check(
        entry: u64,
        statement: &Statement,
        time: u64,
        policy: &Policy,
        scope: &Scope,
    ) -> Self {
        if policy.statement_at(entry).is_some_and(|known| known.digest() == statement.digest()) {
            return Self { entry, wrapped: false, holds: Content::Policy };
        }
        if is_anothers(statement, scope) {
            return Self { entry, wrapped: false, holds: Content::OtherIssuer };
        }
        let authorized = match policy.authorize(statement, entry, time) {
            Ok(authorized) => authorized,
            Err(error) => return Self::invalid(entry, statement.issuer(), error),
        };
        match Payload::check(&authorized) {
            Ok(payload) => {
                let wrapped = authorized.authority() == Authority::Gateway;
                let mut observation = Self::admitted(entry, &payload, wrapped);
                if let (Payload::Event(event), Content::Event(facts)) =
                    (&payload, &mut observation.holds)
                {
                    facts.has_prompt = !scope.prompts.is_empty()
                        && event.hash("prompt-hash").is_some_and(|h| scope.prompts.contains(&h));
                }
                observation
            }
            Err(error) => Self::invalid(entry, statement.issuer(), error),
        }
    }

    /// Whether [`Observation::check`] may have to validate a certificate, and so needs the entry's
    /// registration time and its unprotected chain.
    pub fn needs_time(entry: u64, statement: &Statement, policy: &Policy, scope: &Scope) -> bool {
        let issuer = || policy.issuer_at(statement.issuer()?, entry);
        statement.names_certificate()
            && !is_anothers(statement, scope)
            && issuer().is_some_and(|issuer| !issuer.x509_roots.is_empty())
    }

    /// An entry that the caller has checked, or takes on the log's word.
    pub fn admitted(entry: u64, payload: &Payload, wrapped: bool) -> Self {
        let holds = match payload {
            Payload::Event(event) => return Self::event(entry, event, wrapped),
            Payload::GoldSeal { .. } => Content::GoldSeal,
            Payload::CertNodeReceipt { .. } => Content::CertnodeReceipt,
            Payload::Other => Content::Other,
        };
        Self { entry, wrapped, holds }
    }

    /// As [`Observation::admitted`], for an event.
    pub fn event(entry: u64, event: &Event, wrapped: bool) -> Self {
        let label = match event.kind() {
            Kind::Deny => event.text("risk-category"),
            Kind::Error => event.text("error-code"),
            Kind::Unknown => Some(event.type_name()),
            Kind::Attempt | Kind::Generate => None,
        };
        let facts = Facts {
            issuer: event.issuer().to_owned(),
            kind: event.kind(),
            id: event.id().clone(),
            attempt: event.attempt_id().cloned(),
            time: event.timestamp(),
            label: label.map(shortened),
            fingerprint: event.fingerprint(),
            has_prompt: false,
        };
        Self { entry, wrapped, holds: Content::Event(facts) }
    }

    /// An entry that the log should have refused.
    pub fn invalid(entry: u64, issuer: Option<&str>, reason: impl ToString) -> Self {
        let could_be_listed = |name: &&str| name.len() <= PolicyChange::MAX_NAME_BYTES;
        let issuer = issuer.filter(could_be_listed).map(str::to_owned);
        let holds = Content::Invalid { issuer, reason: reason.to_string() };
        Self { entry, wrapped: false, holds }
    }

    /// Whether the log should have refused the entry.
    pub fn is_invalid(&self) -> bool {
        matches!(self.holds, Content::Invalid { .. })
    }
}

/// A policy statement outside the chain concerns every issuer: it may be a hidden revocation.
fn is_anothers(statement: &Statement, scope: &Scope) -> bool {
    let names = scope.issuer.as_deref().zip(statement.issuer());
    names.is_some_and(|(wanted, found)| wanted != found) && !statement.is_policy()
}

fn shortened(label: &str) -> Box<str> {
    match label.char_indices().nth(MAX_LABEL_CHARS) {
        Some((end, _)) => format!("{}…", &label[..end]).into(),
        None => label.into(),
    }
}
