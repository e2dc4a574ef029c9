//! A figure from several whole runs, each with new servers.

use std::fmt;

use crate::median;

pub const RUNS: usize = 3;

pub struct Spread {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Spread {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let values = Vec::from_iter(values);
        let [least, most] =
            [f64::min, f64::max].map(|pick| values.iter().copied().reduce(pick).unwrap());
        Self { median: median(values, |value| *value), least, most }
    }

    pub fn at_most(&self, what: &str, target: f64) {
        crate::at_most(&format!("{what}, {self}"), self.median, target);
    }

    pub fn at_least(&self, what: &str, target: f64) {
        crate::at_least(&format!("{what}, {self}"), self.median, target);
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "runs from {:.3} to {:.3}", self.least, self.most)
    }
}
