//! Pairing attempts with outcomes by the audit's rules, on the log's own word: no signature is
//! checked again. An audit keeps every event in memory, which a server cannot.

use std::collections::BTreeMap;
use std::io;

use sha2::{Digest, Sha256};
use tallylog_evidence::Payload;
use tallylog_evidence::audit::{FindingKind, UnreadSigns};
use tallylog_evidence::refusal::{Event, EventId, Kind, Timestamp};
use tallylog_scrapi::{ErasedEvent, Notices, Statement};

use super::requests::Requests;
use super::table::{Key, Row, Table};
use super::tally::{Finding, Tally};

/// Further outcomes of one attempt are counted, but cannot be looked up.
const MAX_OUTCOMES: u8 = 16;
/// Further entries that name an attempt before it is there are not counted as unread.
const MAX_MENTIONS: u8 = 16;
/// In place of the hash of an erased event's claims.
const ERASED: [u8; 5] = [0; 5];

pub struct Index {
    /// How many entries it has taken in.
    pub size: u64,
    pub salt: String,
    pub table: Table,
    pub requests: Requests,
    pub tally: Tally,
}

/// What a row is to the issuer and id in its key.
#[derive(Clone, Copy)]
enum Role {
    /// The first event with that id.
    Event,
    /// The first event with that id and other claims.
    Conflict,
    /// An outcome that names that id, numbered from 0.
    Outcome(u8),
    /// An attempt that is filed under that id, which is not its own.
    Subject,
    /// An entry that is unread once an attempt has that id or subject, numbered from 0.
    Mention(u8),
    /// The entry with that number is counted as unread.
    Unread,
}

/// An issuer and an id.
type Name<'a> = (&'a str, &'a str);

impl Index {
    /// Takes in the next entry. After an error the index must be opened again.
    pub fn add(&mut self, statement: &[u8]) -> io::Result<()> {
        let statement = Statement::parse(statement).ok();
        match statement.as_ref().map(|statement| (statement, Payload::parse(statement.payload()))) {
            Some((statement, _)) if statement.is_policy() => {}
            Some((statement, Ok(payload))) => {
                let issuer = statement.issuer().unwrap_or_default();
                self.add_signs(issuer, &UnreadSigns::of(statement, &payload))?;
                if let Payload::Event(event) = &payload {
                    let is_new = self.add_event(event)?;
                    if event.kind() == Kind::Attempt {
                        self.add_names_of_attempt(event, is_new, statement.subject())?;
                    }
                }
            }
            Some((_, Err(_))) | None => self.tally.raise(Finding {
                kind: FindingKind::InvalidEntry,
                issuer: statement.as_ref().and_then(Statement::issuer).unwrap_or_default().into(),
                event_id: None,
                entries: vec![self.size],
            }),
        }
        self.size += 1;
        Ok(())
    }

    /// Takes in the next entry, of which the store has only the issuer's name.
    pub fn add_forgotten(&mut self, issuer: &[u8], notices: &Notices) -> io::Result<()> {
        if let Some((_, erasure, listed)) = notices.erased(self.size) {
            self.tally.update(&erasure.issuer, |figures| figures.erased += 1);
            listed.event.iter().try_for_each(|event| self.add_erased(&erasure.issuer, event))?;
        } else if self.size >= notices.expired() {
            let (kind, issuer) =
                (FindingKind::InvalidEntry, String::from_utf8_lossy(issuer).into());
            self.tally.raise(Finding { kind, issuer, event_id: None, entries: vec![self.size] });
        }
        self.size += 1;
        Ok(())
    }

    /// The entries of the event with this id, of its first conflict and of the outcomes that name it.
    pub fn find(&self, name: Name<'_>) -> io::Result<Vec<u64>> {
        let own = [self.get(Role::Event, name)?, self.get(Role::Conflict, name)?];
        Ok(own.into_iter().flatten().chain(self.outcomes(name)?).map(|row| row.entry).collect())
    }

    /// Counts the next entry as unread, or keeps what it names for the attempts to come.
    fn add_signs(&mut self, issuer: &str, signs: &UnreadSigns) -> io::Result<()> {
        let ids: Vec<_> = signs.ids.iter().map(EventId::to_string).collect();
        for id in &ids {
            if self.attempt((issuer, id))?.or(self.get(Role::Subject, (issuer, id))?).is_some() {
                self.raise_unread(issuer, Some(id), self.size);
                return Ok(());
            }
        }
        if signs.is_certain {
            self.raise_unread(issuer, None, self.size);
            return Ok(());
        }
        for id in &ids {
            let earlier = self.numbered(Role::Mention, MAX_MENTIONS, (issuer, id))?;
            if let Some(number) = (0..MAX_MENTIONS).nth(earlier.len()) {
                self.mark(Role::Mention(number), (issuer, id))?;
            }
        }
        Ok(())
    }

