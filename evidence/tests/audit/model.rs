//! The engine against the rules of `docs/evidence-files.md`, written again with no state.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use serde_json::json;
use tallylog_evidence::audit::{
    Audit, Completeness, FindingKind, NewStorage, Observation, Scope, Summary,
};
use tallylog_evidence::refusal::Event;

const TYPES: [&str; 5] = ["ATTEMPT", "DENY", "GENERATE", "ERROR", "REVIEW"];

#[derive(Debug, Clone, Copy, PartialEq)]
struct Claims {
    issuer: u8,
    kind: usize,
    id: u8,
    attempt: Option<u8>,
    /// In half seconds. An even time is written as an integer, and so covers its whole second.
    time: u32,
}

#[derive(Debug, Clone)]
struct Case {
    log: Vec<Claims>,
    issuer: Option<u8>,
    from: Option<u32>,
    to: Option<u32>,
    overdue: usize,
}

type Found = BTreeSet<(FindingKind, String, String, Vec<u64>)>;

#[derive(Debug, Default, PartialEq)]
struct Expected {
    counts: [u64; 4],
    repeats: u64,
    wrapped: Vec<u64>,
    pending: u64,
    findings: Found,
}

fn is_wrapped(entry: usize) -> bool {
    entry % 5 < 3
}

fn naive(case: &Case) -> Expected {
    let log = &case.log;
    let first = |issuer, id| log.iter().position(|other| (other.issuer, other.id) == (issuer, id));
    let attempt_of =
        |at: usize| first(log[at].issuer, log[at].attempt?).filter(|a| log[*a].kind == 0);
    let selected = |at: usize| {
        let time = log[attempt_of(at).unwrap_or(at)].time;
        case.issuer.is_none_or(|issuer| issuer == log[at].issuer)
            && case.from.is_none_or(|from| from * 2 <= time)
            && case.to.is_none_or(|to| time < to * 2)
    };
    let is_event = |at: usize| first(log[at].issuer, log[at].id) == Some(at);
    let is_repeat = |at: usize| log[..at].contains(&log[at]);
    let all =
        |keep: &dyn Fn(usize) -> bool| (0..log.len()).filter(|at| keep(*at)).collect::<Vec<_>>();
    let mut expected = Expected::default();
    for (at, claims) in log.iter().enumerate() {
        let mut find = |kind, id: u8, mut entries: Vec<usize>| {
            entries.sort();
            let entries = entries.into_iter().map(|entry| entry as u64).collect();
            expected.findings.insert((
                kind,
                format!("urn:{}", claims.issuer),
                id.to_string(),
                entries,
            ));
        };
        let naming = |id| {
            all(&|o| is_event(o) && (log[o].issuer, log[o].attempt) == (claims.issuer, Some(id)))
        };
        let versions =
            all(&|o| !is_repeat(o) && (log[o].issuer, log[o].id) == (claims.issuer, claims.id));
        if versions.len() > 1 && versions.iter().any(|version| selected(*version)) {
            find(FindingKind::ConflictingEvent, claims.id, versions);
        }
        if !selected(at) {
            continue;
        }
        expected.wrapped.extend(is_wrapped(at).then_some(at as u64));
        expected.repeats += u64::from(is_repeat(at));
        if !is_event(at) || claims.kind == 4 {
            continue;
        }
        expected.counts[claims.kind] += 1;
        let Some(id) = claims.attempt else {
            match naming(claims.id).is_empty() {
                true if at < case.overdue => find(FindingKind::MissingOutcome, claims.id, vec![at]),
                unpaired => expected.pending += u64::from(unpaired),
            }
            continue;
        };
        if naming(id).len() > 1 {
            find(
                FindingKind::MultipleOutcomes,
                id,
                naming(id).into_iter().chain(attempt_of(at)).collect(),
            );
        }
        match attempt_of(at) {
            Some(attempt) if (claims.time | 1) < log[attempt].time => {
                find(FindingKind::OutcomeBeforeAttempt, id, vec![attempt, at]);
            }
            Some(_) => {}
            None if at < case.overdue => {
                let orphans = naming(id).into_iter().filter(|o| selected(*o) && *o < case.overdue);
                find(FindingKind::OrphanOutcome, id, orphans.collect());
            }
            None => expected.pending += 1,
        }
    }
    expected
}

