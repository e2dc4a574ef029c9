//! Repeating the checks of registration on a page of entries, on all cores.

use rayon::prelude::*;
use tallylog_evidence::audit::{Observation, Scope, readable_line};
use tallylog_merkle::leaf_hash;
use tallylog_scrapi::{Hash, Policy, Statement, sha256};

use super::proven::Dates;

pub struct Checker {
    pub policy: Policy,
    scope: Scope,
    /// Whether to make a pack's readable lines too.
    pub reads_out: bool,
}

/// A page whose entries are checked, but for those that need a date.
pub struct Examined {
    statements: Vec<Vec<u8>>,
    entries: Vec<(Hash, Seen, String)>,
}

enum Seen {
    Checked(Observation),
    Undated(u64, Box<Statement>),
}

pub struct Checked {
    pub statements: Vec<Vec<u8>>,
    pub leaves: Vec<Hash>,
    pub observations: Vec<Observation>,
    pub lines: String,
}

impl Checker {
    pub fn new(policy: Policy, scope: &Scope) -> Self {
        Self { policy, scope: scope.clone(), reads_out: false }
    }

    pub fn examine(&self, start: u64, statements: Vec<Vec<u8>>) -> Examined {
        let entries = statements.par_iter().enumerate().map(|(offset, bytes)| {
            let entry = start + offset as u64;
            let (digest, seen) = self.see(entry, bytes);
            let line = self.reads_out.then(|| readable_line(entry, bytes, self.policy.log_keys()));
            (leaf_hash(&digest), seen, line.unwrap_or_default())
        });
        Examined { entries: entries.collect(), statements }
    }

    pub fn finish(&self, mut page: Examined, dates: &Dates) -> Checked {
        let observe = |seen: &Seen| match seen {
            Seen::Checked(_) => None,
            Seen::Undated(entry, statement) => {
                let statement = dates.chains.get(statement.digest()).unwrap_or(statement);
                let time = dates.time(*entry);
                Some(Observation::check(*entry, statement, time, &self.policy, &self.scope))
            }
        };
        if page.undated().next().is_some() {
            page.entries.par_iter_mut().for_each(|(_, seen, _)| {
                if let Some(observation) = observe(seen) {
                    *seen = Seen::Checked(observation);
                }
            });
        }
        let Examined { statements, entries } = page;
        let leaves = entries.iter().map(|(leaf, ..)| *leaf).collect();
        let lines = entries.iter().map(|(.., line)| line.as_str()).collect();
        let observations = entries.into_iter().map(|(_, seen, _)| match seen {
            Seen::Checked(observation) => observation,
            Seen::Undated(..) => unreachable!("each was given its date above"),
        });
        Checked { statements, leaves, observations: observations.collect(), lines }
    }

    fn see(&self, entry: u64, bytes: &[u8]) -> (Hash, Seen) {
        let invalid = |issuer, reason: &dyn std::fmt::Display| {
            (sha256(bytes), Seen::Checked(Observation::invalid(entry, issuer, reason)))
        };
        match &Statement::parse(bytes) {
            Err(error) => invalid(None, error),
            Ok(statement) if statement.logged() != bytes => {
                invalid(statement.issuer(), &"the statement is not in the logged form")
            }
            Ok(statement)
                if Observation::needs_time(entry, statement, &self.policy, &self.scope) =>
            {
                (*statement.digest(), Seen::Undated(entry, statement.clone().into()))
            }
            Ok(statement) => {
                let observation =
                    Observation::check(entry, statement, 0, &self.policy, &self.scope);
                (*statement.digest(), Seen::Checked(observation))
            }
        }
    }
}

impl Examined {
    pub fn undated(&self) -> impl Iterator<Item = (u64, &Statement)> {
        self.entries.iter().filter_map(|(_, seen, _)| match seen {
            Seen::Checked(_) => None,
            Seen::Undated(entry, statement) => Some((*entry, &**statement)),
        })
    }
}
