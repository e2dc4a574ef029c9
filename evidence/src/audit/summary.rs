//! What an audit found.

use std::collections::BTreeMap;

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::prompts::PromptSearch;
use super::{Counts, Finding, IssuerFigures, Scope, Timeline, as_text};
use crate::refusal::{EventId, Kind, Timestamp};

/// The answer to "is every request accounted for?".
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Completeness {
    /// Every selected attempt has exactly one outcome.
    Complete,
    /// There is a finding.
    Violated,
    /// Nothing is wrong so far, but something is unpaired, unread or undecided, or the window is
    /// still open. It also stands for `partial`: see [`Summary::is_partial`].
    Pending,
    /// No event was selected.
    Empty,
    /// The entries could not be tied to a signed head, so nothing was judged.
    #[default]
    Unverifiable,
}

impl Completeness {
    /// Its name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Complete => "complete",
            Self::Violated => "violated",
            Self::Pending => "pending",
            Self::Empty => "empty",
            Self::Unverifiable => "unverifiable",
        }
    }
}

/// The state of an audit at one moment. The default is unverifiable, and counts nothing.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    /// What it all adds up to.
    pub verdict: Completeness,
    /// The selected events, each once.
    pub counts: Counts,
    /// Further entries that hold one of those events again.
    pub repeats: u64,
    /// Entries that the log signed for their issuer. They rest on the operator's word.
    pub wrapped: u64,
    /// Unpaired events that are not findings yet.
    pub pending: u64,
    /// Attempts that were registered in the window, but are dated outside it. They are judged, and
    /// are not in `counts`.
    pub late: u64,
    /// Entries that could be outcomes, and cannot be read as such.
    pub unread: u64,
    /// Those entries.
    pub unread_entries: Vec<Finding>,
    /// Cases that only earlier entries, or more exact registration times, could decide.
    pub undecided: u64,
    /// Erased entries that could bear on the question. Their events are paired and counted as the
    /// operator's notices describe them.
    pub erased: u64,
    /// Expired entries that could bear on the question.
    pub expired: u64,
    /// Whether those keep the verdict from being `complete`.
    pub(super) lacks_entries: bool,
    /// The violations, in the order of their entries.
    pub findings: Vec<Finding>,
    /// The first and last index of each run of wrapped entries, for the first 1,000 runs.
    pub wrapped_entries: Vec<[u64; 2]>,
    /// The entries that hold no event.
    pub other_entries: OtherEntries,
    /// The figures of each issuer that has a selected event.
    pub issuers: BTreeMap<String, IssuerFigures>,
    /// The events over time.
    pub timeline: Timeline,
    /// The selected attempts that have one of the scope's prompts, if it names any.
    pub prompt_matches: Option<Vec<PromptMatch>>,
    /// Why that list may lack a request, if there is one.
    pub prompt_search: Option<PromptSearch>,
}

impl Summary {
    /// Whether nothing is wrong in what is left, but the log has forgotten entries that could bear
    /// on the question. [`Summary::verdict`] is then `Pending`, though waiting will not help.
    pub fn is_partial(&self) -> bool {
        self.lacks_entries && self.verdict == Completeness::Pending
    }

    /// The verdict's name in JSON, which can also be `partial`.
    pub fn verdict_name(&self) -> &'static str {
        if self.is_partial() { "partial" } else { self.verdict.name() }
    }

    pub(super) fn conclude(&mut self, scope: &Scope) {
        let unread = if scope.allow_unread { 0 } else { self.unread };
        self.lacks_entries = self.expired > 0 || self.erased > 0 && !scope.accept_erased;
        self.verdict = if !self.findings.is_empty() {
            Completeness::Violated
        } else if self.pending + self.undecided + unread > 0 || self.lacks_entries {
            Completeness::Pending
        } else if self.counts.attempt + self.late == 0 {
            Completeness::Empty
        } else {
            Completeness::Complete
        };
    }
}

impl Serialize for Summary {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut map = out.serialize_map(None)?;
        macro_rules! members {
            ($($name:ident)*) => { $(map.serialize_entry(stringify!($name), &self.$name)?;)* };
        }
        map.serialize_entry("verdict", self.verdict_name())?;
        members!(counts repeats wrapped pending late unread unread_entries undecided erased expired);
        members!(findings wrapped_entries other_entries issuers timeline);
        if self.prompt_matches.is_some() {
            members!(prompt_matches prompt_search);
        }
        map.end()
    }
}

/// How many entries hold something else than an event. The time window does not apply to them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct OtherEntries {
    /// Policy statements.
    pub policy: u64,
    /// Gold Seals that verify under their issuer's keys.
    pub gold_seals: u64,
    /// CertNode receipts that do.
    pub certnode_receipts: u64,
    /// Statements with any other payload.
    pub other: u64,
    /// Statements of issuers outside the scope, which were not checked.
    pub other_issuers: u64,
}

/// An attempt with a prompt that was asked about.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PromptMatch {
    /// Who received the request.
    pub issuer: String,
    /// The attempt's id.
    #[serde(with = "as_text")]
    pub event_id: EventId,
    /// Its entry.
    pub entry: u64,
    /// Its time.
    #[serde(with = "as_text")]
    pub timestamp: Timestamp,
    /// What became of it. A whole record has exactly one.
    pub outcomes: Vec<PromptOutcome>,
}

/// An outcome of a [`PromptMatch`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PromptOutcome {
    /// Its type.
    #[serde(rename = "type", with = "as_text")]
    pub kind: Kind,
    /// Its entry.
    pub entry: u64,
    /// Its risk category or error code.
    pub label: Option<Box<str>>,
}
