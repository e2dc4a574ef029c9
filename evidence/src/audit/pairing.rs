//! Pairing attempts with outcomes, one entry at a time.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use tallylog_scrapi::text::quoted;

use super::observation::{Content, Facts};
use super::table::{NO_SLOT, Name, Print, Row, Slot, Table};
use super::totals::{Sighting, Standing, Totals};
use super::{
    Completeness, Finding, FindingKind, Observation, PromptMatch, PromptOutcome, Scope, Summary,
};
use crate::refusal::{EventId, Kind};

/// An audit in progress. It keeps about 47 bytes for each event, and more only for those that are
/// unpaired or in a finding.
#[derive(Debug)]
pub struct Audit {
    scope: Scope,
    sees_every_attempt: bool,
    events: Table,
    issuers: HashSet<Arc<str>>,
    /// Selected attempts without an outcome.
    open: HashMap<Slot, Id>,
    /// Outcomes without an attempt, by the name that they give.
    waiting: HashMap<Name, (Id, Vec<Sighting>)>,
    /// The entries of selected attempts with several outcomes.
    multiple: HashMap<Slot, (Id, Vec<u64>)>,
    conflicts: HashMap<Slot, (Id, Vec<Version>)>,
    conflicting_prints: HashSet<(Slot, Print)>,
    /// Findings that no later entry changes.
    settled: Vec<Finding>,
    matches: BTreeMap<Slot, PromptMatch>,
    totals: Totals,
    first_needed: u64,
}

#[derive(Debug, Clone)]
struct Id {
    issuer: Arc<str>,
    event: EventId,
}

#[derive(Debug)]
struct Version {
    entry: u64,
    micros: i64,
    attempt: Option<Name>,
}

impl Audit {
    /// An audit that will be given a log from its first entry.
    pub fn new(scope: Scope) -> Self {
        Self::starting_at(scope, 0)
    }

    /// An audit that will be given the entries from index `start`. Above 0, an outcome without an
    /// attempt stays pending, since its attempt may be before the start.
    pub fn starting_at(scope: Scope, start: u64) -> Self {
        Self {
            scope,
            sees_every_attempt: start == 0,
            events: Table::default(),
            issuers: HashSet::new(),
            open: HashMap::new(),
            waiting: HashMap::new(),
            multiple: HashMap::new(),
            conflicts: HashMap::new(),
            conflicting_prints: HashSet::new(),
            settled: Vec::new(),
            matches: BTreeMap::new(),
            totals: Totals::default(),
            first_needed: u64::MAX,
        }
    }

    /// Takes in the next entry.
    pub fn add(&mut self, Observation { entry, wrapped, holds }: Observation) {
        let others = &mut self.totals.others;
        match holds {
            Content::Event(facts) => return self.add_event(entry, wrapped, facts),
            Content::GoldSeal => others.gold_seals += 1,
            Content::CertnodeReceipt => others.certnode_receipts += 1,
            Content::Other => others.other += 1,
            Content::Policy => others.policy += 1,
            Content::OtherIssuer => others.other_issuers += 1,
            Content::Invalid { issuer, reason } => self.settled.push(Finding {
                kind: FindingKind::InvalidEntry,
                issuer: issuer.map(Arc::from),
                event_id: None,
                entries: vec![entry],
                detail: Some(reason.into()),
            }),
        }
        if wrapped {
            self.totals.mark_wrapped(entry);
        }
    }

