//! What a probe found.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

/// The result of a probe. As JSON it is what `tallylog probe --json` prints.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The route that was called, without credentials or query.
    pub target: String,
    /// The model that was asked.
    pub model: String,
    /// The log's name.
    pub log: String,
    /// The size of the last head that was verified.
    pub log_size: u64,
    /// When the first probe was sent, in RFC 3339.
    pub started: String,
    /// When the log was last asked.
    pub ended: String,
    /// The digest of the rules by which the answers were judged.
    pub rules: Option<String>,
    /// The issuers under whose names probes were found.
    pub issuers: BTreeSet<String>,
    /// The requests that were sent.
    pub sent: usize,
    /// Those whose ATTEMPT is on the log.
    pub logged: usize,
    /// Of those, the ones that were found only by their prompt's hash. Another caller's request
    /// with the same prompt can stand in for such a one.
    pub found_by_prompt: usize,
    /// How many answers were a DENY, a GENERATE and an ERROR.
    pub answers: BTreeMap<&'static str, usize>,
    /// What the log lacks or has wrong.
    pub findings: Vec<Finding>,
    /// Requests that are not on the log, but may never have reached the service.
    pub unchecked: Vec<Unchecked>,
    /// With 95% confidence, the share of requests that go unlogged is below this.
    pub unlogged_share_below: f64,
    /// What that bound rests on.
    pub bound_assumes: &'static str,
}

/// A probe that the log does not show as it happened.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// What is wrong.
    pub kind: FindingKind,
    /// The prompt's line, from 1.
    pub line: usize,
    /// The same in a sentence or two.
    pub detail: String,
    /// The attempt's id, if there is one.
    pub attempt_id: Option<String>,
    /// For a signed ATTEMPT that the log lacks, what others need to check that.
    #[serde(skip)]
    pub evidence: Option<Evidence>,
}

/// What a finding is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FindingKind {
    /// The service handled the request, and the log has no ATTEMPT for it.
    UnloggedRequest,
    /// The log has another outcome than the caller got.
    WrongOutcome,
    /// The log has the ATTEMPT, and no outcome.
    MissingOutcome,
}

/// The two files that `tallylog verify HEADERS --content BODY` takes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Evidence {
    /// The three `Tallylog-*` headers, as `curl -D` saves them.
    pub headers: String,
    /// The request's body.
    pub body: Vec<u8>,
}

/// A probe that shows nothing either way.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Unchecked {
    /// The prompt's line, from 1.
    pub line: usize,
    /// What became of it.
    pub detail: String,
}

impl FindingKind {
    /// Its name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::UnloggedRequest => "unlogged_request",
            Self::WrongOutcome => "wrong_outcome",
            Self::MissingOutcome => "missing_outcome",
        }
    }
}

impl Serialize for FindingKind {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(self.name())
    }
}

pub(super) const BOUND_ASSUMES: &str =
    "The bound holds only if the service cannot tell probes from other requests.";

/// Clopper and Pearson's one-sided limit: the share at which `missing` or fewer of `sent` would go
/// unlogged only one time in twenty.
pub(super) fn share_below(missing: usize, sent: usize) -> f64 {
    let chance_of_so_few = |share: f64| {
        // In logarithms, since the first terms of a long run are too small for a float.
        let mut term = sent as f64 * (-share).ln_1p();
        let mut sum = term.exp();
        for count in 1..=missing {
            term += ((sent + 1 - count) as f64 / count as f64 * share / (1.0 - share)).ln();
            sum += term.exp();
        }
        sum
    };
    let (mut low, mut high) = (0.0, 1.0_f64);
    for _ in 0..50 {
        let middle = high.midpoint(low);
        if chance_of_so_few(middle) > 0.05 { low = middle } else { high = middle }
    }
    high
}

#[test]
fn the_bound_is_that_of_the_binomial_distribution() {
    // Worked out in exact fractions.
    for (missing, sent, bound) in
        [(0, 1, 0.95), (0, 299, 0.00996915), (1, 20, 0.21610616), (900, 1200, 0.77050757)]
    {
        assert!((share_below(missing, sent) - bound).abs() < 1e-7, "{missing} of {sent}");
    }
    assert_eq!(share_below(7, 7), 1.0);
}
