//! Finding an attempt and its refusal on a log.

use std::pin::pin;

use futures_util::TryStreamExt;
use rayon::prelude::*;
use tallylog_evidence::Payload;
use tallylog_evidence::refusal::{Event, EventId, Kind};
use tallylog_scrapi::text::printable;
use tallylog_scrapi::{EntryId, Proof, Receipt, Statement, VerifiedHead};

use super::{Base64, Earlier, FORMAT, File, Record, VERSION};
use crate::audit::walk::pages;
use crate::audit::{proven, withheld};
use crate::endpoint::SMALL;
use crate::{Client, Error};

/// The most entries about one attempt that are looked at.
const MAX_CANDIDATES: usize = 1000;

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
}

impl Client {
    /// The record that the attempt with this id was refused, or why there is none. The attempt is
    /// looked up by subject; if that finds no pair, the whole log is searched.
    ///
    /// # Errors
    /// If the log cannot be reached, refuses, or gives what does not verify.
    pub async fn record(
        &self,
        attempt: &EventId,
        issuer: Option<&str>,
    ) -> Result<Result<Record, NoRecord>, Error> {
        let entries = self.entries_about(&attempt.subject(), MAX_CANDIDATES).await?;
        let head = self.head().await?;
        let trust = self.trust();
        let about = |statement: &Statement| match Payload::parse(statement.payload()) {
            Ok(Payload::Event(event))
                if !trust.has_revoked(statement.kid())
                    && event.attempt_id().unwrap_or(event.id()) == attempt
                    && issuer.is_none_or(|issuer| issuer == event.issuer()) =>
            {
                Some(event)
            }
            _ => None,
        };
        let found = entries.iter().filter_map(|e| Some((e.inclusion.index, about(&e.statement)?)));
        let mut pair = choose(&found.collect::<Vec<_>>());
        if matches!(pair, Err(NoRecord::NoAttempt | NoRecord::NoOutcome)) {
            let mut found = Vec::new();
            let mut pages = pin!(pages(self, 0, head.claims().size));
            while let Some((start, page)) = pages.try_next().await? {
                found.par_extend(page.par_iter().enumerate().filter_map(|(offset, bytes)| {
                    Some((start + offset as u64, about(&Statement::parse(bytes).ok()?)?))
                }));
                found.truncate(MAX_CANDIDATES);
            }
            pair = choose(&found);
        }
        let record = match pair {
            Ok(pair) => self.assemble(&head, pair).await.map_err(withheld)?,
            Err(none) => return Ok(Err(none)),
        };
        // What a search found was not verified, so the log could have served another pair.
        let proven = Statement::parse(&record.0.attempt.0)?;
        about(&proven)
            .ok_or_else(|| Error::unexpected("it proves another attempt than it showed"))?;
        Ok(Ok(record))
    }

    async fn assemble(&self, head: &VerifiedHead, pair: [u64; 2]) -> Result<Record, Error> {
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
        let policy = self.policy(head).await?.1;
        let policy = policy.iter().map(|statement| proven::under(head, statement).map(Base64));
        let [attempt, outcome] = statements.map(Base64);
        Ok(Record(File {
            format: FORMAT.into(),
            version: VERSION,
            head: Base64(head.to_bytes()),
            attempt,
            outcome,
            policy: policy.collect::<Result<_, _>>()?,
            earlier,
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