    /// The result so far. The grace period is over for the entries below index `overdue`. It takes
    /// time for the unpaired events and the findings, not for the paired ones.
    pub fn summary(&self, overdue: u64) -> Summary {
        let mut totals = self.totals.clone();
        let mut findings = self.settled.clone();
        let mut pending = 0;
        for (slot, id) in &self.open {
            match self.events[*slot].entry {
                entry if entry < overdue => {
                    findings.push(id.finding(FindingKind::MissingOutcome, vec![entry]));
                }
                _ => pending += 1,
            }
        }
        for (id, sightings) in self.waiting.values() {
            for sighting in sightings.iter().filter(|sighting| self.selects(sighting)) {
                totals.count(&id.issuer, sighting, sighting.time.earliest_micros());
            }
            pending += self.judge_unpaired(id, sightings, overdue, &mut findings);
        }
        for (id, entries) in self.multiple.values() {
            findings.push(id.finding(FindingKind::MultipleOutcomes, entries.clone()));
        }
        let conflicts = self.conflicts.iter();
        findings.extend(conflicts.filter_map(|(slot, (id, all))| self.conflict(*slot, id, all)));
        findings.iter_mut().for_each(|finding| finding.entries.sort_unstable());
        findings
            .sort_unstable_by(|a, b| (&a.entries, a.kind.name()).cmp(&(&b.entries, b.kind.name())));
        let mut summary = Summary { findings, pending, ..totals.finish() };
        summary.prompt_matches =
            (!self.scope.prompts.is_empty()).then(|| self.matches.values().cloned().collect());
        summary.verdict = match &summary {
            Summary { findings, .. } if !findings.is_empty() => Completeness::Violated,
            Summary { pending: 1.., .. } => Completeness::Pending,
            Summary { counts, .. } if counts.attempt == 0 => Completeness::Empty,
            _ => Completeness::Complete,
        };
        summary
    }

    /// The latest start from which an audit would give the same verdict, counts and findings as
    /// `summary`, apart from events that are dated in the window.
    pub fn latest_start(&self, summary: &Summary) -> u64 {
        let first = |finding: &Finding| match finding.kind {
            FindingKind::OrphanOutcome => 0,
            _ => finding.entries.first().copied().unwrap_or(0),
        };
        summary.findings.iter().map(first).fold(self.first_needed, u64::min)
    }

    fn add_event(&mut self, entry: u64, wrapped: bool, facts: Facts) {
        let Facts { issuer, kind, id, attempt, time, label, fingerprint, has_prompt } = facts;
        if self.scope.issuer.as_ref().is_some_and(|wanted| *wanted != issuer) {
            self.totals.others.other_issuers += 1;
            return;
        }
        let issuer = self.intern(issuer);
        let name = self.events.name((&issuer, &id));
        let attempt = attempt.map(|event| (self.events.name((&issuer, &event)), event));
        let (micros, print) = (time.earliest_micros(), self.events.print(fingerprint));
        let is_attempt = kind == Kind::Attempt;
        let (slot, standing) =
            self.place(Row { name, partner: NO_SLOT, entry, micros, print, is_attempt });
        if standing == Standing::Conflict {
            let new = || (Id { issuer: issuer.clone(), event: id.clone() }, Vec::new());
            let attempt = attempt.as_ref().map(|(name, _)| *name);
            self.conflicts.entry(slot).or_insert_with(new).1.push(Version {
                entry,
                micros,
                attempt,
            });
        }
        let sighting = Sighting { entry, slot, id, kind, time, label, wrapped, standing };
        let Some((name, event)) = attempt else {
            if self.selects(&sighting) {
                self.totals.count(&issuer, &sighting, micros);
            }
            if is_attempt && standing == Standing::First {
                self.add_attempt(issuer, sighting, has_prompt);
            }
            return;
        };
        let id = Id { issuer, event };
        match self.attempt(name) {
            Some(attempt) => self.pair(attempt, &id, sighting),
            None => {
                let new = || (id, Vec::with_capacity(1));
                self.waiting.entry(name).or_insert_with(new).1.push(sighting);
            }
        }
    }

    fn place(&mut self, row: Row) -> (Slot, Standing) {
        let Some(slot) = self.events.find(row.name) else {
            return (self.events.push(row), Standing::First);
        };
        let is_new = self.events[slot].print != row.print
            && self.conflicting_prints.insert((slot, row.print));
        (slot, if is_new { Standing::Conflict } else { Standing::Repeat })
    }

    fn add_attempt(&mut self, issuer: Arc<str>, attempt: Sighting, has_prompt: bool) {
        let Sighting { entry, slot, time, .. } = attempt;
        if self.selects(&attempt) {
            if has_prompt {
                let (issuer, event_id) = (issuer.to_string(), attempt.id.clone());
                let outcomes = Vec::new();
                self.matches.insert(
                    slot,
                    PromptMatch { issuer, event_id, entry, timestamp: time, outcomes },
                );
            }
            self.open.insert(slot, Id { issuer, event: attempt.id });
        }
        if let Some((id, outcomes)) = self.waiting.remove(&self.events[slot].name) {
            outcomes.into_iter().for_each(|outcome| self.pair(slot, &id, outcome));
        }
    }

