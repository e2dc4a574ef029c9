//! A report, for a terminal.

use tallylog_client::audit::Report;
use tallylog_client::audit::sentences::*;
use tallylog_evidence::audit::{Completeness, Finding, IssuerFigures};
use tallylog_scrapi::text::{printable, quoted};

const MAX_FINDINGS: usize = 50;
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
    findings("The operator's notices", &report.notices);
    details(report);
    say!("\n{}: {}", summary.verdict_name().to_uppercase(), printable(&meaning(report)));
    if summary.verdict != Completeness::Unverifiable {
        say!("This holds {}.", report.extent());
    }
    say!("Not proved:");
    report.not_proved.iter().for_each(|claim| say!("  - {claim}"));
}

/// The findings, the unread entries, and what became of the prompt that was asked about.
pub fn details(report: &Report) {
    let summary = &report.summary;
    findings("Findings", &summary.findings);
    findings("Could be outcomes, and cannot be read", &summary.unread_entries);
    if let Some(matches) = &summary.prompt_matches {
        say!("\nThe prompt: {}", prompt_answer(matches));
        for found in matches.iter().take(MAX_FINDINGS) {
            say!("  {}", prompt_match(found));
        }
        if let Some(more @ 1..) = matches.len().checked_sub(MAX_FINDINGS) {
            say!("  and {more} more, which --json lists");
        }
        prompt_blind_spots(report).iter().for_each(|reason| say!("  - {reason}"));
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
