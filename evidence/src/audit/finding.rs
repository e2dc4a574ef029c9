//! Ways in which a record is not whole.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tallylog_scrapi::issuers::Change;
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{Erasure, Hold, Notice};

use super::as_text;
use super::window::{Reach, to_micros};
use crate::refusal::EventId;

/// What is wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FindingKind {
    /// An attempt has no outcome, and the grace period is over.
    MissingOutcome,
    /// An outcome has no attempt, and the grace period is over.
    OrphanOutcome,
    /// More than one outcome names an attempt.
    MultipleOutcomes,
    /// One id stands for different claims.
    ConflictingEvent,
    /// An outcome is dated before its attempt.
    OutcomeBeforeAttempt,
    /// The log holds an entry that its policy does not allow.
    InvalidEntry,
    /// An event was registered longer after its date than the scope allows.
    LateRegistration,
    /// An entry could be an outcome, but cannot be read as one. It is no violation, so a summary
    /// lists it apart from the findings.
    UnreadEntry,
    /// The operator changed the issuer's keys, tokens or roots. It is no violation either.
    IssuerChanged,
    /// Entries expired inside the announced retention period, or under a hold.
    EarlyExpiry,
    /// A notice says something else of a forgotten entry than is so.
    FalseNotice,
    /// The operator announced an erasure, an expiry, a retention period or a hold. It is no violation.
    Notice,
}

impl FindingKind {
    /// Every kind of violation.
    pub const ALL: &[Self] = &[
        Self::MissingOutcome,
        Self::OrphanOutcome,
        Self::MultipleOutcomes,
        Self::ConflictingEvent,
        Self::OutcomeBeforeAttempt,
        Self::InvalidEntry,
        Self::LateRegistration,
        Self::EarlyExpiry,
        Self::FalseNotice,
    ];

    /// Its name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::MissingOutcome => "missing_outcome",
            Self::OrphanOutcome => "orphan_outcome",
            Self::MultipleOutcomes => "multiple_outcomes",
            Self::ConflictingEvent => "conflicting_event",
            Self::OutcomeBeforeAttempt => "outcome_before_attempt",
            Self::InvalidEntry => "invalid_entry",
            Self::LateRegistration => "late_registration",
            Self::UnreadEntry => "unread_entry",
            Self::IssuerChanged => "issuer_changed",
            Self::EarlyExpiry => "early_expiry",
            Self::FalseNotice => "false_notice",
            Self::Notice => "notice",
        }
    }

    /// What it means, for someone who has not read the specification.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::MissingOutcome => "A request was recorded, but not what became of it.",
            Self::OrphanOutcome => "An outcome was recorded for a request that never was.",
            Self::MultipleOutcomes => "One request was given more than one outcome.",
            Self::ConflictingEvent => "One event was recorded in versions that differ.",
            Self::OutcomeBeforeAttempt => "An outcome is dated before its request.",
            Self::InvalidEntry => "The log holds an entry that its own rules do not allow.",
            Self::LateRegistration => "An event reached the log too long after its own date.",
            Self::UnreadEntry => "An entry could be an outcome, but is not written as one.",
            Self::IssuerChanged => "The operator changed who may sign for the issuer.",
            Self::EarlyExpiry => "The log dropped entries that it had promised to keep.",
            Self::FalseNotice => "The log's account of what it dropped is not true.",
            Self::Notice => "The operator announced what the log forgets, or when it may.",
        }
    }
}

/// One violation, with the entries that show it.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// What is wrong.
    pub kind: FindingKind,
    /// Whose events they are. For an invalid entry this is only what the entry says.
    pub issuer: Option<Arc<str>>,
    /// The attempt's id, as its outcomes name it; for a conflict or a late registration, the
    /// event's own.
    #[serde(with = "as_text")]
    pub event_id: Option<EventId>,
    /// The indexes of the entries, ascending.
    pub entries: Vec<u64>,
    /// More for a person, where there is more to say. It may quote untrusted text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<Box<str>>,
}

impl Finding {
    /// A change to the policy of the issuer `name`, for that issuer to look at.
    pub fn of_change(name: &str, change: &Change) -> Self {
        let detail = change.issuer.as_ref().map_or("it was removed".into(), |issuer| {
            let keys = issuer.keys.iter().filter(|jwk| jwk.is_usable());
            let kids: Vec<_> = keys.map(|jwk| jwk.key.kid()).collect();
            let (tokens, roots) = (issuer.tokens.len(), issuer.x509_roots.len());
            format!(
                "it now has the keys [{}], {tokens} token(s) and {roots} root(s)",
                kids.join(", ")
            )
        });
        let (issuer, entries, detail) =
            (Some(name.into()), vec![change.entry], Some(detail.into()));
        Self { kind: FindingKind::IssuerChanged, issuer, event_id: None, entries, detail }
    }

    /// The notice at index `entry`, for someone who watches the log. An erasure's entries come first.
    pub fn of_notice(entry: u64, notice: &Notice) -> Self {
        let date = |time: u64| {
            jiff::Timestamp::from_microsecond(to_micros(time))
                .map_or_else(|_| time.to_string(), |moment| moment.to_string())
        };
        let detail = match notice {
            Notice::Erased(Erasure { issuer, reason, entries, .. }) => {
                let entries = entries.iter().map(|one| one.entry).chain([entry]).collect();
                let detail = format!("erased, for the reason {}", quoted(reason));
                let issuer = Some(issuer.as_str().into());
                return Self { issuer, ..Self::of_log(FindingKind::Notice, entries, detail) };
            }
            Notice::Expired(expiry) => format!(
                "expired: the entries before {}, registered by {}",
                expiry.size,
                date(expiry.registered)
            ),
            Notice::Retention(period) => {
                format!("retention: entries stay for {} s", period.seconds)
            }
            Notice::Hold(Hold { name, from, reason, .. }) => format!(
                "hold {}: nothing from {} on expires, for the reason {}",
                quoted(name),
                date(*from),
                quoted(reason)
            ),
            Notice::Release(release) => format!("hold {}: released", quoted(&release.name)),
            _ => String::new(),
        };
        Self::of_log(FindingKind::Notice, vec![entry], detail)
    }

    /// One that is about the log's operator, and no issuer's event.
    pub(super) fn of_log(kind: FindingKind, entries: Vec<u64>, detail: String) -> Self {
        Self { kind, issuer: None, event_id: None, entries, detail: Some(detail.into()) }
    }

    pub(super) fn new(
        kind: FindingKind,
        issuer: &Arc<str>,
        event_id: &EventId,
        entries: Vec<u64>,
    ) -> Self {
        let (issuer, event_id) = (Some(issuer.clone()), Some(event_id.clone()));
        Self { kind, issuer, event_id, entries, detail: None }
    }
}

/// Findings as they are collected.
#[derive(Debug, Clone, Default)]
pub(super) struct Findings {
    list: Vec<Finding>,
    /// What the entries and heads at hand leave open.
    pub undecided: u64,
}

impl Findings {
    pub fn add(&mut self, reach: Reach, finding: impl FnOnce() -> Finding) {
        match reach {
            Reach::Inside => self.list.push(finding()),
            Reach::Doubtful => self.undecided += 1,
            Reach::Outside => {}
        }
    }

    pub fn sorted(mut self) -> Vec<Finding> {
        self.list.iter_mut().for_each(|finding| finding.entries.sort_unstable());
        self.list
            .sort_unstable_by(|a, b| (&a.entries, a.kind.name()).cmp(&(&b.entries, b.kind.name())));
        self.list
    }
}
