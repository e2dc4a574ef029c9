//! Finding an attempt and its refusal on a log.

use std::collections::BTreeMap;
use std::pin::pin;

use futures_util::TryStreamExt;
use rayon::prelude::*;
use tallylog_evidence::Payload;
use tallylog_evidence::audit::{Audit, Observation, Scope, attempts_named};
use tallylog_evidence::refusal::{Event, EventId, Kind};
use tallylog_scrapi::issuers::IssuerProof;
use tallylog_scrapi::text::printable;
use tallylog_scrapi::{EntryId, Proof, Receipt, Statement, VerifiedHead};

use super::{Base64, Earlier, FORMAT, File, Record, Rules};
use crate::audit::dating::withheld;
use crate::audit::proven;
use crate::audit::walk::pages;
use crate::endpoint::SMALL;
use crate::read::MAX_FOUND;
use crate::{Client, Entry, Error};

/// How many entries under an attempt's own kind of subject are looked at.
const MAX_SHARING: usize = 100;

/// Verified statements by their index.
type Found = BTreeMap<u64, Statement>;

/// Why the log holds no refusal record for an attempt.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NoRecord {
    /// There is no such attempt.
    #[error("the log shows no ATTEMPT with that id")]
    NoAttempt,
    /// Several issuers have used the id.
    #[error("several issuers have an ATTEMPT with that id: {}", printable(&.0.join(", ")))]
    SeveralIssuers(Vec<String>),
    /// It has no outcome yet.
    #[error("the attempt has no outcome yet")]
    NoOutcome,
    /// Its outcome is of this other type.
    #[error("the request was not refused: its outcome is {}", .0.name())]
    NotRefused(Kind),
    /// It has several versions or outcomes, and a record would show only one.
    #[error("the attempt has several outcomes or versions; an audit lists them")]
    Contradicted,
    /// The entry with this index could be another outcome, and cannot be read as one.
    #[error(
        "entry {0} could be a second outcome, in a form that cannot be read; an audit lists it"
    )]
    Unread(u64),
    /// The entry with this index was the attempt or an outcome of it, and is erased.
    #[error("entry {0} was about this attempt, and has been erased; an audit shows the notice")]
    Erased(u64),
    /// Too many entries name it for all to be looked at.
    #[error("more than {MAX_FOUND} entries name the attempt; only an audit can judge it")]
    TooManyEntries,
}

impl Client {
    /// The record that the attempt with this id was refused, or why there is none. The log finds
    /// the attempt's entries, whatever their subject. A log of version 1 cannot, and is read whole.
    ///
    /// # Errors
    /// If the log cannot be reached, refuses, or gives what does not verify.
    pub async fn record(
        &self,
        attempt: &EventId,
        issuer: Option<&str>,
    ) -> Result<Result<Record, NoRecord>, Error> {
        self.fetch_record(attempt, issuer, false).await
    }

    /// As [`Client::record`], with only the issuer's own part of the policy. It shows no other issuer.
    ///
    /// # Errors
    /// Also if the log keeps no issuers' trees.
    pub async fn scoped_record(
        &self,
        attempt: &EventId,
        issuer: Option<&str>,
    ) -> Result<Result<Record, NoRecord>, Error> {
        self.fetch_record(attempt, issuer, true).await
    }

    async fn fetch_record(
        &self,
        attempt: &EventId,
        issuer: Option<&str>,
        scoped: bool,
    ) -> Result<Result<Record, NoRecord>, Error> {
        let mut found = match self.entries_of_attempt(attempt).await {
            Err(error) if error.status() == Some(404) => self.scan_for(attempt).await?,
            entries => by_index(entries?),
        };
        let trust = self.trust();
        let about =
            |(index, statement): (&u64, &Statement)| match Payload::parse(statement.payload()) {
                Ok(Payload::Event(event))
                    if !trust.has_revoked(statement.kid())
                        && event.attempt_id().unwrap_or(event.id()) == attempt
                        && issuer.is_none_or(|issuer| issuer == event.issuer()) =>
                {
                    Some((*index, event))
                }
                _ => None,
            };
        let pair = match choose(&found.iter().filter_map(about).collect::<Vec<_>>()) {
            Ok(pair) => pair,
            Err(none @ (NoRecord::NoAttempt | NoRecord::NoOutcome)) => {
                let erased = self.erased_about(attempt, issuer, scoped).await;
                return Ok(Err(erased.map_or(none, NoRecord::Erased)));
            }
            Err(none) => return Ok(Err(none)),
        };
        if let Some(subject) = found[&pair[0]].subject().filter(|own| *own != attempt.subject()) {
            // Attempts may share a subject, so this list is no reason to give up when it is long.
            let shared = self.entries_about(subject, MAX_SHARING).await?;
            found.extend(by_index(shared));
        }
        if found.len() >= MAX_FOUND {
            return Ok(Err(NoRecord::TooManyEntries));
        }
        let (mut head, name) = (self.head().await?, found[&pair[0]].issuer().unwrap_or_default());
        let (rules, history, proof) = if scoped {
            let opening = self.open_issuer(&head, name, None).await?;
            head = opening.head;
            (Rules::One(opening.issuer), Vec::new(), Some(opening.proof))
        } else {
            let (policy, history) = self.policy(&head).await.map_err(withheld)?;
            (Rules::All(policy.into()), history, None)
        };
        if let Some(entry) = rules.erased_about(Some(name), attempt) {
            return Ok(Err(NoRecord::Erased(entry)));
        }
        if let Some(entry) = self.unread_among(&found, name, &head, &rules).await? {
            return Ok(Err(NoRecord::Unread(entry)));
        }
        Ok(Ok(self.assemble(&head, &history, proof, pair).await.map_err(withheld)?))
    }

