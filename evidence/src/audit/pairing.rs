//! Pairing attempts with outcomes, one entry at a time.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use tallylog_scrapi::Notices;
use tallylog_scrapi::text::quoted;

use super::finding::Findings;
use super::forgotten::Forgotten;
use super::observation::{Content, Facts, Mention};
use super::prompts::{Compared, PromptSearch};
use super::spill::NewStorage;
use super::table::{ClaimsHash, NO_SLOT, Name, Row, Slot, Table};
use super::totals::{Sighting, Standing, Totals};
use super::unread::{Place, Unread};
use super::window::{Excerpt, Reach, Registered};
use super::{Finding, FindingKind, Observation, PromptMatch, PromptOutcome, Scope, Summary};
use crate::refusal::{EventId, Kind};

/// An audit in progress. It keeps about 47 bytes for each event, and more only for those that are
/// unpaired or in a finding.
#[derive(Debug)]
pub struct Audit {
    scope: Scope,
    excerpt: Excerpt,
    events: Table,
    issuers: HashSet<Arc<str>>,
    /// Judged attempts without an outcome.
    open: HashMap<Slot, Id>,
    /// Outcomes without an attempt, by the name that they give.
    waiting: HashMap<Name, (Id, Vec<Sighting>)>,
    /// The entries of attempts with several outcomes.
    multiple: HashMap<Slot, (Id, Vec<u64>, Reach)>,
    conflicts: HashMap<Slot, (Id, Vec<Version>)>,
    conflicting_claims: HashSet<(Slot, ClaimsHash)>,
    /// Findings that no later entry changes.
    settled: Findings,
    /// For an erased event, the first version of it that was read.
    stand_ins: HashMap<Slot, ClaimsHash>,
    forgotten: Forgotten,
    unread: Unread,
    matches: BTreeMap<Slot, PromptMatch>,
    search: PromptSearch,
    totals: Totals,
    first_needed: u64,
    earliest_late: Option<i64>,
}

#[derive(Debug, Clone)]
struct Id {
    issuer: Arc<str>,
    event: EventId,
}

#[derive(Debug)]
struct Version {
    row: Row,
    attempt: Option<Name>,
}

impl Audit {
    /// An audit that will be given a log from its first entry.
    pub fn new(scope: Scope) -> Self {
        Self::of(scope, Excerpt::default())
    }

    /// An audit that will be given the entries from index `start`. Above 0, an outcome without an
    /// attempt stays pending, since its attempt may be before the start.
    pub fn starting_at(scope: Scope, start: u64) -> Self {
        Self::of(scope, Excerpt { start, ..Excerpt::default() })
    }

    /// The same, with more that is known of the entries.
    pub fn of(scope: Scope, excerpt: Excerpt) -> Self {
        Self {
            scope,
            excerpt,
            events: Table::default(),
            issuers: HashSet::new(),
            open: HashMap::new(),
            waiting: HashMap::new(),
            multiple: HashMap::new(),
            conflicts: HashMap::new(),
            conflicting_claims: HashSet::new(),
            settled: Findings::default(),
            stand_ins: HashMap::new(),
            forgotten: Forgotten::default(),
            unread: Unread::default(),
            matches: BTreeMap::new(),
            search: PromptSearch::default(),
            totals: Totals::default(),
            first_needed: u64::MAX,
            earliest_late: None,
        }
    }

    /// Keeps at most `events` in memory, and older ones in two of `storage`, at about 60 bytes each.
    #[must_use]
    pub fn spilling(mut self, storage: NewStorage, events: usize) -> Self {
        self.events.spill_to(storage, events);
        self
    }

    /// Takes the log's notices, which must account for each entry that is [gone](Observation::gone).
    #[must_use]
    pub fn heeding(mut self, notices: Arc<Notices>) -> Self {
        self.forgotten.notices = notices;
        self
    }

    /// Counts entries as erased or expired also if they were read before they went, so that a
    /// monitor's verdict is no better than what the log can still show to others.
    #[must_use]
    pub fn counting_read_entries(mut self) -> Self {
        self.forgotten.counts_read = true;
        self
    }

