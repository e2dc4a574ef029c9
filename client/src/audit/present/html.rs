//! A report as one web page for people who are not programmers.

use std::collections::BTreeMap;

use maud::{DOCTYPE, Markup, PreEscaped, html};
use tallylog_evidence::audit::{Completeness, Counts, Finding, IssuerFigures, Timeline};
use tallylog_scrapi::text::printable;

use super::sentences;
use crate::audit::report::Report;

const STYLE: &str = include_str!("report.css");
const MAX_ROWS: usize = 500;
const MAX_BARS: usize = 12;

impl Report {
    /// The report as one web page with charts. It has no script and loads nothing.
    pub fn to_html(&self) -> String {
        page(self)
    }
}

/// The template escapes all markup. `printable` also defuses control and direction marks.
fn page(report: &Report) -> String {
    let summary = &report.summary;
    let name = summary.verdict_name();
    let [refused, answered, failed, _] = endings(&summary.counts);
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
            meta name="viewport" content="width=device-width, initial-scale=1";
            title { "Audit: " (name) }
            style { (PreEscaped(STYLE)) }
            body {
                h1 { "Audit of AI refusal records" }
                div.verdict.(name) {
                    strong { (name[..1].to_uppercase()) (name[1..]) }
                    p { (printable(&sentences::meaning(report))) }
                    @if summary.verdict != Completeness::Unverifiable {
                        p.quiet { "This holds " (report.extent()) "." }
                    }
                }
                @if summary.counts != Counts::default() {
                    div.tiles {
                        @for (_, word, count) in [("", "Requests", summary.counts.attempt), refused, answered, failed] {
                            div { b { (number(count)) } (word) }
                        }
                    }
                }
                (findings("What is wrong", &summary.findings))
                (findings("What could not be read", &summary.unread_entries))
                (findings("What the log's operator announced", &report.notices))
                @if let Some(matches) = &summary.prompt_matches {
                    h2 { "The prompt that was asked about" }
                    p { "Result: " (sentences::prompt_answer(matches)) }
                    ul { @for found in matches.iter().take(MAX_ROWS) { li { (sentences::prompt_match(found)) } } }
                    ul { @for reason in sentences::prompt_blind_spots(report) { li { (reason) } } }
                }
                h2 { "What this report does not prove" }
                ul { @for claim in &report.not_proved { li { (claim) } } }
                (timeline(&summary.timeline).unwrap_or_default())
                @if !summary.issuers.is_empty() { h2 { "Each service" } }
                @for (name, figures) in summary.issuers.iter().take(MAX_ROWS) { (issuer(name, figures)) }
                (rest(summary.issuers.len()))
                (basis(report).unwrap_or_default())
            }
        }
    };
    page.into_string() + "\n"
}

/// The style class, the word and the number of each way in which a request can end.
fn endings(counts: &Counts) -> [(&'static str, &'static str, u64); 4] {
    [
        ("deny", "Refused", counts.deny),
        ("generate", "Answered", counts.generate),
        ("error", "Failed", counts.error),
        ("open", "No outcome", counts.attempt.saturating_sub(counts.outcomes())),
    ]
}

fn findings(title: &str, findings: &[Finding]) -> Markup {
    html! {
        @if !findings.is_empty() {
            h2 { (title) }
            table {
                tr { th { "Finding" } th { "Service and event" } th { "In\u{a0}the\u{a0}log" } }
                @for finding in findings.iter().take(MAX_ROWS) {
                    tr {
                        td {
                            (finding.kind.meaning()) br;
                            span.quiet {
                                code { (finding.kind.name()) } " "
                                (printable(finding.detail.as_deref().unwrap_or_default()))
                            }
                        }
                        td {
                            (printable(finding.issuer.as_deref().unwrap_or("unknown"))) br;
                            @if let Some(id) = &finding.event_id { code { (printable(&id.to_string())) } }
                        }
                        td { (sentences::entries(finding).replacen(' ', "\u{a0}", 1)) }
                    }
                }
            }
        }
        (rest(findings.len()))
    }
}

fn rest(all: usize) -> Markup {
    html! {
        @if all > MAX_ROWS { p { "And " (all - MAX_ROWS) " more, which " code { "--json" } " lists." } }
    }
}

fn timeline(timeline: &Timeline) -> Option<Markup> {
    const LEFT: f64 = 70.0;
    const WIDTH: f64 = 780.0;
    const BASE: f64 = 190.0;
    const HEIGHT: f64 = 180.0;
    let Timeline { step, periods, .. } = timeline;
    let (first, end) = (periods.first()?.start, periods.last()?.start + step);
    let height = |counts: &Counts| counts.attempt.max(counts.outcomes());
    let tallest =
        periods.iter().map(|period| height(&period.counts)).max().filter(|most| *most > 0)?;
    let slot = WIDTH / ((end - first) / step) as f64;
    let width = (slot * 0.85).min(60.0);
    let mut shapes = Vec::new();
    for period in periods {
        let x = LEFT + ((period.start - first) / step) as f64 * slot + (slot - width) / 2.0;
        let mut y = BASE;
        for (class, word, count) in endings(&period.counts).into_iter().filter(|end| end.2 > 0) {
            let tall = HEIGHT * count as f64 / tallest as f64;
            y -= tall;
            let [x, y, width, tall] = [x, y, width, tall].map(|length| format!("{length:.1}"));
            shapes.push(html! {
                rect.(class) x=(x) y=(y) width=(width) height=(tall) {
                    title { (word) ": " (count) ", from " (date(period.start)) }
                }
            });
        }
    }
    let right = LEFT + WIDTH;
    Some(html! {
        h2 { "Requests over time" }
        p.legend {
            @for (class, word, _) in endings(&Counts::default()) { (key(class, word)) }
            span.quiet { "Each bar is " (length(*step)) "." }
        }
        svg viewBox="0 0 860 215" role="img" aria-label="Requests over time, by how they ended" {
            @for y in [BASE - HEIGHT, BASE] { line x1=(LEFT) x2=(right) y1=(y) y2=(y) {} }
            text x="62" y="15" text-anchor="end" { (number(tallest)) }
            text x="62" y=(BASE) text-anchor="end" { "0" }
            @for shape in shapes { (shape) }
            text x=(LEFT) y="210" { (date(first)) }
            text x=(right) y="210" text-anchor="end" { (date(end)) }
        }
    })
}