    /// It only gives a better reason why there is no record, so a failure is `None`.
    async fn erased_about(&self, id: &EventId, issuer: Option<&str>, scoped: bool) -> Option<u64> {
        let head = self.head().await.ok()?;
        let rules = match scoped {
            true => Rules::One(self.open_issuer(&head, issuer?, None).await.ok()?.issuer),
            false => Rules::All(self.policy(&head).await.ok()?.0.into()),
        };
        rules.erased_about(issuer, id)
    }

    async fn scan_for(&self, attempt: &EventId) -> Result<Found, Error> {
        let mut indexes = Vec::new();
        let mut pages = pin!(pages(self, 0, self.head().await?.claims().size));
        while let Some((start, page)) = pages.try_next().await? {
            indexes.par_extend(page.par_iter().enumerate().filter_map(|(offset, bytes)| {
                let names = attempts_named(&Statement::parse(bytes).ok()?);
                names.contains(attempt).then_some(start + offset as u64)
            }));
            indexes.truncate(MAX_FOUND);
        }
        let mut entries = Vec::new();
        for index in indexes {
            entries.push(self.entry(EntryId::Index(index)).await.map_err(withheld)?);
        }
        Ok(by_index(entries))
    }

    /// The first entry that an audit of the attempt's issuer would call unread.
    async fn unread_among(
        &self,
        found: &Found,
        issuer: &str,
        head: &VerifiedHead,
        rules: &Rules,
    ) -> Result<Option<u64>, Error> {
        let (scope, mut audit) = (Scope::default(), Audit::new(Scope::default()));
        for (index, statement) in found.iter().filter(|(_, own)| own.issuer() == Some(issuer)) {
            let mut time = head.claims().time;
            if statement.names_certificate() {
                time = self.dating_head(head, *index).await?.map_or(time, |h| h.claims().time);
            }
            if let Ok(authorized) = rules.authorize(statement, *index, time) {
                audit.add(Observation::authorized(*index, &authorized, &scope));
            }
        }
        Ok(audit.summary(0).unread_entries.iter().flat_map(|one| &one.entries).copied().next())
    }

    async fn assemble(
        &self,
        head: &VerifiedHead,
        policy: &[Statement],
        issuer: Option<IssuerProof>,
        pair: [u64; 2],
    ) -> Result<Record, Error> {
        let mut earlier = Vec::new();
        let mut statements = [Vec::new(), Vec::new()];
        for (index, bytes) in pair.into_iter().zip(&mut statements) {
            let statement = self.entry_under(EntryId::Index(index), head).await?.statement;
            if statement.names_certificate()
                && let Some(dating) = self.dating_head(head, index).await?
            {
                let path = self.consistency_path(&dating, head).await?;
                earlier.push(Earlier { head: Base64(dating.to_bytes()), path });
            }
            *bytes = proven::under(head, &statement)?;
        }
        let policy = policy.iter().map(|statement| proven::under(head, statement).map(Base64));
        let [attempt, outcome] = statements.map(Base64);
        Ok(Record(File {
            format: FORMAT.into(),
            version: if issuer.is_some() { 2 } else { 1 },
            head: Base64(head.to_bytes()),
            attempt,
            outcome,
            policy: policy.collect::<Result<_, _>>()?,
            earlier,
            issuer,
        }))
    }

    async fn consistency_path(
        &self,
        old: &VerifiedHead,
        new: &VerifiedHead,
    ) -> Result<Vec<Base64>, Error> {
        let (first, second) = (old.claims().size, new.claims().size);
        if first == second {
            return Ok(Vec::new());
        }
        let route = format!("consistency?first={first}&second={second}");
        match Receipt::parse(&self.endpoint.get(&route, SMALL).await?)?.proof() {
            Some(Proof::Consistency { path, .. }) => {
                Ok(path.iter().map(|h| Base64(h.to_vec())).collect())
            }
            _ => Err(Error::unexpected("it gave no consistency proof")),
        }
    }
}

fn by_index(entries: Vec<Entry>) -> Found {
    entries.into_iter().map(|entry| (entry.inclusion.index, entry.statement)).collect()
}

/// The indexes of the attempt and its refusal.
fn choose(found: &[(u64, Event)]) -> Result<[u64; 2], NoRecord> {
    let attempts: Vec<_> =
        found.iter().filter(|(_, event)| event.kind() == Kind::Attempt).collect();
    let attempt = *attempts.first().ok_or(NoRecord::NoAttempt)?;
    let mut issuers: Vec<_> = attempts.iter().map(|(_, event)| event.issuer().to_owned()).collect();
    issuers.sort();
    issuers.dedup();
    if issuers.len() > 1 {
        return Err(NoRecord::SeveralIssuers(issuers));
    }
    let is_outcome =
        |event: &Event| event.kind().is_outcome() && event.issuer() == attempt.1.issuer();
    let outcomes: Vec<_> = found.iter().filter(|(_, event)| is_outcome(event)).collect();
    let outcome = *outcomes.first().ok_or(NoRecord::NoOutcome)?;
    let differ =
        |all: &[&(u64, Event)]| all.iter().any(|one| one.1.fingerprint() != all[0].1.fingerprint());
    match outcome.1.kind() {
        _ if differ(&attempts) || differ(&outcomes) => Err(NoRecord::Contradicted),
        Kind::Deny => Ok([attempt.0, outcome.0]),
        other => Err(NoRecord::NotRefused(other)),
    }
}
