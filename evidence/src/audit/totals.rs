//! Adding up the selected entries.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::figures::Tally;
use super::table::Slot;
use super::window::Reach;
use super::{OtherEntries, Summary, Timeline};
use crate::refusal::{EventId, Kind, Timestamp};

const MAX_WRAPPED_RUNS: usize = 1000;

/// One entry that holds an event.
#[derive(Debug)]
pub struct Sighting {
    pub entry: u64,
    pub slot: Slot,
    pub id: EventId,
    pub kind: Kind,
    pub time: Timestamp,
    pub label: Option<Box<str>>,
    pub wrapped: bool,
    pub standing: Standing,
    pub registered: Reach,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    First,
    Repeat,
    Conflict,
}

#[derive(Debug, Clone, Default)]
pub struct Totals {
    issuers: HashMap<Arc<str>, Tally>,
    timeline: Timeline,
    repeats: u64,
    /// A bit for each entry, in words of 64.
    wrapped: BTreeMap<u64, u64>,
    pub others: OtherEntries,
}

impl Totals {
    pub fn of(&mut self, issuer: &Arc<str>) -> &mut Tally {
        self.issuers.entry(issuer.clone()).or_default()
    }

    /// Counts a selected entry, which the timeline shows at `micros`.
    pub fn count(&mut self, issuer: &Arc<str>, sighting: &Sighting, micros: i64) {
        if sighting.wrapped {
            self.mark_wrapped(sighting.entry);
            self.of(issuer).figures.wrapped += 1;
        }
        match sighting.standing {
            Standing::First => {
                self.of(issuer).count(sighting.kind, sighting.label.as_deref());
                self.timeline.count(sighting.kind, micros);
            }
            Standing::Repeat => self.repeats += 1,
            Standing::Conflict => {}
        }
    }

    pub fn mark_wrapped(&mut self, entry: u64) {
        *self.wrapped.entry(entry / 64).or_default() |= 1 << (entry % 64);
    }

    pub fn finish(self) -> Summary {
        let mut summary = Summary {
            repeats: self.repeats,
            wrapped: self.wrapped.values().map(|word| u64::from(word.count_ones())).sum(),
            wrapped_entries: runs(&self.wrapped),
            other_entries: self.others,
            timeline: self.timeline,
            ..Summary::default()
        };
        for (issuer, tally) in self.issuers {
            summary.counts.merge(&tally.figures.counts);
            summary.late += tally.figures.late;
            summary.issuers.insert(issuer.to_string(), tally.finish());
        }
        summary
    }
}

fn runs(words: &BTreeMap<u64, u64>) -> Vec<[u64; 2]> {
    let mut runs: Vec<[u64; 2]> = Vec::new();
    for (at, mut word) in words.iter().map(|(at, word)| (at * 64, *word)) {
        while word != 0 {
            let skipped = word.trailing_zeros();
            let first = at + u64::from(skipped);
            let last = first + u64::from((word >> skipped).trailing_ones()) - 1;
            // The carry clears the lowest run of ones.
            word &= word.wrapping_add(1 << skipped);
            let is_full = runs.len() == MAX_WRAPPED_RUNS;
            match runs.last_mut() {
                Some(run) if run[1] + 1 == first => run[1] = last,
                _ if is_full => return runs,
                _ => runs.push([first, last]),
            }
        }
    }
    runs
}