fn audit(case: &Case, start: usize) -> Audit {
    let second = |time: u32| format!("1970-01-01T00:00:{time:02}Z").parse().unwrap();
    let mut scope = Scope::default();
    scope.issuer = case.issuer.map(|issuer| format!("urn:{issuer}"));
    (scope.from, scope.to) = (case.from.map(second), case.to.map(second));
    // Every other case keeps only a few events in memory.
    let in_memory = if case.log.len().is_multiple_of(2) { 5 } else { 1000 };
    let storage: NewStorage = || Ok(Box::new(std::io::Cursor::new(Vec::new())));
    let mut audit = Audit::starting_at(scope, start as u64).spilling(storage, in_memory);
    for (entry, claims) in case.log.iter().enumerate().skip(start) {
        let time = claims.time;
        let mut event = json!({
            "event-type": TYPES[claims.kind],
            "event-id": claims.id.to_string(),
            "issuer": format!("urn:{}", claims.issuer),
            "timestamp": if time % 2 == 0 { json!(time / 2) } else { json!(f64::from(time) / 2.0) },
            "prompt-hash": "ab".repeat(32),
            "input-type": "text",
        });
        if let Some(attempt) = claims.attempt {
            event["attempt-id"] = attempt.to_string().into();
        }
        let event = Event::from_json(event.as_object().unwrap()).unwrap();
        #[allow(deprecated)]
        let observation = Observation::event(entry as u64, &event, is_wrapped(entry));
        // A monitor stores them and reads them back.
        audit.add(serde_json::from_value(json!(observation)).unwrap());
    }
    audit
}

fn observed(summary: &Summary) -> Expected {
    let findings = summary.findings.iter().map(|f| {
        let (issuer, id) = (f.issuer.clone().unwrap(), f.event_id.clone().unwrap());
        (f.kind, issuer.to_string(), id.to_string(), f.entries.clone())
    });
    let counts = summary.counts;
    let observed = Expected {
        counts: [counts.attempt, counts.deny, counts.generate, counts.error],
        repeats: summary.repeats,
        wrapped: summary.wrapped_entries.iter().flat_map(|[first, last]| *first..=*last).collect(),
        pending: summary.pending,
        findings: findings.collect(),
    };
    assert_eq!(observed.findings.len(), summary.findings.len());
    assert_eq!(observed.wrapped.len() as u64, summary.wrapped);
    observed
}

/// Honest pairs, with events dropped, repeated and planted, in any order.
fn cases() -> impl Strategy<Value = Case> {
    let pairs = prop::collection::vec((0..2_u8, 1..4_usize, 0..16_u32, 0..6_u32, 0..16), 0..40);
    let planted = prop::collection::vec((0..2_u8, 0..5_usize, 0..24_u8, 0..12_u8, 0..20_u32), 0..5);
    let log = (pairs, planted, any::<bool>()).prop_map(|(pairs, planted, honest)| {
        let mut log = Vec::new();
        for (id, (issuer, kind, time, delay, fate)) in (0..).step_by(2).zip(pairs) {
            let attempt = Claims { issuer, kind: 0, id, attempt: None, time };
            let outcome =
                Claims { issuer, kind, id: id + 1, attempt: Some(id), time: time + delay };
            log.extend(match fate {
                0 if !honest => vec![attempt],
                1 if !honest => vec![outcome],
                2 => vec![attempt, outcome, attempt, outcome],
                _ => vec![attempt, outcome],
            });
        }
        for (issuer, kind, id, attempt, time) in planted.into_iter().filter(|_| !honest) {
            let attempt = (1..4).contains(&kind).then_some(attempt);
            let claims = Claims { issuer, kind, id: id * 3 + 100 * (id % 2), attempt, time };
            log.extend(vec![claims; 1 + time as usize % 2]);
        }
        log
    });
    let bound = || prop::option::of(0..9_u32);
    (log.prop_shuffle(), prop::option::of(0..2_u8), bound(), bound(), 0..90_usize)
        .prop_map(|(log, issuer, from, to, overdue)| Case { log, issuer, from, to, overdue })
}

