//! Repeating the checks of registration on a page of entries, on all cores.

use rayon::prelude::*;
use tallylog_evidence::audit::{Observation, Scope, readable_line};
use tallylog_merkle::leaf_hash;
use tallylog_scrapi::issuers::IssuerTrees;
use tallylog_scrapi::{Error, Hash, Policy, Statement, sha256};

use super::dating::Dates;
use super::recompute::Filed;

pub struct Checker {
    pub policy: Policy,
    pub scope: Scope,
    /// Whether to make a pack's readable lines too.
    pub reads_out: bool,
}

/// A page whose entries are checked, but for those that need a date.
pub struct Examined {
    start: u64,
    statements: Vec<Vec<u8>>,
    entries: Vec<(Filed, Seen, String)>,
}

enum Seen {
    Checked(Observation),
    Undated(u64, Box<Statement>),
}

pub struct Checked {
    pub statements: Vec<Vec<u8>>,
    pub leaves: Vec<Hash>,
    /// Their times are 0 until a walk fills them in.
    pub filed: Vec<Filed>,
    pub observations: Vec<Observation>,
    pub lines: String,
    /// The first entry that is not authorized with the chain and the date at hand, and why.
    pub uncertified: Option<(u64, Error)>,
}

impl Checker {
    pub fn new(policy: Policy, scope: &Scope) -> Self {
        Self { policy, scope: scope.clone(), reads_out: false }
    }

    pub fn examine(&self, start: u64, statements: Vec<Vec<u8>>) -> Examined {
        let entries = statements.par_iter().enumerate().map(|(offset, bytes)| {
            let entry = start + offset as u64;
            let parsed = Statement::parse(bytes);
            let (digest, seen) = self.see(entry, bytes, &parsed);
            let name = parsed.as_ref().ok().and_then(Statement::issuer);
            let issuer = name.map(|name| IssuerTrees::key(self.policy.origin(), name));
            let line = self.reads_out.then(|| readable_line(entry, bytes, self.policy.log_keys()));
            (Filed { digest, issuer, time: 0 }, seen, line.unwrap_or_default())
        });
        Examined { start, entries: entries.collect(), statements }
    }

    pub fn finish(&self, mut page: Examined, dates: &Dates) -> Checked {
        let observe = |(_, seen, _): &mut (_, Seen, _)| {
            let Seen::Undated(entry, statement) = &*seen else { return None };
            let statement = dates.chains.get(statement.digest()).unwrap_or(statement);
            let (entry, time) = (*entry, dates.time(*entry));
            let observation = Observation::check(entry, statement, time, &self.policy, &self.scope);
            let authorize = || self.policy.authorize(statement, entry, time).err();
            let refusal = observation.is_invalid().then(authorize).flatten();
            *seen = Seen::Checked(observation);
            Some((entry, refusal?))
        };
        let mut uncertified = None;
        if page.undated().next().is_some() {
            uncertified =
                page.entries.par_iter_mut().filter_map(observe).min_by_key(|(entry, _)| *entry);
        }
        let Examined { start, statements, entries } = page;
        let filed: Vec<_> = entries.iter().map(|(filed, ..)| *filed).collect();
        let leaves = filed.iter().map(|one| leaf_hash(&one.digest)).collect();
        let lines = entries.iter().map(|(.., line)| line.as_str()).collect();
        let observations = (start..).zip(entries).map(|(entry, (_, seen, _))| match seen {
            Seen::Checked(observation) => {
                let (earliest, latest) = dates.bounds(entry);
                observation.registered_between(earliest, latest)
            }
            Seen::Undated(..) => unreachable!("each was given its date above"),
        });
        Checked {
            statements,
            leaves,
            filed,
            observations: observations.collect(),
            lines,
            uncertified,
        }
    }

    fn see(&self, entry: u64, bytes: &[u8], parsed: &Result<Statement, Error>) -> (Hash, Seen) {
        let invalid = |issuer, reason: &dyn std::fmt::Display| {
            (sha256(bytes), Seen::Checked(Observation::invalid(entry, issuer, reason)))
        };
        match parsed {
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
    pub fn count(&self) -> u64 {
        self.entries.len() as u64
    }

    pub fn undated(&self) -> impl Iterator<Item = (u64, &Statement)> {
        self.entries.iter().filter_map(|(_, seen, _)| match seen {
            Seen::Checked(_) => None,
            Seen::Undated(entry, statement) => Some((*entry, &**statement)),
        })
    }
}
