//! What the audit keeps of one entry.

use serde::{Deserialize, Serialize};
use tallylog_scrapi::{Authority, Authorized, Hash, Policy, PolicyChange, Statement};

use super::naming::UnreadSigns;
use super::prompts::Compared;
use super::window::Registered;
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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) registered: Option<Registered>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) mention: Option<Box<Mention>>,
    /// Whether it was made from the auditor's own copy of a forgotten entry.
    #[serde(skip)]
    is_held: bool,
}

/// What the parts of an entry that the audit cannot read may say of attempts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Mention {
    pub issuer: String,
    /// Whether it is unread even if none of `ids` is an attempt's.
    pub is_certain: bool,
    /// Whether its subject has the form of an attempt's.
    pub has_attempt_subject: bool,
    #[serde(with = "as_text::each")]
    pub ids: Vec<EventId>,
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
    /// The log shows only its digest.
    Gone,
    Invalid {
        issuer: Option<String>,
        reason: String,
    },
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
    /// The subject of an attempt that is not filed under its own id.
    #[serde(default, skip_serializing_if = "Option::is_none", with = "as_text")]
    pub subject: Option<EventId>,
    #[serde(with = "as_text::as_written")]
    pub time: Timestamp,
    /// The risk category, the error code, or the name of an unknown type.
    pub label: Option<Box<str>>,
    #[serde(with = "hex")]
    pub fingerprint: Hash,
    #[serde(skip)]
    pub prompt: Option<Box<Compared>>,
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
            return Self::holding(entry, Content::Policy, false);
        }
        if is_anothers(statement, scope) {
            return Self::holding(entry, Content::OtherIssuer, false);
        }
        match policy.authorize(statement, entry, time) {
            Ok(authorized) => Self::authorized(entry, &authorized, scope),
            Err(error) => Self::invalid(entry, statement.issuer(), error),
        }
    }

    /// Adds when the entry was registered, in Unix seconds on the log's clock. Without it, an event
    /// is judged only in the window of its date.
    #[must_use]
    pub fn registered_between(self, earliest: u64, latest: u64) -> Self {
        Self { registered: Some(Registered { earliest: earliest.min(latest), latest }), ..self }
    }

    /// The entry as the rules of a version 1 pack's `result.json` see it: with no registration
    /// time, nothing unread, and a fraction of a second taken as exact.
    #[must_use]
    pub fn for_version_1(&self) -> Self {
        if self.is_held {
            return Self::gone(self.entry);
        }
        let mut holds = self.holds.clone();
        if let Content::Event(facts) = &mut holds {
            (facts.time, facts.subject) = (facts.time.with_exact_fraction(), None);
        }
        Self::holding(self.entry, holds, self.wrapped)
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
    #[deprecated(note = "it checks nothing and finds nothing unread; use `Observation::check`")]
    pub fn admitted(entry: u64, payload: &Payload, wrapped: bool) -> Self {
        Self::holding(entry, Content::of(payload), wrapped)
    }

    /// The same for an event.
    #[deprecated(note = "it checks nothing and finds nothing unread; use `Observation::check`")]
    pub fn event(entry: u64, event: &Event, wrapped: bool) -> Self {
        Self::holding(entry, Content::Event(Facts::of(event)), wrapped)
    }

    /// An entry that the log should have refused.
    pub fn invalid(entry: u64, issuer: Option<&str>, reason: impl ToString) -> Self {
        let could_be_listed = |name: &&str| name.len() <= PolicyChange::MAX_NAME_BYTES;
        let issuer = issuer.filter(could_be_listed).map(str::to_owned);
        let holds = Content::Invalid { issuer, reason: reason.to_string() };
        Self::holding(entry, holds, false)
    }

    /// An entry of which the log shows only the digest. The audit must [heed](super::Audit::heeding)
    /// a notice for it.
    pub fn gone(entry: u64) -> Self {
        Self::holding(entry, Content::Gone, false)
    }

    /// Marks it as made from one of the scope's [held](Scope::held) statements.
    #[must_use]
    pub fn of_held_copy(self) -> Self {
        Self { is_held: true, ..self }
    }

    /// Whether the log should have refused the entry.
    pub fn is_invalid(&self) -> bool {
        matches!(self.holds, Content::Invalid { .. })
    }

    /// An entry whose signature the policy allows. Its payload is checked here.
    pub fn authorized(entry: u64, authorized: &Authorized<'_>, scope: &Scope) -> Self {
        let statement = authorized.statement();
        let payload = match Payload::check(authorized) {
            Ok(payload) => payload,
            Err(error) => return Self::invalid(entry, statement.issuer(), error),
        };
        let mut holds = Content::of(&payload);
        if let (Payload::Event(event), Content::Event(facts)) = (&payload, &mut holds)
            && event.kind() == Kind::Attempt
        {
            facts.prompt = Compared::of(event, scope);
            facts.subject =
                statement.subject().map(EventId::of_subject).filter(|id| id != event.id());
        }
        let wrapped = authorized.authority() == Authority::Gateway;
        Self { mention: Mention::of(authorized, &payload), ..Self::holding(entry, holds, wrapped) }
    }

    fn holding(entry: u64, holds: Content, wrapped: bool) -> Self {
        Self { entry, wrapped, holds, registered: None, mention: None, is_held: false }
    }
}

impl Content {
    fn of(payload: &Payload) -> Self {
        match payload {
            Payload::Event(event) => Self::Event(Facts::of(event)),
            Payload::GoldSeal { .. } => Self::GoldSeal,
            Payload::CertNodeReceipt { .. } => Self::CertnodeReceipt,
            Payload::Other => Self::Other,
        }
    }
}

impl Facts {
    /// The fingerprint of an event that is known only from a notice.
    pub const ERASED: Hash = [0; 32];

    /// What a notice keeps of it, beside its name.
    pub fn outline(&self) -> (Kind, Option<&EventId>, i64) {
        (self.kind, self.attempt.as_ref(), self.time.earliest_micros())
    }

    fn of(event: &Event) -> Self {
        let label = match event.kind() {
            Kind::Deny => event.text("risk-category"),
            Kind::Error => event.text("error-code"),
            Kind::Unknown => Some(event.type_name()),
            Kind::Attempt | Kind::Generate => None,
        };
        Self {
            issuer: event.issuer().to_owned(),
            kind: event.kind(),
            id: event.id().clone(),
            attempt: event.attempt_id().cloned(),
            subject: None,
            time: event.timestamp(),
            label: label.map(shortened),
            fingerprint: event.fingerprint(),
            prompt: None,
        }
    }
}

impl Mention {
    fn of(authorized: &Authorized<'_>, payload: &Payload) -> Option<Box<Self>> {
        let statement = authorized.statement();
        let UnreadSigns { is_certain, ids } = UnreadSigns::of(statement, payload);
        (is_certain || !ids.is_empty()).then(|| {
            // An event of an unknown type is usually filed under its own id.
            let subject = statement.subject().filter(|s| Some(*s) != payload.subject().as_deref());
            Box::new(Self {
                issuer: authorized.name().to_owned(),
                is_certain,
                has_attempt_subject: subject.is_some_and(EventId::is_subject),
                ids,
            })
        })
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
