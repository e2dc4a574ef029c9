//! What an audit is asked.

use serde::{Deserialize, Serialize};

use super::as_text;
use crate::refusal::{ContentHash, Timestamp};

/// Which events an audit judges. Start from `default()`: all of them, with five minutes' grace.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Scope {
    /// Only this issuer's.
    pub issuer: Option<String>,
    /// Only attempts from this time on, with their outcomes.
    #[serde(with = "as_text")]
    pub from: Option<Timestamp>,
    /// Only attempts before this time, with their outcomes.
    #[serde(with = "as_text")]
    pub to: Option<Timestamp>,
    /// For how many seconds after its registration an unpaired event is pending.
    pub grace: u64,
    /// Also list the attempts that have one of these prompt hashes. They are never written out.
    #[serde(skip)]
    pub prompts: Vec<ContentHash>,
}

impl Default for Scope {
    fn default() -> Self {
        Self { issuer: None, from: None, to: None, grace: 300, prompts: Vec::new() }
    }
}

impl Scope {
    /// Whether any moment is in the window.
    pub fn has_window(&self) -> bool {
        self.from
            .zip(self.to)
            .is_none_or(|(from, to)| from.earliest_micros() < to.earliest_micros())
    }

    pub(super) fn contains(&self, micros: i64) -> bool {
        self.from.is_none_or(|from| from.earliest_micros() <= micros)
            && self.to.is_none_or(|to| micros < to.earliest_micros())
    }
}
