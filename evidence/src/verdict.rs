//! The answer to "does this verify?", one layer at a time.

use serde::ser::{Serialize, SerializeMap, Serializer};

/// How one layer fared.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// It was checked and holds.
    Passed,
    /// It was checked and does not hold.
    Failed,
    /// It was not checked: a key is missing, or the layer is absent.
    NotChecked,
    /// A check was tried and gave no answer, as when a source cannot be reached.
    Undetermined,
}

/// The result for one layer.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Check {
    /// The layer's stable name, in snake case.
    pub name: String,
    /// How it fared.
    pub status: Status,
    /// What was found, for a person. It may quote untrusted text.
    pub detail: String,
}

/// What all the layers add up to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// Something was proved and nothing failed.
    Valid,
    /// A layer failed.
    Invalid,
    /// Nothing failed, but there is no verdict.
    Inconclusive,
}

/// The checks made on one piece of evidence.
///
/// It serializes as `{kind, valid, outcome, checks, not_proved}` followed by its facts.
#[derive(Debug, Clone, PartialEq)]
pub struct Verdict {
    kind: String,
    checks: Vec<Check>,
    not_proved: Vec<String>,
    facts: serde_json::Map<String, serde_json::Value>,
    withheld: bool,
}

impl Verdict {
    /// A verdict on evidence of this `kind`, with nothing checked yet.
    pub fn new(kind: &str) -> Self {
        Self {
            kind: kind.to_owned(),
            checks: Vec::new(),
            not_proved: Vec::new(),
            facts: serde_json::Map::new(),
            withheld: false,
        }
    }

    /// A verdict on evidence that fails its first layer, `format`.
    pub fn malformed(kind: &str, why: impl std::fmt::Display) -> Self {
        let mut verdict = Self::new(kind);
        verdict.record("format", Status::Failed, why.to_string());
        verdict
    }

    /// Records how a layer fared.
    pub fn record(&mut self, name: &str, status: Status, detail: impl Into<String>) {
        self.checks.push(Check { name: name.to_owned(), status, detail: detail.into() });
    }

    /// Records a layer as passed with the `Ok` text, or as failed with the error.
    pub fn check(&mut self, name: &str, result: Result<String, impl std::fmt::Display>) {
        match result {
            Ok(detail) => self.record(name, Status::Passed, detail),
            Err(error) => self.record(name, Status::Failed, error.to_string()),
        }
    }

    /// Keeps the outcome from being [`Outcome::Valid`], though no layer failed.
    pub fn withhold(&mut self) {
        self.withheld = true;
    }

    /// Adds something that even a valid verdict does not show.
    pub fn does_not_prove(&mut self, claim: impl Into<String>) {
        let claim = claim.into();
        if !self.not_proved.contains(&claim) {
            self.not_proved.push(claim);
        }
    }

    /// Adds a member to the JSON form, such as a CertNode receipt's `tier`.
    pub fn set_fact(&mut self, name: &str, value: impl Into<serde_json::Value>) {
        self.facts.insert(name.to_owned(), value.into());
    }

    /// Takes in the verdict on something inside this evidence. Its checks are named `prefix.name`.
    pub fn absorb(&mut self, prefix: &str, inner: Self) {
        self.withheld |= inner.outcome() == Outcome::Inconclusive;
        for check in inner.checks {
            self.record(&format!("{prefix}.{}", check.name), check.status, check.detail);
        }
        inner.not_proved.into_iter().for_each(|claim| self.does_not_prove(claim));
        for (name, value) in inner.facts {
            self.facts.entry(name).or_insert(value);
        }
    }

    /// What the layers add up to. With no layer passed it is never valid.
    pub fn outcome(&self) -> Outcome {
        let any = |status| self.checks.iter().any(|check| check.status == status);
        if any(Status::Failed) {
            Outcome::Invalid
        } else if self.withheld || !any(Status::Passed) {
            Outcome::Inconclusive
        } else {
            Outcome::Valid
        }
    }

    /// The kind of evidence.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// Each layer, in the order of checking.
    pub fn checks(&self) -> &[Check] {
        &self.checks
    }

    /// What the evidence does not show, even when valid.
    pub fn not_proved(&self) -> &[String] {
        &self.not_proved
    }

    /// What was learned on the way.
    pub fn facts(&self) -> &serde_json::Map<String, serde_json::Value> {
        &self.facts
    }
}

impl Serialize for Verdict {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        const OWN: [&str; 5] = ["kind", "valid", "outcome", "checks", "not_proved"];
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("kind", &self.kind)?;
        map.serialize_entry("valid", &(self.outcome() == Outcome::Valid))?;
        map.serialize_entry("outcome", &self.outcome())?;
        map.serialize_entry("checks", &self.checks)?;
        map.serialize_entry("not_proved", &self.not_proved)?;
        for (name, value) in self.facts.iter().filter(|(name, _)| !OWN.contains(&name.as_str())) {
            map.serialize_entry(name, value)?;
        }
        map.end()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(statuses: &[Status]) -> Verdict {
        let mut verdict = Verdict::new("test");
        statuses.iter().for_each(|status| verdict.record("layer", *status, ""));
        verdict
    }

    #[test]
    fn only_a_pass_without_a_failure_is_valid() {
        assert_eq!(with(&[]).outcome(), Outcome::Inconclusive);
        assert_eq!(with(&[Status::NotChecked]).outcome(), Outcome::Inconclusive);
        assert_eq!(with(&[Status::Passed, Status::NotChecked]).outcome(), Outcome::Valid);
        assert_eq!(with(&[Status::Passed, Status::Failed]).outcome(), Outcome::Invalid);
    }

    #[test]
    fn an_inner_verdict_limits_the_outer_one() {
        let mut outer = with(&[Status::Passed]);
        outer.absorb("payload", with(&[Status::Undetermined]));
        assert_eq!(outer.outcome(), Outcome::Inconclusive);
        outer.absorb("payload", with(&[Status::Failed]));
        assert_eq!(outer.outcome(), Outcome::Invalid);
    }

    #[test]
    fn a_fact_cannot_pose_as_the_verdict() {
        let mut verdict = with(&[Status::Failed]);
        verdict.set_fact("valid", true);
        assert_eq!(serde_json::to_value(&verdict).unwrap()["valid"], false);
    }
}
