//! Why a search for a prompt may have missed a request.

use std::collections::BTreeMap;

use serde::Serialize;

use super::scope::Scope;
use super::window::Reach;
use crate::refusal::Event;

/// What a search for prompts could not see, among all the attempts that the audit read.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PromptSearch {
    /// The entries of the attempts that have the prompt, and that the window leaves out.
    pub outside_scope: Vec<u64>,
    /// How many attempts have a kind of hash that was not tried, by that kind.
    pub untried_hashes: BTreeMap<String, u64>,
    /// Whether a keyed hash was tried, and some attempt has one. The secret may be the wrong one.
    pub rests_on_secret: bool,
}

/// An attempt's prompt hash, beside those that were asked about.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Compared {
    Tried { is_equal: bool, is_keyed: bool },
    Untried { algorithm: String },
}

impl Compared {
    /// `None` if the scope asks about no prompt.
    pub fn of(attempt: &Event, scope: &Scope) -> Option<Box<Self>> {
        if scope.prompts.is_empty() {
            return None;
        }
        let hash = attempt.hash("prompt-hash")?;
        let algorithm = hash.algorithm();
        Some(Box::new(if scope.prompts.iter().any(|asked| asked.algorithm() == algorithm) {
            let is_keyed = algorithm.starts_with("hmac-");
            Self::Tried { is_equal: scope.prompts.contains(&hash), is_keyed }
        } else {
            let name = if algorithm.is_empty() { "unnamed" } else { algorithm };
            Self::Untried { algorithm: name.into() }
        }))
    }
}

impl PromptSearch {
    /// Notes the attempt at `entry`, and returns whether it is a match to be listed.
    pub(super) fn add(&mut self, prompt: Compared, entry: u64, reach: Reach) -> bool {
        match prompt {
            Compared::Untried { algorithm } => {
                *self.untried_hashes.entry(algorithm).or_default() += 1;
                false
            }
            Compared::Tried { is_equal, is_keyed } => {
                self.rests_on_secret |= is_keyed;
                if is_equal && reach != Reach::Inside {
                    self.outside_scope.push(entry);
                }
                is_equal && reach == Reach::Inside
            }
        }
    }
}
