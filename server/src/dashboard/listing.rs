//! The requests that fit a filter: a page of them, and what they add up to. This blocks.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::ControlFlow;

use serde_json::{Value, json};
use tallylog_evidence::Payload;
use tallylog_evidence::refusal::{Event, Kind};

use super::figures::{Counts, Timelines};
use super::filter::{Filter, Fit};
use super::index::Index;
use super::requests::{ABSENT, HASH_KINDS, Request, Tag};
use crate::log::Log;
use crate::problem::Failure;

/// Of one claim's values, this many are counted, and the most frequent of those are named.
const MAX_VALUES: usize = 1000;
const NAMED_VALUES: usize = 50;
const MAX_VALUE_BYTES: usize = 1024;

/// Up to `count` requests below the entry `before`, newest first, and where the next page starts.
pub fn page(
    log: &Log,
    index: Option<&Index>,
    filter: &Filter,
    (before, count): (u64, usize),
) -> Result<Value, Failure> {
    let mut found = Vec::new();
    scan(index, filter, before, |request, fit| {
        found.extend((fit == Fit::ALL).then_some(*request));
        if found.len() > count { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    let (mut rows, mut bytes, mut next) = (Vec::new(), 0, None);
    for (taken, request) in found.into_iter().enumerate() {
        if taken == count || bytes >= log.settings.limits.page_bytes {
            next = Some(request.entry + 1);
            break;
        }
        let mut half = |entry| {
            let Some((event, size)) = read(log, filter, entry)? else { return Ok(None) };
            bytes += size;
            Ok::<_, Failure>(Some(json!({ "entry": entry, "event": event.to_json() })))
        };
        let Some(attempt) = half(request.entry)? else { continue };
        let outcome = request.outcome.map(|(entry, _)| half(entry)).transpose()?.flatten();
        let second = request.second_outcome;
        let gone = request.outcome.filter(|_| outcome.is_none()).map(|(entry, _)| entry);
        rows.push(json!({
            "attempt": attempt,
            "outcome": outcome,
            "second_outcome": second,
            "forgotten_outcome": gone,
        }));
    }
    Ok(json!({ "requests": rows, "next": next }))
}

pub fn totals(log: &Log, index: Option<&Index>, filter: &Filter) -> Result<Value, Failure> {
    let mut totals = Totals::default();
    scan(index, filter, u64::MAX, |request, fit| {
        totals.add(request, fit);
        ControlFlow::Continue(())
    })?;
    totals.end_minute();
    let hashes: BTreeMap<_, _> = HASH_KINDS.into_iter().zip(totals.hashes).collect();
    let category = |event: &Event| event.text("risk-category").map(String::from);
    Ok(json!({
        "counts": totals.counts,
        "several": totals.several,
        "timelines": totals.timelines.all(),
        "issuers": totals.issuers.named(log, filter, |event| Some(event.issuer().into()))?,
        "models": totals.models.named(log, filter, |event| event.text("model-id").map(String::from))?,
        "categories": totals.categories.named(log, filter, category)?,
        "hashes": hashes,
        "prompt_elsewhere": if filter.has_prompt() { totals.prompt_elsewhere } else { 0 },
        "scope": filter.reader.issuers.as_deref(),
    }))
}

#[derive(Default)]
struct Totals {
    counts: Counts,
    several: u64,
    timelines: Timelines,
    /// Neighbours mostly share their minute, so they go to the timelines together.
    minute: (i64, Counts),
    /// Each is counted as if its own part of the filter were not given, to show the other choices.
    issuers: Values,
    models: Values,
    categories: Values,
    hashes: [u64; HASH_KINDS.len()],
    /// The requests that have the prompt, and that another part of the filter leaves out.
    prompt_elsewhere: u64,
}

/// For each value of a claim: how many requests have it, and an entry in which it can be read.
#[derive(Default)]
struct Values(HashMap<Tag, (u64, u64)>);

impl Totals {
    fn add(&mut self, request: &Request, fit: Fit) {
        if (Fit { issuer: true, ..fit }) == Fit::ALL {
            self.issuers.add(request.issuer, request.entry);
        }
        if (Fit { model: true, ..fit }) == Fit::ALL {
            self.models.add(request.model, request.entry);
        }
        if let (Fit::ALL, Some((entry, _))) = (Fit { category: true, ..fit }, request.outcome) {
            self.categories.add(request.category, entry);
        }
        self.hashes[request.hash_kind] += u64::from(Fit { prompt: true, ..fit } == Fit::ALL);
        if fit != Fit::ALL {
            self.prompt_elsewhere += u64::from(fit.prompt);
            return;
        }
        let minute = request.micros / 60_000_000;
        if minute != self.minute.0 {
            self.end_minute();
            self.minute.0 = minute;
        }
        self.minute.1 += Counts::one(Kind::Attempt);
        self.minute.1 += Counts::one(request.outcome.map_or(Kind::Unknown, |(_, kind)| kind));
        self.several += u64::from(request.second_outcome.is_some());
    }

    fn end_minute(&mut self) {
        let counts = std::mem::take(&mut self.minute.1);
        if counts.attempt > 0 {
            self.counts += counts;
            self.timelines.add(self.minute.0 * 60, counts);
        }
    }
}

impl Values {
    fn add(&mut self, tag: Tag, entry: u64) {
        if tag != ABSENT && (self.0.len() < MAX_VALUES || self.0.contains_key(&tag)) {
            self.0.entry(tag).or_insert((0, entry)).0 += 1;
        }
    }

    /// The most frequent values, each with its count.
    fn named(
        self,
        log: &Log,
        filter: &Filter,
        claim: impl Fn(&Event) -> Option<String>,
    ) -> Result<Vec<(String, u64)>, Failure> {
        let mut ranked = Vec::from_iter(self.0.into_values());
        ranked.sort_unstable_by(|a, b| b.cmp(a));
        let mut named = Vec::new();
        for (count, entry) in ranked.into_iter().take(NAMED_VALUES) {
            let name = read(log, filter, entry)?.and_then(|(event, _)| claim(&event));
            named.extend(name.filter(|name| name.len() <= MAX_VALUE_BYTES).map(|n| (n, count)));
        }
        Ok(named)
    }
}

/// Visits the requests that the reader may know of.
fn scan(
    index: Option<&Index>,
    filter: &Filter,
    before: u64,
    mut visit: impl FnMut(&Request, Fit) -> ControlFlow<()>,
) -> Result<(), Failure> {
    let Some(Index { requests, size, .. }) = index else { return Ok(()) };
    let (matcher, size) = (filter.matcher(requests), filter.reader.view.size().min(*size));
    let visit = |request: &Request| {
        matcher.fit(request).map_or(ControlFlow::Continue(()), |fit| visit(request, fit))
    };
    requests.scan(before, size, visit).map_err(unreadable)
}

/// The event at `entry` and its size. All text comes from here, so no tag decides who may read it.
fn read(log: &Log, filter: &Filter, entry: u64) -> Result<Option<(Event, usize)>, Failure> {
    let Some(statement) = log.statement(entry)? else { return Ok(None) };
    Ok(match Payload::parse(statement.payload()) {
        Ok(Payload::Event(event)) if filter.reader.may_read(&statement) => {
            Some((event, statement.payload().len()))
        }
        _ => None,
    })
}

pub fn unreadable(error: io::Error) -> Failure {
    tracing::error!(%error, "the dashboard's index cannot be read");
    Failure::unavailable("the dashboard's index cannot be read; see the server's log")
}
