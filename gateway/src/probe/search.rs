//! Finding probes on the log: by the signed ATTEMPT that came with the answer, or else by prompt.

use std::collections::BTreeSet;

use futures_util::stream::{self, StreamExt, TryStreamExt};
use tallylog_client::{Client, Entry, Error};
use tallylog_evidence::Payload;
use tallylog_evidence::refusal::{ContentHash, Event, EventId, Kind};
use tallylog_scrapi::{Policy, Statement, VerifiedHead};

const PAGE: usize = 1000;
const LOOKUPS_AT_ONCE: usize = 8;

/// The log since the first probe was sent.
pub struct Search<'a> {
    log: &'a Client,
    issuer: Option<&'a str>,
    start: u64,
    pub head: VerifiedHead,
    pub policy: Policy,
    /// How far [`Search::scan`] has read.
    scanned: u64,
    /// The ATTEMPTs that it met with a probe's prompt. They are not verified.
    candidates: Vec<(ContentHash, Statement)>,
    /// Whether it met one whose prompt hash is keyed.
    pub met_keyed_hashes: bool,
}

/// An ATTEMPT that is proved to be on the log, with the outcomes that its issuer gave it.
#[derive(Clone)]
pub struct Found {
    pub entry: u64,
    pub attempt: Event,
    pub outcomes: Vec<Event>,
}

impl<'a> Search<'a> {
    pub async fn start(log: &'a Client, issuer: Option<&'a str>) -> Result<Self, Error> {
        let head = log.head().await?;
        let (start, policy) = (head.claims().size, log.policy(&head).await?.0);
        let candidates = Vec::new();
        Ok(Self {
            log,
            issuer,
            start,
            head,
            policy,
            scanned: start,
            candidates,
            met_keyed_hashes: false,
        })
    }

    /// Moves on to the newest head.
    pub async fn refresh(&mut self) -> Result<(), Error> {
        let before = self.head.claims();
        let head = self.log.head_extending(before.size, &before.root).await?;
        if head.claims().policy_entry != before.policy_entry {
            self.policy = self.log.policy(&head).await?.0;
        }
        self.head = head;
        Ok(())
    }

    /// Reads the new entries for ATTEMPTs with one of these prompt hashes.
    pub async fn scan(&mut self, is_wanted: impl Fn(&ContentHash) -> bool) -> Result<(), Error> {
        while self.scanned < self.head.claims().size {
            let page = self.log.unverified_statements(self.scanned, PAGE).await?;
            if page.is_empty() {
                break;
            }
            self.scanned += page.len() as u64;
            for statement in page.iter().filter_map(|bytes| Statement::parse(bytes).ok()) {
                let attempt = self.event(&statement).filter(|event| event.kind() == Kind::Attempt);
                let Some(hash) = attempt.and_then(|attempt| attempt.hash("prompt-hash")) else {
                    continue;
                };
                self.met_keyed_hashes |= hash.algorithm().starts_with("hmac");
                if is_wanted(&hash) {
                    self.candidates.push((hash, statement));
                }
            }
        }
        Ok(())
    }

    pub fn candidates(&self) -> impl Iterator<Item = &(ContentHash, Statement)> {
        self.candidates.iter()
    }

    /// Each of these ATTEMPTs, if the log has taken that very statement since the start.
    pub async fn find_all(&self, attempts: Vec<Statement>) -> Result<Vec<Option<Found>>, Error> {
        let lookups = stream::iter(attempts).map(async |attempt| self.find(&attempt).await);
        lookups.buffered(LOOKUPS_AT_ONCE).try_collect().await
    }

    /// Whether the issuer that a statement names did sign it.
    pub fn is_authentic(&self, statement: &Statement, index: u64) -> bool {
        self.policy.authorize(statement, index, self.head.claims().time).is_ok()
    }

    async fn find(&self, statement: &Statement) -> Result<Option<Found>, Error> {
        let Some(attempt) = self.event(statement) else { return Ok(None) };
        let mut entries = self.entries_of(attempt.id()).await?;
        entries.retain(|entry| self.is_authentic(&entry.statement, entry.inclusion.index));
        let own = entries.iter().find(|entry| entry.statement.digest() == statement.digest());
        let Some(entry) = own.map(|own| own.inclusion.index).filter(|index| *index >= self.start)
        else {
            return Ok(None);
        };
        let mut seen = BTreeSet::new();
        let outcomes =
            entries.iter().filter_map(|entry| self.event(&entry.statement)).filter(|event| {
                let answers_it =
                    event.issuer() == attempt.issuer() && event.attempt_id() == Some(attempt.id());
                event.kind().is_outcome() && answers_it && seen.insert(event.fingerprint())
            });
        Ok(Some(Found { entry, outcomes: outcomes.collect(), attempt }))
    }

    async fn entries_of(&self, attempt: &EventId) -> Result<Vec<Entry>, Error> {
        match self.log.entries_of_attempt(attempt).await {
            // A log of version 1.
            Err(error) if error.status() == Some(404) => {
                self.log.entries_about(&attempt.subject(), PAGE).await
            }
            entries => entries,
        }
    }

    fn event(&self, statement: &Statement) -> Option<Event> {
        let Ok(Payload::Event(event)) = Payload::parse(statement.payload()) else { return None };
        let issuer =
            statement.issuer().filter(|name| self.issuer.is_none_or(|only| only == *name))?;
        event.check_issuer(issuer).is_ok().then_some(event)
    }
}