    fn pair(&mut self, slot: Slot, id: &Id, outcome: Sighting) {
        let attempt = self.events[slot];
        let is_selected = self.scope.contains(attempt.micros);
        if is_selected || self.selects(&outcome) {
            self.first_needed = self.first_needed.min(attempt.entry).min(outcome.entry);
        }
        if outcome.standing == Standing::First {
            self.events[outcome.slot].partner = slot;
        }
        if !is_selected {
            return;
        }
        self.totals.count(&id.issuer, &outcome, attempt.micros);
        if outcome.standing != Standing::First {
            return;
        }
        let in_order = attempt.micros <= outcome.time.latest_micros();
        if !in_order {
            let entries = vec![attempt.entry, outcome.entry];
            self.settled.push(id.finding(FindingKind::OutcomeBeforeAttempt, entries));
        }
        if attempt.partner == NO_SLOT {
            self.events[slot].partner = outcome.slot;
            self.open.remove(&slot);
            let delay = (outcome.time.earliest_micros() - attempt.micros).max(0).unsigned_abs();
            self.totals.of(&id.issuer).close(outcome.kind, in_order.then_some(delay));
        } else {
            let new = || (id.clone(), vec![attempt.entry, self.events[attempt.partner].entry]);
            self.multiple.entry(slot).or_insert_with(new).1.push(outcome.entry);
        }
        if let Some(found) = self.matches.get_mut(&slot) {
            let Sighting { kind, entry, label, .. } = outcome;
            found.outcomes.push(PromptOutcome { kind, entry, label });
        }
    }

    /// Adds the findings on outcomes that name `id` in vain, and returns how many are pending.
    fn judge_unpaired(
        &self,
        id: &Id,
        sightings: &[Sighting],
        overdue: u64,
        findings: &mut Vec<Finding>,
    ) -> u64 {
        let outcomes = sightings.iter().filter(|sighting| sighting.standing == Standing::First);
        let (orphans, pending): (Vec<_>, Vec<_>) = outcomes
            .clone()
            .filter(|outcome| self.selects(outcome))
            .partition(|outcome| self.sees_every_attempt && outcome.entry < overdue);
        if outcomes.clone().count() > 1 && orphans.len() + pending.len() > 0 {
            let entries = outcomes.map(|outcome| outcome.entry).collect();
            findings.push(id.finding(FindingKind::MultipleOutcomes, entries));
        }
        if let Some(first) = orphans.first() {
            let detail =
                format!("named by {} {}", first.kind.name(), quoted(&first.id.to_string()));
            let entries = orphans.iter().map(|orphan| orphan.entry).collect();
            let finding = id.finding(FindingKind::OrphanOutcome, entries);
            findings.push(Finding { detail: Some(detail.into()), ..finding });
        }
        pending.len() as u64
    }

    fn conflict(&self, slot: Slot, id: &Id, versions: &[Version]) -> Option<Finding> {
        let first = self.events[slot];
        let attempt = Some(first.partner).filter(|slot| !first.is_attempt && *slot != NO_SLOT);
        let selected = |own: i64, attempt: Option<Slot>| {
            self.scope.contains(attempt.map_or(own, |slot| self.events[slot].micros))
        };
        let any_selected = selected(first.micros, attempt)
            || versions.iter().any(|v| selected(v.micros, v.attempt.and_then(|n| self.attempt(n))));
        let entries = std::iter::once(first.entry).chain(versions.iter().map(|v| v.entry));
        any_selected.then(|| id.finding(FindingKind::ConflictingEvent, entries.collect()))
    }

    fn attempt(&self, name: Name) -> Option<Slot> {
        self.events.find(name).filter(|slot| self.events[*slot].is_attempt)
    }

    /// By its own timestamp.
    fn selects(&self, sighting: &Sighting) -> bool {
        self.scope.contains(sighting.time.earliest_micros())
    }

    fn intern(&mut self, issuer: String) -> Arc<str> {
        self.issuers.get(issuer.as_str()).cloned().unwrap_or_else(|| {
            let issuer: Arc<str> = issuer.into();
            self.issuers.insert(issuer.clone());
            issuer
        })
    }
}

impl Id {
    fn finding(&self, kind: FindingKind, entries: Vec<u64>) -> Finding {
        Finding::new(kind, &self.issuer, &self.event, entries)
    }
}
