//! Statistics, in memory that does not grow with the number of events.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::refusal::Kind;

/// Beyond this many different labels, the rest are counted together.
const MAX_LABELS: usize = 256;
const MAX_PERIODS: i64 = 120;
const DAY: i64 = 86_400;
/// Each divides the next, so that periods can be merged. After the last they double.
const STEPS: [i64; 7] = [1, 10, 60, 600, 3600, 6 * 3600, DAY];

/// How many events there are of each type.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "UPPERCASE")]
#[non_exhaustive]
pub struct Counts {
    /// Requests received.
    pub attempt: u64,
    /// Requests refused.
    pub deny: u64,
    /// Requests answered.
    pub generate: u64,
    /// Requests that failed.
    pub error: u64,
}

impl Counts {
    /// The outcomes of all three types.
    pub fn outcomes(&self) -> u64 {
        self.deny + self.generate + self.error
    }

    pub(super) fn count(&mut self, kind: Kind) {
        match kind {
            Kind::Attempt => self.attempt += 1,
            Kind::Deny => self.deny += 1,
            Kind::Generate => self.generate += 1,
            Kind::Error => self.error += 1,
            Kind::Unknown => {}
        }
    }

    pub(super) fn merge(&mut self, other: &Self) {
        self.attempt += other.attempt;
        self.deny += other.deny;
        self.generate += other.generate;
        self.error += other.error;
    }
}

/// What one issuer's selected events add up to. The labels are its own, untrusted text.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct IssuerFigures {
    /// Its events.
    pub counts: Counts,
    /// Of its attempts that have an outcome, the share whose first outcome is a refusal. An outcome
    /// without an attempt cannot move it.
    pub refusal_rate: Option<f64>,
    /// Its refusals by `risk-category`; `(none)` where they give none.
    pub risk_categories: BTreeMap<String, u64>,
    /// Its errors by `error-code`, likewise.
    pub error_codes: BTreeMap<String, u64>,
    /// Its events of types that this release does not know, by type.
    pub unknown_types: BTreeMap<String, u64>,
    /// The time from an attempt to its first outcome, by the issuer's timestamps.
    pub delays: Option<Delays>,
    /// How many of its entries with an event the log wrapped.
    pub wrapped: u64,
    /// The time from an event's date to the earliest head at hand that covers it.
    pub registration_lag: Option<Delays>,
    /// Its attempts that were registered in the window, but are dated outside it.
    pub late: u64,
    /// Its entries that could be outcomes, and cannot be read as such.
    pub unread: u64,
}

/// Delays in seconds, each cut to three significant digits.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Delays {
    /// The shortest.
    pub min: f64,
    /// The median.
    pub p50: f64,
    /// The 90th percentile.
    pub p90: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The longest.
    pub max: f64,
}

/// The selected events over time. An outcome stands with its attempt.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Timeline {
    /// The length of a period in seconds, chosen so that at most 120 span all events.
    pub step: i64,
    /// The periods that have events, in order.
    pub periods: Vec<Period>,
}

/// One step of a [`Timeline`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Period {
    /// When it starts, in Unix seconds.
    pub start: i64,
    /// Its events.
    pub counts: Counts,
}

/// One issuer's running figures.
#[derive(Debug, Clone, Default)]
pub(super) struct Tally {
    pub figures: IssuerFigures,
    closed: u64,
    refused: u64,
    delays: Histogram,
    pub lags: Histogram,
}

/// Counts by microseconds, cut to three significant digits.
#[derive(Debug, Clone, Default)]
pub(super) struct Histogram(BTreeMap<u64, u64>);

impl Tally {
    pub fn count(&mut self, kind: Kind, label: Option<&str>) {
        self.figures.counts.count(kind);
        let labels = match kind {
            Kind::Deny => &mut self.figures.risk_categories,
            Kind::Error => &mut self.figures.error_codes,
            Kind::Unknown => &mut self.figures.unknown_types,
            Kind::Attempt | Kind::Generate => return,
        };
        let label = label.unwrap_or("(none)");
        match labels.get_mut(label) {
            Some(count) => *count += 1,
            None => {
                let label = if labels.len() < MAX_LABELS { label } else { "(all others)" };
                *labels.entry(label.to_owned()).or_default() += 1;
            }
        }
    }

    /// Counts an attempt's first outcome, which has no delay if it is dated before the attempt.
    pub fn close(&mut self, kind: Kind, delay_micros: Option<u64>) {
        self.closed += 1;
        self.refused += u64::from(kind == Kind::Deny);
        delay_micros.into_iter().for_each(|delay| self.delays.add(delay));
    }

    pub fn finish(self) -> IssuerFigures {
        IssuerFigures {
            refusal_rate: (self.closed > 0).then(|| self.refused as f64 / self.closed as f64),
            delays: self.delays.finish(),
            registration_lag: self.lags.finish(),
            ..self.figures
        }
    }
}

impl Histogram {
    pub fn add(&mut self, micros: u64) {
        let unit = 10_u64.pow(micros.max(1).ilog10().saturating_sub(2));
        *self.0.entry(micros / unit * unit).or_default() += 1;
    }

    fn finish(&self) -> Option<Delays> {
        let total: u64 = self.0.values().sum();
        let percentile = |percent: u64| {
            let (rank, mut seen) = ((total * percent).div_ceil(100), 0);
            let found = self.0.iter().find(|(_, count)| {
                seen += **count;
                seen >= rank
            });
            found.map_or(0.0, |(micros, _)| *micros as f64 / 1e6)
        };
        let [min, p50, p90, p99, max] = [0, 50, 90, 99, 100].map(percentile);
        (total > 0).then_some(Delays { min, p50, p90, p99, max })
    }
}

impl Default for Timeline {
    fn default() -> Self {
        Self { step: STEPS[0], periods: Vec::new() }
    }
}

impl Timeline {
    pub(super) fn count(&mut self, kind: Kind, micros: i64) {
        let second = micros / 1_000_000;
        self.period(second).count(kind);
        while self.span() >= MAX_PERIODS {
            self.step = STEPS.into_iter().find(|step| *step > self.step).unwrap_or(self.step * 2);
            for old in std::mem::take(&mut self.periods) {
                self.period(old.start).merge(&old.counts);
            }
        }
    }

    fn span(&self) -> i64 {
        let ends = self.periods.first().zip(self.periods.last());
        ends.map_or(0, |(first, last)| (last.start - first.start) / self.step)
    }

    fn period(&mut self, second: i64) -> &mut Counts {
        let start = second - second % self.step;
        let at = self.periods.binary_search_by_key(&start, |period| period.start);
        let at = at.unwrap_or_else(|at| {
            self.periods.insert(at, Period { start, counts: Counts::default() });
            at
        });
        &mut self.periods[at].counts
    }
}
