//! What a set of events adds up to, in memory that does not grow with their number.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};
use tallylog_evidence::audit::FindingKind;
use tallylog_evidence::refusal::{Event, Kind};

const MAX_CATEGORIES: usize = 64;
const MAX_CATEGORY_CHARS: usize = 120;
/// Minutes, hours, days and weeks: the seconds in a period, and how many of the newest are kept.
const RESOLUTIONS: [(i64, usize); 4] = [(60, 60), (3600, 72), (86_400, 90), (604_800, 156)];

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub struct Counts {
    pub attempt: u64,
    pub deny: u64,
    pub generate: u64,
    pub error: u64,
}

/// The figures of one issuer, or of all.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Figures {
    pub counts: Counts,
    /// The attempts that have an outcome, and those of them whose first outcome is a refusal.
    closed: u64,
    refused: u64,
    /// The entries that notices erase, which are in no other count.
    pub erased: u64,
    pub risk_categories: BTreeMap<String, u64>,
    pub timelines: Timelines,
    /// The findings of each kind. Unpaired events stand here too, also within their grace period.
    pub faults: BTreeMap<FindingKind, u64>,
}

/// For each resolution, the events by the start of their period.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Timelines([BTreeMap<i64, Counts>; RESOLUTIONS.len()]);

#[derive(Serialize)]
pub struct Timeline<'a> {
    step: i64,
    periods: &'a BTreeMap<i64, Counts>,
}

impl Figures {
    pub fn count(&mut self, event: &Event) {
        let one = Counts::one(event.kind());
        self.counts += one;
        self.timelines.add(event.timestamp().earliest_micros() / 1_000_000, one);
        if event.kind() == Kind::Deny {
            let name = event.text("risk-category").unwrap_or("(none)");
            let mut name: String = name.chars().take(MAX_CATEGORY_CHARS).collect();
            let categories = &mut self.risk_categories;
            if categories.len() >= MAX_CATEGORIES && !categories.contains_key(&name) {
                name = "(all others)".into();
            }
            *categories.entry(name).or_default() += 1;
        }
    }

    /// Counts an attempt's first outcome.
    pub fn close(&mut self, outcome: Kind) {
        self.closed += 1;
        self.refused += u64::from(outcome == Kind::Deny);
    }

    /// As the audit has it: an outcome without an attempt cannot move it.
    pub fn refusal_rate(&self) -> Option<f64> {
        (self.closed > 0).then(|| self.refused as f64 / self.closed as f64)
    }
}

impl Timelines {
    pub fn add(&mut self, second: i64, counts: Counts) {
        for (periods, (step, kept)) in self.0.iter_mut().zip(RESOLUTIONS) {
            *periods.entry(second - second % step).or_default() += counts;
            if periods.len() > kept {
                periods.pop_first();
            }
        }
    }

    pub fn all(&self) -> Vec<Timeline<'_>> {
        let all = self.0.iter().zip(RESOLUTIONS);
        all.map(|(periods, (step, _))| Timeline { step, periods }).collect()
    }
}

impl Counts {
    pub fn one(kind: Kind) -> Self {
        let [attempt, deny, generate, error] =
            [Kind::Attempt, Kind::Deny, Kind::Generate, Kind::Error]
                .map(|own| (own == kind).into());
        Self { attempt, deny, generate, error }
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, more: Self) {
        self.attempt += more.attempt;
        self.deny += more.deny;
        self.generate += more.generate;
        self.error += more.error;
    }
}