fn issuer(name: &str, figures: &IssuerFigures) -> Markup {
    let endings = endings(&figures.counts).into_iter().filter(|(.., count)| *count > 0);
    let delays = [("decided", figures.delays), ("on the log", figures.registration_lag)];
    html! {
        h3 { (printable(name)) }
        p {
            "Requests logged: " (number(figures.counts.attempt)) "."
            @if let Some(rate) = figures.refusal_rate {
                " Of those with an outcome, " b { (format!("{:.1}% were refused", rate * 100.0)) } "."
            }
            @for (state, delays) in delays {
                @if let Some(delays) = delays {
                    " Half were " (state) " within " (sentences::seconds(delays.p50))
                    " and 99% within " (sentences::seconds(delays.p99))
                    "; the longest took " (sentences::seconds(delays.max)) "."
                }
            }
            @if figures.late > 0 {
                " Also judged, because they reached the log in this period though dated outside it: "
                b { (number(figures.late)) " late" } "."
            }
        }
        div.share { @for (class, _, count) in endings.clone() { span.(class) style={ "flex:" (count) } {} } }
        p.legend { @for (class, word, count) in endings { (key(class, &format!("{word} {}", number(count)))) } }
        (bars("Why it refused", "deny", &figures.risk_categories))
        (bars("Why it failed", "error", &figures.error_codes))
        (bars("Events of other types, which were not paired", "error", &figures.unknown_types))
    }
}

fn bars(title: &str, class: &str, labels: &BTreeMap<String, u64>) -> Markup {
    let mut ranked = sentences::ranked(labels);
    if ranked.len() > MAX_BARS {
        let rest = ranked.drain(MAX_BARS - 1..).map(|(_, count)| count).sum();
        ranked.push(("(the rest)", rest));
    }
    html! {
        @if let Some(most) = ranked.iter().map(|(_, count)| *count).max() {
            h4.quiet { (title) }
            table.bars.(class) {
                @for (label, count) in ranked {
                    @let width = format!("width:{:.1}%", 100.0 * count as f64 / most as f64);
                    tr { td { (printable(label)) } td { (number(count)) } td { div.bar style=(width) {} } }
                }
            }
        }
    }
}

fn basis(report: &Report) -> Option<Markup> {
    let (head, summary) = (report.head.as_ref()?, &report.summary);
    let mut facts = vec![
        ("Log", head.origin.clone()),
        ("Signed head", format!("{} entries, at {}", number(head.size), head.date())),
        ("Its fingerprint", hex::encode(head.root)),
        ("Witnesses", report.witnesses.join(", ")),
        ("List of each service's entries", sentences::index(report).unwrap_or_default()),
        ("Other entries", sentences::other_entries(summary)),
    ];
    if summary.wrapped > 0 {
        facts.push(("Signed by the log for their service", sentences::wrapped(summary)));
    }
    facts.retain(|(_, fact)| !fact.is_empty());
    Some(html! {
        h2 { "What was checked" }
        @if summary.verdict != Completeness::Unverifiable {
            p {
                "The log signs a fingerprint of all its entries. The auditor computed it again from \
                 the entries, so none in the range was hidden or changed, then checked each \
                 signature in scope and matched each request with its outcome."
            }
        }
        dl { @for (name, fact) in facts { dt { (name) } dd { (printable(&fact)) } } }
        p.quiet {
            "This page is a summary, and no proof by itself. To check it, repeat the audit or verify \
             an evidence pack. Made by Tallylog " (env!("CARGO_PKG_VERSION")) "."
        }
    })
}

fn key(class: &str, label: &str) -> Markup {
    html! { span { i.key.(class) {} (label) } " " }
}

fn number(count: u64) -> String {
    match count / 1000 {
        0 => count.to_string(),
        thousands => format!("{},{:03}", number(thousands), count % 1000),
    }
}

fn date(seconds: i64) -> String {
    let moment = jiff::Timestamp::from_second(seconds);
    moment.map(|moment| moment.strftime("%-d %b %Y, %H:%M:%S UTC").to_string()).unwrap_or_default()
}

fn length(seconds: i64) -> String {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    match units.into_iter().find(|(unit, _)| seconds >= *unit).unwrap_or((1, "second")) {
        (unit, name) if seconds == unit => format!("one {name}"),
        (unit, name) => format!("{} {name}s", seconds / unit),
    }
}
