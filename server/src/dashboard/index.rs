//! Pairing attempts with outcomes by the audit's rules, on the log's own word: no signature is
//! checked again. An audit keeps every event in memory, which a server cannot.

use std::io;

use sha2::{Digest, Sha256};
use tallylog_evidence::Payload;
use tallylog_evidence::audit::FindingKind;
use tallylog_evidence::refusal::{Event, Kind};
use tallylog_scrapi::Statement;

use super::table::{Key, Row, Table};
use super::tally::{Finding, Tally};

/// Further outcomes of one attempt are counted, but cannot be looked up.
const MAX_OUTCOMES: u8 = 16;

pub struct Index {
    /// How many entries it has taken in.
    pub size: u64,
    pub salt: String,
    pub table: Table,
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
}

/// An issuer and an id.
type Name<'a> = (&'a str, &'a str);

impl Index {
    /// Takes in the next entry. After an error the index must be opened again.
    pub fn add(&mut self, statement: &[u8]) -> io::Result<()> {
        let statement = Statement::parse(statement).ok();
        match statement.as_ref().map(|statement| Payload::parse(statement.payload())) {
            Some(Ok(Payload::Event(event))) => self.add_event(&event)?,
            Some(Ok(_)) => {}
            Some(Err(_)) | None => self.tally.raise(Finding {
                kind: FindingKind::InvalidEntry,
                issuer: statement.as_ref().and_then(Statement::issuer).unwrap_or_default().into(),
                event_id: None,
                entries: vec![self.size],
            }),
        }
        self.size += 1;
        Ok(())
    }

    /// The entries of the event with this id, of its first conflict and of the outcomes that name it.
    pub fn find(&self, name: Name<'_>) -> io::Result<Vec<u64>> {
        let own = [self.get(Role::Event, name)?, self.get(Role::Conflict, name)?];
        Ok(own.into_iter().flatten().chain(self.outcomes(name)?).map(|row| row.entry).collect())
    }