    /// Counts the earlier entries that name this attempt as unread, each of them once.
    fn add_names_of_attempt(
        &mut self,
        attempt: &Event,
        is_new: bool,
        subject: Option<&str>,
    ) -> io::Result<()> {
        let issuer = attempt.issuer();
        let mut names = Vec::from_iter(is_new.then(|| attempt.id().to_string()));
        if let Some(subject) = subject.map(EventId::of_subject).filter(|id| id != attempt.id()) {
            let subject = subject.to_string();
            if self.get(Role::Subject, (issuer, &subject))?.is_none() {
                self.mark(Role::Subject, (issuer, &subject))?;
                names.push(subject);
            }
        }
        let mut mentions = BTreeMap::new();
        for id in &names {
            // The attempt may name itself in a claim that the audit does not read.
            for number in 0..MAX_MENTIONS {
                let key = self.key(Role::Mention(number), (issuer, id));
                let Some(row) = self.table.get(&key, self.size + 1)? else { break };
                mentions.insert(row.entry, id);
            }
        }
        for (entry, id) in mentions {
            if self.get(Role::Unread, (issuer, &entry.to_string()))?.is_none() {
                self.mark(Role::Unread, (issuer, &entry.to_string()))?;
                self.raise_unread(issuer, Some(id), entry);
            }
        }
        Ok(())
    }

    fn raise_unread(&mut self, issuer: &str, id: Option<&String>, entry: u64) {
        let (kind, issuer) = (FindingKind::UnreadEntry, issuer.into());
        self.tally.raise(Finding { kind, issuer, event_id: id.cloned(), entries: vec![entry] });
    }

    /// Adds a row that says only which entry made it.
    fn mark(&mut self, role: Role, name: Name<'_>) -> io::Result<()> {
        let row = Row { entry: self.size, kind: Kind::Unknown, micros: 0, claims_hash: [0; 5] };
        self.table.put(&self.key(role, name), row)
    }

    fn attempt(&self, name: Name<'_>) -> io::Result<Option<Row>> {
        Ok(self.get(Role::Event, name)?.filter(|row| row.kind == Kind::Attempt))
    }

    /// An erased event is in no count and needs no partner, but its partner does not lack one.
    fn add_erased(&mut self, issuer: &str, event: &ErasedEvent) -> io::Result<()> {
        let (name, time) = ((issuer, &*event.event_id), event.timestamp.parse::<Timestamp>());
        let (None, Ok(time)) = (self.get(Role::Event, name)?, time) else { return Ok(()) };
        let kind =
            if event.event_type == Kind::Attempt.name() { Kind::Attempt } else { Kind::Unknown };
        let row =
            Row { entry: self.size, kind, micros: time.earliest_micros(), claims_hash: ERASED };
        self.table.put(&self.key(Role::Event, name), row)?;
        self.requests.add_blank(self.size)?;
        match &event.attempt_id {
            Some(id) => self.add_outcome((issuer, id), Row { micros: time.latest_micros(), ..row }),
            None if kind == Kind::Attempt => self.add_attempt(name, row),
            None => Ok(()),
        }
    }

    /// Gives whether it is the first with its id.
    fn add_event(&mut self, event: &Event) -> io::Result<bool> {
        let (issuer, id) = (event.issuer(), event.id().to_string());
        let (name, time) = ((issuer, id.as_str()), event.timestamp());
        let claims_hash = self.salted(&[&event.fingerprint()]);
        let row = Row {
            entry: self.size,
            kind: event.kind(),
            micros: time.earliest_micros(),
            claims_hash,
        };
        if let Some(first) = self.get(Role::Event, name)? {
            if ![claims_hash, ERASED].contains(&first.claims_hash)
                && self.get(Role::Conflict, name)?.is_none()
            {
                self.table.put(&self.key(Role::Conflict, name), row)?;
                self.raise(FindingKind::ConflictingEvent, name, [first, row]);
            }
            return Ok(false);
        }
        self.table.put(&self.key(Role::Event, name), row)?;
        self.tally.update(issuer, |figures| figures.count(event));
        self.requests.add(self.size, event)?;
        match event.attempt_id() {
            Some(attempt) => {
                let outcome = Row { micros: time.latest_micros(), ..row };
                self.add_outcome((issuer, &attempt.to_string()), outcome)
            }
            None if row.kind == Kind::Attempt => self.add_attempt(name, row),
            None => Ok(()),
        }?;
        Ok(true)
    }