    /// Why the [storage](Audit::spilling) failed, if it did. Every summary is then `unverifiable`.
    pub fn storage_failure(&self) -> Option<&str> {
        self.events.failure()
    }

    /// Takes in the next entry.
    pub fn add(&mut self, observation: Observation) {
        let Observation { entry, wrapped, holds, registered, mention, .. } = observation;
        let holds = self.forgotten.see(entry, registered, holds, &self.scope);
        if let Some(mention) = mention {
            self.add_mention(entry, registered, *mention);
        }
        let others = &mut self.totals.others;
        match holds {
            Content::Event(facts) => return self.add_event(entry, wrapped, registered, facts),
            Content::GoldSeal => others.gold_seals += 1,
            Content::CertnodeReceipt => others.certnode_receipts += 1,
            Content::Other => others.other += 1,
            Content::Gone => {}
            Content::Policy => others.policy += 1,
            Content::OtherIssuer => others.other_issuers += 1,
            Content::Invalid { issuer, reason } => self.settled.add(Reach::Inside, || Finding {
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
        let (mut pending, mut needs_expired) = (0, false);
        let is_cut_off = |row: &Row| self.forgotten.may_have_partner(row.entry, row.is_erased());
        for (slot, id) in &self.open {
            let attempt = &self.events.get(*slot);
            match self.reach(attempt) {
                _ if self.forgotten.may_have_partner(attempt.entry, false) => needs_expired = true,
                Reach::Inside if attempt.entry >= overdue => pending += 1,
                reach => findings
                    .add(reach, || id.finding(FindingKind::MissingOutcome, vec![attempt.entry])),
            }
        }
        for (id, sightings) in self.waiting.values() {
            for sighting in sightings.iter().filter(|sighting| self.is_dated_inside(sighting)) {
                totals.count(&id.issuer, sighting, sighting.time.earliest_micros());
            }
            let mut rows = sightings.iter().map(|sighting| self.events.get(sighting.slot));
            if rows.clone().all(|row| is_cut_off(&row)) {
                needs_expired |= rows.any(|row| self.reach(&row) > Reach::Outside);
                continue;
            }
            pending += self.judge_unpaired(id, sightings, overdue, &mut findings);
        }
        for (id, entries, reach) in self.multiple.values() {
            findings.add(*reach, || id.finding(FindingKind::MultipleOutcomes, entries.clone()));
        }
        for (slot, (id, versions)) in &self.conflicts {
            self.judge_conflict(&self.events.get(*slot), id, versions, &mut findings);
        }
        let unmatched = if self.scope.allow_unread { 0 } else { self.unread.unmatched() };
        if self.excerpt.start > 0 {
            findings.undecided += unmatched;
        }
        self.forgotten.findings(&self.scope).for_each(|one| findings.add(Reach::Inside, || one));
        let unread_entries: Vec<_> = self.unread.found().cloned().collect();
        for issuer in unread_entries.iter().filter_map(|found| found.issuer.as_ref()) {
            totals.of(issuer).figures.unread += 1;
        }
        let asks_for_prompts = !self.scope.prompts.is_empty();
        let mut summary = Summary {
            undecided: findings.undecided,
            findings: findings.sorted(),
            pending,
            unread: unread_entries.len() as u64,
            unread_entries,
            prompt_matches: asks_for_prompts.then(|| self.matches.values().cloned().collect()),
            prompt_search: asks_for_prompts.then(|| self.search.clone()),
            ..totals.finish()
        };
        self.forgotten.count(needs_expired || unmatched > 0, &mut summary);
        summary.conclude(&self.scope);
        if self.storage_failure().is_some() || self.forgotten.is_unexplained() {
            Summary::default()
        } else {
            summary
        }
    }

    /// The latest start from which an audit would give the same verdict, counts and findings as
    /// `summary`, apart from events that are dated in the window, or from [`Audit::earliest_late`]
    /// on.
    pub fn latest_start(&self, summary: &Summary) -> u64 {
        let first = |finding: &Finding| match finding.kind {
            FindingKind::OrphanOutcome => 0,
            _ => finding.entries.first().copied().unwrap_or(0),
        };
        let needed = summary.findings.iter().map(first).chain(self.unread.first_needed());
        needed.fold(self.first_needed, u64::min)
    }

    /// Whether entries before the [`Excerpt`]'s start could decide what `summary` leaves open.
    pub fn needs_earlier_entries(&self, summary: &Summary) -> bool {
        let mut unpaired = self.waiting.values().flat_map(|(_, outcomes)| outcomes);
        let is_judged = |one: &Sighting| self.reach(&self.events.get(one.slot)) > Reach::Outside;
        self.excerpt.start > 0 && (summary.undecided > 0 || unpaired.any(is_judged))
    }

    /// The date of the oldest late attempt, in microseconds since 1970. An [`Excerpt`] must start
    /// before that, to show that the attempt was not registered and answered once before.
    pub fn earliest_late(&self) -> Option<i64> {
        self.earliest_late
    }

    fn add_mention(&mut self, entry: u64, registered: Option<Registered>, mention: Mention) {
        let Some(issuer) = self.intern(mention.issuer) else { return };
        let reach = registered.map_or(Reach::Inside, |registered| registered.reach(&self.scope));
        let place = Place::new(entry, reach);
        if place.is_judged && mention.is_certain {
            self.unread.add_certain(&issuer, entry);
        } else if place.is_judged && mention.has_attempt_subject {
            self.unread.expect_match(entry);
        }
        for id in &mention.ids {
            let name = self.events.name((&issuer, id));
            let attempt = self.attempt(name).map(|slot| self.events.get(slot));
            let attempt = attempt.map(|row| Place::new(row.entry, self.reach(&row)));
            self.unread.add_name((&issuer, id, name), place, attempt);
        }
    }

    fn add_event(&mut self, entry: u64, wrapped: bool, when: Option<Registered>, facts: Facts) {
        let fingerprint = Some(facts.fingerprint).filter(|own| *own != Facts::ERASED);
        let claims = self.events.claims_hash(facts.outline(), fingerprint);
        let Facts { issuer, kind, id, attempt, subject, time, label, prompt, .. } = facts;
        let Some(issuer) = self.intern(issuer) else {
            self.totals.others.other_issuers += 1;
            return;
        };
        let name = self.events.name((&issuer, &id));
        let attempt = attempt.map(|event| (self.events.name((&issuer, &event)), event));
        let (micros, is_attempt) = (time.earliest_micros(), kind == Kind::Attempt);
        let reach = |when| self.excerpt.reach(&self.scope, when, micros, is_attempt);
        let registered = when.map_or(Reach::Outside, reach);
        let row = Row { name, partner: NO_SLOT, entry, micros, claims, is_attempt, registered };
        let (slot, standing) = self.place(row);
        if standing == Standing::Conflict {
            let new = || (Id { issuer: issuer.clone(), event: id.clone() }, Vec::new());
            let version = Version { row, attempt: attempt.as_ref().map(|(name, _)| *name) };
            self.conflicts.entry(slot).or_insert_with(new).1.push(version);
        }
        if registered > Reach::Outside {
            self.rely_on(&self.events.get(slot));
        }
        let sighting =
            Sighting { entry, slot, id, kind, time, label, wrapped, standing, registered };
        if standing == Standing::First {
            self.judge_lag(&issuer, &sighting, when);
        }
        let Some((name, event)) = attempt else {
            if self.is_dated_inside(&sighting) {
                self.totals.count(&issuer, &sighting, micros);
            }
            if let Some(subject) = subject.filter(|_| is_attempt) {
                let place = Place::new(entry, self.reach(&self.events.get(slot)));
                let name = self.events.name((&issuer, &subject));
                self.unread.add_subject((&issuer, &subject, name), place);
            }
            if is_attempt && standing == Standing::First {
                self.add_attempt(issuer, sighting, prompt);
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
        let mut first = self.events.get(slot).claims;
        if first.is_erased() && !row.is_erased() && first.could_be(row.claims) {
            first = *self.stand_ins.entry(slot).or_insert(row.claims);
        }
        let is_new =
            !first.could_be(row.claims) && self.conflicting_claims.insert((slot, row.claims));
        (slot, if is_new { Standing::Conflict } else { Standing::Repeat })
    }

    /// Notes that the verdict needs this event's entry.
    fn rely_on(&mut self, event: &Row) {
        self.first_needed = self.first_needed.min(event.entry);
        if event.is_erased() {
            self.forgotten.rely_on(event.entry);
        }
    }

    fn judge_lag(&mut self, issuer: &Arc<str>, event: &Sighting, when: Option<Registered>) {
        let reach = self.reach(&self.events.get(event.slot));
        let lag = when.map(|registered| registered.lag(event.time.latest_micros()));
        if let Some([_, most]) = lag.filter(|_| reach == Reach::Inside) {
            self.totals.of(issuer).lags.add(most);
        }
        let [least, most] = lag.unwrap_or([0, u64::MAX]).map(u128::from);
        let Some(limit) = self.scope.max_lag.map(|limit| limit.as_micros()) else { return };
        if most > limit {
            let reach = if least > limit { reach } else { reach.min(Reach::Doubtful) };
            self.settled.add(reach, || Finding {
                detail: Some(format!("registered {} s after its date", least / 1_000_000).into()),
                ..Finding::new(FindingKind::LateRegistration, issuer, &event.id, vec![event.entry])
            });
        }
    }

    fn add_attempt(&mut self, issuer: Arc<str>, attempt: Sighting, prompt: Option<Box<Compared>>) {
        let Sighting { entry, slot, time, .. } = attempt;
        let row = self.events.get(slot);
        let reach = self.reach(&row);
        self.unread.add_attempt((&issuer, &attempt.id, row.name), Place::new(entry, reach));
        if reach > Reach::Outside && !self.is_dated_inside(&attempt) {
            self.totals.of(&issuer).figures.late += u64::from(reach == Reach::Inside);
            self.earliest_late = Some(self.earliest_late.unwrap_or(i64::MAX).min(row.micros));
            self.forgotten.see_late(row.micros);
            // It may be an old attempt, sent again to stand beside a second outcome.
            self.settled.undecided += u64::from(self.excerpt.could_omit(row.micros));
        }
        if prompt.is_some_and(|prompt| self.search.add(*prompt, entry, reach)) {
            let (issuer, event_id, outcomes) = (issuer.to_string(), attempt.id.clone(), Vec::new());
            let found = PromptMatch { issuer, event_id, entry, timestamp: time, outcomes };
            self.matches.insert(slot, found);
        }
        if reach > Reach::Outside {
            self.open.insert(slot, Id { issuer, event: attempt.id });
        }
        if let Some((id, outcomes)) = self.waiting.remove(&row.name) {
            outcomes.into_iter().for_each(|outcome| self.pair(slot, &id, outcome));
        }
    }

    fn pair(&mut self, slot: Slot, id: &Id, outcome: Sighting) {
        let attempt = self.events.get(slot);
        let reach = self.reach(&attempt).max(outcome.registered);
        if reach > Reach::Outside || self.is_dated_inside(&outcome) {
            self.rely_on(&attempt);
            self.rely_on(&self.events.get(outcome.slot));
        }
        let is_counted = self.scope.contains(attempt.micros);
        if is_counted {
            self.totals.count(&id.issuer, &outcome, attempt.micros);
        }
        if outcome.standing != Standing::First {
            return;
        }
        self.events.set_partner(outcome.slot, slot);
        let early = u128::try_from(attempt.micros - outcome.time.latest_micros()).unwrap_or(0);
        let in_order = early <= self.scope.skew.as_micros();
        if !in_order {
            let entries = vec![attempt.entry, outcome.entry];
            self.settled.add(reach, || id.finding(FindingKind::OutcomeBeforeAttempt, entries));
        }
        if attempt.partner == NO_SLOT {
            self.events.set_partner(slot, outcome.slot);
            self.open.remove(&slot);
            if is_counted {
                let delay = (outcome.time.earliest_micros() - attempt.micros).max(0).unsigned_abs();
                self.totals.of(&id.issuer).close(outcome.kind, in_order.then_some(delay));
            }
        } else {
            let first = self.events.get(attempt.partner);
            let new = || (id.clone(), vec![attempt.entry, first.entry], first.registered);
            let (_, entries, widest) = self.multiple.entry(slot).or_insert_with(new);
            entries.push(outcome.entry);
            *widest = reach.max(*widest);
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
        findings: &mut Findings,
    ) -> u64 {
        let reach = |outcome: &Sighting| self.reach(&self.events.get(outcome.slot));
        let outcomes = sightings.iter().filter(|sighting| sighting.standing == Standing::First);
        let widest = outcomes.clone().map(reach).max().unwrap_or(Reach::Outside);
        if widest == Reach::Doubtful {
            findings.undecided += 1;
            return 0;
        }
        let (orphans, pending): (Vec<_>, Vec<_>) = outcomes
            .clone()
            .filter(|outcome| reach(outcome) == Reach::Inside)
            .partition(|outcome| self.excerpt.start == 0 && outcome.entry < overdue);
        if outcomes.clone().count() > 1 {
            let entries = outcomes.map(|outcome| outcome.entry).collect();
            findings.add(widest, || id.finding(FindingKind::MultipleOutcomes, entries));
        }
        if let Some(first) = orphans.first() {
            let detail =
                format!("named by {} {}", first.kind.name(), quoted(&first.id.to_string()));
            let entries = orphans.iter().map(|orphan| orphan.entry).collect();
            let finding = id.finding(FindingKind::OrphanOutcome, entries);
            findings.add(widest, || Finding { detail: Some(detail.into()), ..finding });
        }
        pending.len() as u64
    }

    fn judge_conflict(&self, first: &Row, id: &Id, versions: &[Version], findings: &mut Findings) {
        let reach = |row: &Row, attempt: Option<Slot>| {
            self.reach(&attempt.map_or(*row, |slot| self.events.get(slot))).max(row.registered)
        };
        let attempt = Some(first.partner).filter(|slot| !first.is_attempt && *slot != NO_SLOT);
        let others =
            versions.iter().map(|v| reach(&v.row, v.attempt.and_then(|n| self.attempt(n))));
        let entries = std::iter::once(first.entry).chain(versions.iter().map(|v| v.row.entry));
        findings.add(others.fold(reach(first, attempt), Reach::max), || {
            id.finding(FindingKind::ConflictingEvent, entries.collect())
        });
    }

    fn attempt(&self, name: Name) -> Option<Slot> {
        self.events.find(name).filter(|slot| self.events.get(*slot).is_attempt)
    }

    /// By its own date or its own registration.
    fn reach(&self, event: &Row) -> Reach {
        if self.scope.contains(event.micros) { Reach::Inside } else { event.registered }
    }

    fn is_dated_inside(&self, sighting: &Sighting) -> bool {
        self.scope.contains(sighting.time.earliest_micros())
    }

    /// `None` for an issuer outside the scope.
    fn intern(&mut self, issuer: String) -> Option<Arc<str>> {
        if self.scope.issuer.as_ref().is_some_and(|wanted| *wanted != issuer) {
            return None;
        }
        Some(self.issuers.get(issuer.as_str()).cloned().unwrap_or_else(|| {
            let issuer: Arc<str> = issuer.into();
            self.issuers.insert(issuer.clone());
            issuer
        }))
    }
}

impl Id {
    fn finding(&self, kind: FindingKind, entries: Vec<u64>) -> Finding {
        Finding::new(kind, &self.issuer, &self.event, entries)
    }
}
