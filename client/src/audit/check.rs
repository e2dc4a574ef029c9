//! Repeating the checks of registration on a page of entries, on all cores.

use std::sync::Arc;

use rayon::prelude::*;
use tallylog_evidence::audit::{Observation, Scope, forgotten_line, readable_line};
use tallylog_merkle::leaf_hash;
use tallylog_scrapi::issuers::IssuerTrees;
use tallylog_scrapi::{Error, Hash, Notices, Policy, Statement, sha256};

use super::dating::Dates;
use super::forgotten::{announced, is_unannounced};
use super::recompute::Filed;

pub struct Checker {
    pub policy: Policy,
    /// The policy's own, or newer ones.
    pub notices: Arc<Notices>,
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

#[expect(clippy::large_enum_variant, reason = "nearly every entry is the large one")]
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
    /// The first entry that is missing with no notice.
    pub unannounced: Option<u64>,
    /// Whether an entry's issuer is unknown, because it has expired.
    pub lacks_issuers: bool,
}

impl Checker {
    pub fn new(policy: Policy, scope: &Scope) -> Self {
        Self { notices: policy.notices().clone(), policy, scope: scope.clone(), reads_out: false }
    }

    pub fn examine(&self, start: u64, statements: Vec<Vec<u8>>) -> Examined {
        let entries = statements.par_iter().enumerate().map(|(offset, bytes)| {
            let entry = start + offset as u64;
            if let Some(digest) = self.announced(entry, bytes) {
                return self.see_forgotten(entry, digest);
            }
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
        let mut served = (start..).zip(&statements);
        let gone = served.clone().filter(|(entry, bytes)| self.announced(*entry, bytes).is_some());
        let gone: Vec<u64> = gone.map(|(entry, _)| entry).collect();
        let unannounced =
            served.find(|(entry, bytes)| is_unannounced(&self.notices, *entry, bytes));
        let unannounced = unannounced.map(|(entry, _)| entry);
        let filed: Vec<_> = entries.iter().map(|(filed, ..)| *filed).collect();
        let leaves = filed.iter().map(|one| leaf_hash(&one.digest)).collect();
        let lines = entries.iter().map(|(.., line)| line.as_str()).collect();
        let observations = (start..).zip(entries).map(|(entry, (_, seen, _))| match seen {
            Seen::Checked(mut observation) => {
                let (earliest, latest) = dates.bounds(entry);
                if gone.binary_search(&entry).is_ok() {
                    observation = observation.of_held_copy();
                }
                observation.registered_between(earliest, latest)
            }
            Seen::Undated(..) => unreachable!("each was given its date above"),
        });
        Checked {
            lacks_issuers: gone
                .iter()
                .any(|entry| filed[(entry - start) as usize].issuer.is_none()),
            unannounced,
            statements,
            leaves,
            filed,
            observations: observations.collect(),
            lines,
            uncertified,
        }
    }

    /// Policy statements are never forgotten.
    fn announced(&self, entry: u64, bytes: &[u8]) -> Option<Hash> {
        announced(&self.notices, entry, bytes).filter(|_| self.policy.statement_at(entry).is_none())
    }

    fn see_forgotten(&self, entry: u64, digest: Hash) -> (Filed, Seen, String) {
        let held = self.scope.held.get(&digest);
        let told = || Some(self.notices.erased(entry)?.1.issuer.as_str());
        let name = held.as_ref().and_then(Statement::issuer).or_else(told);
        let issuer = name.map(|name| IssuerTrees::key(self.policy.origin(), name));
        let seen = match held {
            Some(statement) => self.see(entry, statement.logged(), &Ok(statement.clone())).1,
            None => Seen::Checked(Observation::gone(entry)),
        };
        let line = self.reads_out.then(|| forgotten_line(entry, &digest));
        (Filed { digest, issuer, time: 0 }, seen, line.unwrap_or_default())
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