    fn add_attempt(&mut self, name: Name<'_>, attempt: Row) -> io::Result<()> {
        let outcomes = self.outcomes(name)?;
        self.link(attempt, outcomes.iter().copied())?;
        match outcomes.first() {
            Some(first) => self.close(name, attempt, *first),
            None => self.raise_unpaired(FindingKind::MissingOutcome, name, attempt),
        }
        outcomes.into_iter().for_each(|outcome| self.check_order(name, attempt, outcome));
        Ok(())
    }

    /// `name` is that of its attempt.
    fn add_outcome(&mut self, name: Name<'_>, outcome: Row) -> io::Result<()> {
        let attempt = self.attempt(name)?;
        let earlier = self.outcomes(name)?;
        if let Some(number) = (0..MAX_OUTCOMES).nth(earlier.len()) {
            self.table.put(&self.key(Role::Outcome(number), name), outcome)?;
        }
        match (&earlier[..], attempt) {
            ([], Some(attempt)) => self.close(name, attempt, outcome),
            ([], None) => self.raise_unpaired(FindingKind::OrphanOutcome, name, outcome),
            (&[first], _) => {
                let rows = attempt.into_iter().chain([first, outcome]);
                self.raise(FindingKind::MultipleOutcomes, name, rows);
            }
            _ => {}
        }
        let Some(attempt) = attempt else { return Ok(()) };
        self.check_order(name, attempt, outcome);
        self.link(attempt, earlier.into_iter().chain([outcome]))
    }

    fn link(&self, attempt: Row, outcomes: impl Iterator<Item = Row>) -> io::Result<()> {
        let mut entries = outcomes.map(|outcome| outcome.entry);
        let Some(first) = entries.next().filter(|_| attempt.claims_hash != ERASED) else {
            return Ok(());
        };
        self.requests.link(attempt.entry, first, entries.next())
    }

    /// An attempt and its first outcome have met. The earlier half stood as unpaired.
    fn close(&mut self, (issuer, _): Name<'_>, attempt: Row, outcome: Row) {
        let (earlier, unpaired) = match attempt.entry < outcome.entry {
            true => (attempt, FindingKind::MissingOutcome),
            false => (outcome, FindingKind::OrphanOutcome),
        };
        if earlier.claims_hash != ERASED {
            self.tally.resolve(issuer, unpaired, earlier.entry);
        }
        if ![attempt.claims_hash, outcome.claims_hash].contains(&ERASED) {
            self.tally.update(issuer, |figures| figures.close(outcome.kind));
        }
    }

    fn raise_unpaired(&mut self, kind: FindingKind, name: Name<'_>, row: Row) {
        if row.claims_hash != ERASED {
            self.raise(kind, name, [row]);
        }
    }

    fn check_order(&mut self, name: Name<'_>, attempt: Row, outcome: Row) {
        if outcome.micros < attempt.micros {
            self.raise(FindingKind::OutcomeBeforeAttempt, name, [attempt, outcome]);
        }
    }

    fn raise(&mut self, kind: FindingKind, name: Name<'_>, rows: impl IntoIterator<Item = Row>) {
        let mut entries: Vec<_> = rows.into_iter().map(|row| row.entry).collect();
        entries.sort_unstable();
        self.tally.raise(Finding {
            kind,
            issuer: name.0.into(),
            event_id: Some(name.1.into()),
            entries,
        });
    }

    fn outcomes(&self, name: Name<'_>) -> io::Result<Vec<Row>> {
        self.numbered(Role::Outcome, MAX_OUTCOMES, name)
    }

    fn numbered(&self, role: fn(u8) -> Role, most: u8, name: Name<'_>) -> io::Result<Vec<Row>> {
        (0..most).map_while(|number| self.get(role(number), name).transpose()).collect()
    }

    fn get(&self, role: Role, name: Name<'_>) -> io::Result<Option<Row>> {
        self.table.get(&self.key(role, name), self.size)
    }

    fn key(&self, role: Role, (issuer, id): Name<'_>) -> Key {
        let role = match role {
            Role::Event => [0, 0],
            Role::Conflict => [1, 0],
            Role::Outcome(number) => [2, number],
            Role::Subject => [3, 0],
            Role::Mention(number) => [4, number],
            Role::Unread => [5, 0],
        };
        // No text holds the byte 0xff, so it parts the two.
        self.salted(&[&role, issuer.as_bytes(), &[0xff], id.as_bytes()])
    }

    fn salted<const N: usize>(&self, parts: &[&[u8]]) -> [u8; N] {
        let hash = parts.iter().fold(Sha256::new_with_prefix(&self.salt), Sha256::chain_update);
        let hash = hash.finalize();
        std::array::from_fn(|at| hash[at])
    }
}

#[cfg(test)]
mod tests;
