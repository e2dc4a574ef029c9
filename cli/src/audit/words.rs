//! A report, for a terminal.

use std::collections::BTreeMap;

use tallylog_client::audit::{Index, Report};
use tallylog_evidence::audit::{Completeness, Finding, IssuerFigures, PromptMatch, Summary};
use tallylog_evidence::refusal::Kind;
use tallylog_scrapi::text::{printable, quoted};

const MAX_FINDINGS: usize = 50;
const MAX_LISTED: usize = 12;
/// An idle log signs a new head whenever it is asked.
const STALE_SECONDS: u64 = 600;

pub fn report(report: &Report) {
    let summary = &report.summary;
    if let Some(head) = &report.head {
        say!("Log {}: {} entries, signed at {}", quoted(&head.origin), head.size, head.date());
        say!("Root {}", hex::encode(head.root));
    }
    if !report.witnesses.is_empty() {
        say!("Cosigned by {}", printable(&report.witnesses.join(", ")));
    }
    if let Some(index) = index(report) {
        say!("Issuers' trees: {index}");
    }
    summary.issuers.iter().for_each(|(name, figures)| issuer(name, figures));
    let others = other_entries(summary);
    if !others.is_empty() {
        say!("\nAlso: {others}");
    }
    if summary.wrapped > 0 {
        say!("Wrapped by the log: {}", wrapped(summary));
    }
    details(summary);
    say!("\n{}: {}", summary.verdict.name().to_uppercase(), printable(&meaning(report)));
    if summary.verdict != Completeness::Unverifiable {
        say!("This holds {}.", report.extent());
    }
    say!("Not proved:");
    report.not_proved.iter().for_each(|claim| say!("  - {claim}"));
}

/// The findings, the unread entries, and what became of the prompt that was asked about.
pub fn details(summary: &Summary) {
    findings("Findings", &summary.findings);
    findings("Could be outcomes, and cannot be read", &summary.unread_entries);
    if let Some(matches) = &summary.prompt_matches {
        say!("\nThe prompt: {}", prompt_answer(matches));
        for found in matches.iter().take(MAX_FINDINGS) {
            say!("  {}", prompt_match(found));
        }
    }
}

fn findings(title: &str, findings: &[Finding]) {
    if !findings.is_empty() {
        say!("\n{title}:");
    }
    for finding in findings.iter().take(MAX_FINDINGS) {
        let Finding { kind, issuer, event_id, detail, .. } = finding;
        let names =
            [issuer.as_deref().map(quoted), event_id.as_ref().map(|id| quoted(&id.to_string()))];
        let names: String = names.into_iter().flatten().map(|name| format!(" {name}")).collect();
        let detail = detail.as_ref().map(|detail| format!(": {}", printable(detail)));
        say!("  {}{names}, {}{}", kind.name(), entries(finding), detail.unwrap_or_default());
    }
    if let Some(more @ 1..) = findings.len().checked_sub(MAX_FINDINGS) {
        say!("  and {more} more, which --json lists");
    }
}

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

pub fn warnings(report: &Report) -> Vec<String> {
    let mut warnings = Vec::new();
    let Some(head) = &report.head else { return warnings };
    let now = jiff::Timestamp::now().as_second().unsigned_abs();
    if now.saturating_sub(head.time) > STALE_SECONDS {
        warnings.push(format!("the head is from {}; the log may hold later entries", head.date()));
    }
    if report.window_open {
        warnings.push(format!(
            "the window was still open at {}, when the head was signed",
            head.date()
        ));
    }
    if report.unwitnessed > 0 {
        let count = report.unwitnessed;
        warnings.push(format!(
            "the newest entries ({count}) are left out: the witnesses have not cosigned them"
        ));
    }
    warnings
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
        (0, _) => {
            "no logged request has it. It may be outside the window; or the service keys its \
             hashes, which needs --prompt-secret; or the text differs, if only by one byte."
                .into()
        }
        (all, refused) => {
            format!("found in {}, of which {refused} refused.", count(all, "request"))
        }
    }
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

fn issuer(name: &str, figures: &IssuerFigures) {
    let counts = figures.counts;
    say!("\nIssuer {}", quoted(name));
    let (attempts, deny, generate, error) =
        (counts.attempt, counts.deny, counts.generate, counts.error);
    say!("  events           {attempts} ATTEMPT, {deny} DENY, {generate} GENERATE, {error} ERROR");
    if let Some(rate) = figures.refusal_rate {
        say!("  refusal rate     {:.1}%", rate * 100.0);
    }
    for (title, labels) in [
        ("risk categories", &figures.risk_categories),
        ("error codes", &figures.error_codes),
        ("unknown types", &figures.unknown_types),
    ] {
        let ranked =
            ranked(labels).into_iter().map(|(label, count)| format!("{count} {}", quoted(label)));
        if !labels.is_empty() {
            say!("  {title:<16} {}", listed(ranked));
        }
    }
    for (title, delays) in
        [("outcome delay", figures.delays), ("registration lag", figures.registration_lag)]
    {
        let Some(delays) = delays else { continue };
        let [median, p99, max] = [delays.p50, delays.p99, delays.max].map(seconds);
        say!("  {title:<16} median {median}, 99% within {p99}, longest {max}");
    }
    if figures.late > 0 {
        let late = count(figures.late, "attempt");
        say!("  late             {late} registered in the window, but dated outside it");
    }
}

fn listed(mut items: impl Iterator<Item = String>) -> String {
    let shown = items.by_ref().take(MAX_LISTED).collect::<Vec<_>>().join(", ");
    if items.next().is_some() { format!("{shown}, …") } else { shown }
}

fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