    fn add_event(&mut self, event: &Event) -> io::Result<()> {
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
            if first.claims_hash != claims_hash && self.get(Role::Conflict, name)?.is_none() {
                self.table.put(&self.key(Role::Conflict, name), row)?;
                self.raise(FindingKind::ConflictingEvent, name, [first, row]);
            }
            return Ok(());
        }
        self.table.put(&self.key(Role::Event, name), row)?;
        self.tally.update(issuer, |figures| figures.count(event));
        match event.attempt_id() {
            Some(attempt) => {
                let outcome = Row { micros: time.latest_micros(), ..row };
                self.add_outcome((issuer, &attempt.to_string()), outcome)
            }
            None if row.kind == Kind::Attempt => self.add_attempt(name, row),
            None => Ok(()),
        }
    }

    fn add_attempt(&mut self, name: Name<'_>, attempt: Row) -> io::Result<()> {
        let outcomes = self.outcomes(name)?;
        match outcomes.first() {
            Some(first) => self.close(name, first.kind, FindingKind::OrphanOutcome, first.entry),
            None => self.raise(FindingKind::MissingOutcome, name, [attempt]),
        }
        outcomes.into_iter().for_each(|outcome| self.check_order(name, attempt, outcome));
        Ok(())
    }

    /// `name` is that of its attempt.
    fn add_outcome(&mut self, name: Name<'_>, outcome: Row) -> io::Result<()> {
        let attempt = self.get(Role::Event, name)?.filter(|row| row.kind == Kind::Attempt);
        let earlier = self.outcomes(name)?;
        if let Some(number) = (0..MAX_OUTCOMES).nth(earlier.len()) {
            self.table.put(&self.key(Role::Outcome(number), name), outcome)?;
        }
        match (&earlier[..], attempt) {
            ([], Some(attempt)) => {
                self.close(name, outcome.kind, FindingKind::MissingOutcome, attempt.entry);
            }
            ([], None) => self.raise(FindingKind::OrphanOutcome, name, [outcome]),
            (&[first], _) => {
                let rows = attempt.into_iter().chain([first, outcome]);
                self.raise(FindingKind::MultipleOutcomes, name, rows);
            }
            _ => {}
        }
        attempt.into_iter().for_each(|attempt| self.check_order(name, attempt, outcome));
        Ok(())
    }

    /// An attempt and its first outcome have met. The earlier half, at `entry`, stood as `unpaired`.
    fn close(&mut self, (issuer, _): Name<'_>, outcome: Kind, unpaired: FindingKind, entry: u64) {
        self.tally.resolve(issuer, unpaired, entry);
        self.tally.update(issuer, |figures| figures.close(outcome));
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
        let get = |number| self.get(Role::Outcome(number), name).transpose();
        (0..MAX_OUTCOMES).map_while(get).collect()
    }

    fn get(&self, role: Role, name: Name<'_>) -> io::Result<Option<Row>> {
        self.table.get(&self.key(role, name), self.size)
    }

    fn key(&self, role: Role, (issuer, id): Name<'_>) -> Key {
        let role = match role {
            Role::Event => [0, 0],
            Role::Conflict => [1, 0],
            Role::Outcome(number) => [2, number],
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
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;
    use tallylog_evidence::audit::{Audit, Observation, Scope};

    use super::*;

    /// Few issuers, ids and times, so that every kind of finding comes up.
    fn events() -> impl Strategy<Value = Vec<Event>> {
        let kinds = prop::sample::select(&["ATTEMPT", "ATTEMPT", "DENY", "GENERATE", "ERROR", "X"]);
        let event =
            (0..2, kinds, 0..14_u8, 0..6_u8, 0..3).prop_map(|(issuer, kind, id, attempt, time)| {
                let claims = json!({
                    "event-type": kind,
                    "event-id": if kind == "ATTEMPT" { id % 6 } else { id }.to_string(),
                    "attempt-id": attempt.to_string(),
                    "timestamp": 1_700_000_000 + time,
                    "issuer": format!("urn:{issuer}"),
                    "prompt-hash": "0".repeat(64),
                    "input-type": "text",
                });
                Event::from_json(claims.as_object().unwrap()).unwrap()
            });
        prop::collection::vec(event, 1..40)
    }

    fn take_in(index: &mut Index, events: &[Event]) {
        for event in events {
            index.add_event(event).unwrap();
            index.size += 1;
        }
    }

    fn open(file: &std::fs::File, rows: u64, size: usize, tally: Tally) -> Index {
        let table = Table::open(file.try_clone().unwrap(), rows).unwrap();
        Index { size: size as u64, salt: "salt".into(), table, tally }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::with_cases(128)
        })]

        #[test]
        fn it_finds_what_the_audit_finds(events in events(), overdue in 0..40_u64) {
            let mut index = open(&tempfile::tempfile().unwrap(), 0, 0, Tally::default());
            take_in(&mut index, &events);
            let mut audit = Audit::new(Scope::default());
            for (event, entry) in events.iter().zip(0..) {
                #[allow(deprecated)]
                audit.add(Observation::event(entry, event, false));
            }
            let summary = audit.summary(overdue);
            for (issuer, figures) in &summary.issuers {
                let mut findings = BTreeMap::<_, u64>::new();
                for finding in summary.findings.iter().filter(|f| f.issuer.as_deref() == Some(issuer)) {
                    *findings.entry(finding.kind).or_default() += 1;
                }
                let report = index.tally.report(Some(issuer), overdue);
                prop_assert_eq!(&report["chosen"]["findings"], &json!(findings));
                prop_assert_eq!(&report["chosen"]["counts"], &json!(figures.counts));
                prop_assert_eq!(&report["chosen"]["refusal_rate"], &json!(figures.refusal_rate));
                prop_assert_eq!(&report["risk_categories"], &json!(figures.risk_categories));
            }
        }

        #[test]
        fn rows_written_after_the_last_save_change_nothing(events in events(), cut in 0..40_usize) {
            let (saved, lost) = events.split_at(cut.min(events.len()));
            let file = tempfile::tempfile().unwrap();
            let mut index = open(&file, 0, 0, Tally::default());
            take_in(&mut index, saved);
            let (rows, tally) = (index.table.rows(), serde_json::to_vec(&index.tally).unwrap());
            take_in(&mut index, lost);
            let mut again = open(&file, rows, saved.len(), serde_json::from_slice(&tally).unwrap());
            take_in(&mut again, lost);
            prop_assert_eq!(again.tally, index.tally);
        }
    }
}