fn run(cases_to_try: u32, test: impl Fn(Case)) {
    let config = Config { cases: cases_to_try, failure_persistence: None, ..Config::default() };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    runner
        .run(&cases(), |case| {
            test(case);
            Ok(())
        })
        .unwrap();
}

#[test]
fn the_engine_agrees_with_the_naive_model() {
    let seen = std::cell::RefCell::new(BTreeSet::new());
    run(250, |case| {
        let (summary, expected) = (audit(&case, 0).summary(case.overdue as u64), naive(&case));
        assert_eq!(observed(&summary), expected);
        let verdict = match expected {
            Expected { findings, .. } if !findings.is_empty() => Completeness::Violated,
            Expected { pending: 1.., .. } => Completeness::Pending,
            Expected { counts: [0, 0, 0, 0], .. } => Completeness::Empty,
            _ => Completeness::Complete,
        };
        assert_eq!(summary.verdict, verdict);
        seen.borrow_mut().extend(summary.findings.iter().map(|finding| finding.kind.name()));
        seen.borrow_mut().insert(verdict.name());
    });
    // Four verdicts, and every kind of finding that needs no signature.
    assert_eq!(seen.borrow().len(), 9, "{seen:?}");
}

/// What a pack relies on, given that no entry before its start is dated in the window.
#[test]
fn a_later_start_makes_no_false_finding_and_the_latest_start_loses_none() {
    run(100, |mut case| {
        let from = case.from.unwrap_or(4);
        case.from = Some(from);
        case.log.sort_by_key(|claims| claims.time >= from * 2);
        let opening = case.log.iter().filter(|claims| claims.time < from * 2).count();
        let whole = audit(&case, 0);
        let summary = whole.summary(case.overdue as u64);

        let cut = audit(&case, opening).summary(case.overdue as u64);
        let is_true = |kind| {
            kind == FindingKind::MultipleOutcomes || summary.verdict == Completeness::Violated
        };
        assert!(cut.findings.iter().all(|finding| is_true(finding.kind)), "{cut:?}");

        let start = whole.latest_start(&summary).min(opening as u64) as usize;
        let honest = audit(&case, start).summary(case.overdue as u64);
        assert_eq!((honest.verdict, observed(&honest)), (summary.verdict, observed(&summary)));
    });
}

#[test]
fn an_audit_whose_storage_fails_gives_no_verdict() {
    let too_small: NewStorage = || Ok(Box::new(std::io::Cursor::new([0; 100])));
    for storage in [too_small, || Err(std::io::ErrorKind::StorageFull.into())] {
        let mut audit = Audit::new(Scope::default()).spilling(storage, 4);
        for entry in 0..12 {
            let (kind, attempt) =
                if entry < 6 { ("attempt", None) } else { ("deny", Some((entry - 6).to_string())) };
            let facts = json!({
                "issuer": "urn:a", "kind": kind.to_uppercase(), "id": entry.to_string(), "attempt": attempt,
                "time": "2026-01-01T00:00:00Z", "label": null, "fingerprint": "00".repeat(32),
            });
            audit.add(
                serde_json::from_value(json!({ "entry": entry, "holds": { "event": facts } }))
                    .unwrap(),
            );
        }
        assert!(audit.storage_failure().is_some());
        assert_eq!(audit.summary(12), Summary::default());
    }
}
