//! What an audit is asked.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize, Serializer};
use tallylog_scrapi::{Hash, Statement};

use super::as_text;
use crate::refusal::{ContentHash, Timestamp};

/// Which events an audit judges. Start from `default()`: all of them, with five minutes' grace.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Scope {
    /// Only this issuer's.
    pub issuer: Option<String>,
    /// Only attempts dated or registered from this time on, with their outcomes.
    #[serde(with = "as_text")]
    pub from: Option<Timestamp>,
    /// Only attempts dated or registered before this time, with their outcomes.
    #[serde(with = "as_text")]
    pub to: Option<Timestamp>,
    /// For how many seconds after its registration an unpaired event is pending.
    pub grace: u64,
    /// How long before its attempt an outcome may be dated, for a service with several clocks.
    #[serde(skip_deserializing, skip_serializing_if = "Duration::is_zero")]
    #[serde(serialize_with = "seconds")]
    pub skew: Duration,
    /// An event that is registered longer than this after its date is a finding.
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    #[serde(serialize_with = "seconds")]
    pub max_lag: Option<Duration>,
    /// Whether the verdict may be `complete` in spite of unread entries.
    #[serde(skip_deserializing, skip_serializing_if = "std::ops::Not::not")]
    pub allow_unread: bool,
    /// Whether the verdict may be `complete` on the operator's word about erased entries.
    #[serde(skip_deserializing, skip_serializing_if = "std::ops::Not::not")]
    pub accept_erased: bool,
    /// The auditor's own copies, which stand in for entries that the log has forgotten.
    #[serde(skip)]
    pub held: Held,
    /// Also list the attempts that have one of these prompt hashes. They are never written out.
    #[serde(skip)]
    pub prompts: Vec<ContentHash>,
}

/// Statements by their digest. Collect it from [`Statement`]s.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Held(Arc<BTreeMap<Hash, Vec<u8>>>);

impl Held {
    /// The statement with this digest.
    pub fn get(&self, digest: &Hash) -> Option<Statement> {
        Statement::parse(self.0.get(digest)?).ok()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl FromIterator<Statement> for Held {
    fn from_iter<T: IntoIterator<Item = Statement>>(statements: T) -> Self {
        let keyed = |one: Statement| (*one.digest(), one.without_receipts().to_bytes());
        Self(Arc::new(statements.into_iter().map(keyed).collect()))
    }
}

impl Default for Scope {
    fn default() -> Self {
        Self {
            issuer: None,
            from: None,
            to: None,
            grace: 300,
            skew: Duration::ZERO,
            max_lag: None,
            allow_unread: false,
            accept_erased: false,
            held: Held::default(),
            prompts: Vec::new(),
        }
    }
}

impl Scope {
    /// Whether any moment is in the window.
    pub fn has_window(&self) -> bool {
        self.from
            .zip(self.to)
            .is_none_or(|(from, to)| from.earliest_micros() < to.earliest_micros())
    }

    /// Whether the window ends after `time`, in Unix seconds, so that more may yet be registered
    /// in it.
    pub fn is_open_at(&self, time: u64) -> bool {
        self.to.is_some_and(|to| i128::from(to.earliest_micros()) > i128::from(time) * 1_000_000)
    }

    pub(super) fn contains(&self, micros: i64) -> bool {
        self.from.is_none_or(|from| from.earliest_micros() <= micros)
            && self.to.is_none_or(|to| micros < to.earliest_micros())
    }
}

fn seconds<S: Serializer>(
    duration: &(impl Into<Option<Duration>> + Copy),
    out: S,
) -> Result<S::Ok, S::Error> {
    (*duration).into().map(|duration| duration.as_secs_f64()).serialize(out)
}
