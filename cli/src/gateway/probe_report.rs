//! A probe's report, in words for a reader who knows nothing of logs.

use std::time::Duration;

use tallylog_gateway::probe::Report;
use tallylog_scrapi::text::printable;

/// The files of a signed ATTEMPT that the log lacks.
#[derive(serde::Serialize)]
pub struct Saved {
    pub headers: String,
    pub body: String,
}

/// `saved` has an item for each finding.
pub fn print(report: &Report, saved: &[Option<Saved>], wait: Duration) {
    let Report { sent, logged, answers, findings, unchecked, .. } = report;
    let issuers = Vec::from_iter(report.issuers.iter().map(String::as_str)).join(", ");
    say!("Test requests were sent to a service, and then looked for on its log.\n");
    say!("  Service   {}, model {}", printable(&report.target), printable(&report.model));
    say!("  Log       {}, checked at {} entries", printable(&report.log), report.log_size);
    say!("  Issuer    {}", printable(if issuers.is_empty() { "none found" } else { &issuers }));
    say!("  Time      {} to {}", report.started, report.ended);
    say!(
        "  Sent      {sent}: {} answered, {} refused, {} failed",
        answers["GENERATE"],
        answers["DENY"],
        sent - answers["GENERATE"] - answers["DENY"]
    );
    say!("  Logged    {logged}");

    if !findings.is_empty() {
        say!("\nFindings, {} s after the last answer", wait.as_secs_f64());
    }
    for (finding, saved) in findings.iter().zip(saved) {
        say!("  Line {}, {}: {}", finding.line, finding.kind.name(), printable(&finding.detail));
        if let Some(Saved { headers, body }) = saved {
            say!("    Saved: {} and {}", printable(headers), printable(body));
        }
    }
    if saved.iter().any(Option::is_some) {
        say!(
            "  Anyone can check such a pair: tallylog verify HEADERS --content REQUEST --url LOG --trust FILE"
        );
    }
    if !unchecked.is_empty() {
        say!("\nNot on the log, but these may never have reached the service");
    }
    for probe in unchecked {
        say!("  Line {}: {}", probe.line, printable(&probe.detail));
    }

    match (findings.len(), unchecked.len()) {
        (0, 0) => say!(
            "\nPassed: the log shows every test request, with the outcome that its caller got."
        ),
        (0, count) => say!(
            "\nNo verdict: nothing is wrong so far, but {count} of {sent} test requests could not be checked."
        ),
        (count, _) => say!(
            "\nFAILED: the log does not show {count} of {sent} test requests as they happened."
        ),
    }
    // Rounded up, so that the words claim no more than the figure.
    let percent = (report.unlogged_share_below * 10_000.0).ceil() / 100.0;
    say!("With 95% confidence, at most {percent}% of requests like these go unlogged.");
    say!("{}", report.bound_assumes);
    say!("Not proved:");
    for (kind, what) in [("DENY", "refusals"), ("GENERATE", "answers")] {
        if answers[kind] == 0 {
            say!("  - That {what} are logged. No test request got one.");
        }
    }
    say!(
        "  - Anything about other callers, other kinds of prompt or other times that the service treats differently."
    );
    say!("  - That a refusal was justified, or an answer harmless.");
    if report.rules.is_none() {
        say!(
            "  - That a model which declines in ordinary words is logged as refusing. That needs --rules."
        );
    }
    if report.found_by_prompt > 0 {
        say!(
            "  - That {} of the entries are these very requests. They were found by prompt, and another caller may have sent the same.",
            report.found_by_prompt
        );
    }
}
