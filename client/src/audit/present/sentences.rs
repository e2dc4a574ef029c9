//! The wording that the terminal, the web page and a pack's README share. It is no stable interface.
#![allow(missing_docs)]

use std::collections::BTreeMap;

use tallylog_evidence::audit::{Completeness, Finding, PromptMatch, Summary};
use tallylog_evidence::refusal::Kind;
use tallylog_scrapi::text::quoted;

use crate::audit::report::{Index, Report};

const MAX_LISTED: usize = 12;

/// Why the issuers' trees are believed, if the verdict rests on them or checked them.
pub fn index(report: &Report) -> Option<String> {
    match report.index? {
        Index::Recomputed => Some("computed again from every entry".into()),
        Index::Vouched => Some(format!("vouched for by {}", report.vouched_by.join(", "))),
        _ => report.scoped.then(|| "signed by the log, which is its own word".into()),
    }
}

/// The verdict as a sentence.
pub fn meaning(report: &Report) -> String {
    let Summary { verdict, counts, late, findings, .. } = &report.summary;
    match verdict {
        Completeness::Complete => {
            format!(
                "Every logged request has exactly one outcome ({}).",
                count(counts.attempt + late, "request")
            )
        }
        Completeness::Violated => {
            format!("The record is not whole: {}.", count(findings.len() as u64, "finding"))
        }
        Completeness::Pending if report.summary.is_partial() => {
            format!(
                "Nothing is wrong in what is left, but {}.",
                report.open_points().join(", and ")
            )
        }
        Completeness::Pending => {
            format!("Nothing is wrong so far, but {}.", report.open_points().join(", and "))
        }
        Completeness::Empty => "No request was found, so there is nothing to judge.".into(),
        Completeness::Unverifiable => {
            format!(
                "Nothing could be judged, because {}.",
                report.problem.as_deref().unwrap_or_default()
            )
        }
    }
}

pub fn other_entries(summary: &Summary) -> String {
    let others = summary.other_entries;
    let parts = [
        (summary.repeats, "repeat"),
        (others.gold_seals, "verified Gold Seal"),
        (others.certnode_receipts, "verified CertNode receipt"),
        (others.policy, "policy statement"),
        (others.other, "other statement"),
        (others.other_issuers, "out-of-scope statement"),
    ];
    let parts = parts.into_iter().filter(|(number, _)| *number > 0);
    parts.map(|(number, noun)| count(number, noun)).collect::<Vec<_>>().join(", ")
}

pub fn wrapped(summary: &Summary) -> String {
    let runs = summary.wrapped_entries.iter().map(|[first, last]| {
        if first == last { first.to_string() } else { format!("{first} to {last}") }
    });
    format!("{} (at {})", summary.wrapped, listed(runs))
}

pub fn entries(finding: &Finding) -> String {
    let noun = if finding.entries.len() == 1 { "entry" } else { "entries" };
    format!("{noun} {}", listed(finding.entries.iter().map(u64::to_string)))
}

pub fn prompt_answer(matches: &[PromptMatch]) -> String {
    let is_refused = |found: &&PromptMatch| {
        !found.outcomes.is_empty()
            && found.outcomes.iter().all(|outcome| outcome.kind == Kind::Deny)
    };
    match (matches.len() as u64, matches.iter().filter(is_refused).count()) {
        (0, _) => "no logged request has it, among those that could be searched.".into(),
        (all, refused) => {
            format!("found in {}, of which {refused} refused.", count(all, "request"))
        }
    }
}

/// Where a request with the prompt could be, and not be listed.
pub fn prompt_blind_spots(report: &Report) -> Vec<String> {
    let Summary { prompt_matches: Some(matches), prompt_search: Some(search), .. } =
        &report.summary
    else {
        return Vec::new();
    };
    let mut reasons = Vec::new();
    if let Some(first) = search.outside_scope.first() {
        let requests = count(search.outside_scope.len() as u64, "request");
        reasons.push(format!(
            "It is in {requests} outside the window, the first at entry {first}. Ask again with \
             a wider --from and --to."
        ));
    }
    for (algorithm, number) in ranked(&search.untried_hashes).into_iter().take(MAX_LISTED) {
        let requests = count(number, "request");
        reasons.push(match algorithm {
            "hmac-sha256" => format!(
                "The service keyed the hashes of {requests}. Only its secret can match those: \
                 give --prompt-secret."
            ),
            other => format!(
                "The service hashed {requests} in another way, {}. Give such a hash with \
                 --prompt-hash.",
                quoted(other)
            ),
        });
    }
    let forgotten = report.summary.erased + report.summary.expired;
    if forgotten > 0 {
        reasons.push(format!("Erased and expired entries ({forgotten}) could not be searched."));
    }
    if matches.is_empty() && search.outside_scope.is_empty() {
        let start = report.range.start;
        let general = [
            search.rests_on_secret.then(|| "Keyed hashes match only under the right secret.".into()),
            report.scope.issuer.as_ref().map(|_| "Other issuers' requests were not searched.".into()),
            (start > 0).then(|| format!("The {start} entries before the range were not searched.")),
            Some("The text must be what the service hashed: one changed character gives another hash.".into()),
        ];
        reasons.extend(general.into_iter().flatten());
    }
    reasons
}

pub fn prompt_match(found: &PromptMatch) -> String {
    let outcomes = found.outcomes.iter().map(|outcome| {
        let label = outcome.label.as_deref().map(|label| format!(" {}", quoted(label)));
        format!("{}{} (entry {})", outcome.kind.name(), label.unwrap_or_default(), outcome.entry)
    });
    let outcomes = if found.outcomes.is_empty() { "no outcome".into() } else { listed(outcomes) };
    let (issuer, id) = (quoted(&found.issuer), quoted(&found.event_id.to_string()));
    format!("{} at {issuer}, attempt {id} (entry {}): {outcomes}", found.timestamp, found.entry)
}

pub fn seconds(seconds: f64) -> String {
    let units = [(86_400.0, "days"), (3600.0, "hours")];
    match units.into_iter().find(|(unit, _)| seconds >= 2.0 * unit) {
        Some((unit, name)) => format!("{:.1} {name}", seconds / unit),
        None if seconds < 1.0 => format!("{} ms", (seconds * 1e6).round() / 1e3),
        None => format!("{seconds} s"),
    }
}

/// The largest first.
pub fn ranked(labels: &BTreeMap<String, u64>) -> Vec<(&str, u64)> {
    let mut ranked: Vec<_> = labels.iter().map(|(label, count)| (label.as_str(), *count)).collect();
    ranked.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    ranked
}

pub fn listed(mut items: impl Iterator<Item = String>) -> String {
    let shown = items.by_ref().take(MAX_LISTED).collect::<Vec<_>>().join(", ");
    if items.next().is_some() { format!("{shown}, …") } else { shown }
}

pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
