//! A verdict together with the specification's reason strings.

use crate::{Status, Verdict};

/// Why a layer did not pass: a reason string, and words for a person.
pub struct Fault(pub String, pub String);

pub fn fault(reason: &str, detail: impl Into<String>) -> Fault {
    Fault(reason.to_owned(), detail.into())
}

pub struct Report {
    pub verdict: Verdict,
    reasons: Vec<String>,
}

impl Report {
    pub fn new(kind: &str) -> Self {
        Self { verdict: Verdict::new(kind), reasons: Vec::new() }
    }

    /// Records a layer as passed or failed, and returns whether it passed.
    pub fn check(&mut self, name: &str, result: Result<String, Fault>) -> bool {
        let passed = result.is_ok();
        match result {
            Ok(detail) => self.verdict.record(name, Status::Passed, detail),
            Err(fault) => self.note(name, Status::Failed, fault),
        }
        passed
    }

    pub fn note(&mut self, name: &str, status: Status, Fault(reason, detail): Fault) {
        self.verdict.record(name, status, format!("{reason}: {detail}"));
        self.reason(&reason);
    }

    pub fn skip(&mut self, name: &str, why: &str) {
        self.verdict.record(name, Status::NotChecked, why);
    }

    pub fn reason(&mut self, reason: &str) {
        if !self.reasons.iter().any(|known| known == reason) {
            self.reasons.push(reason.to_owned());
        }
    }

    pub fn finish(mut self) -> Verdict {
        self.verdict.set_fact("reasons", self.reasons);
        self.verdict
    }
}
