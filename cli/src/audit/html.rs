//! A report as one web page for people who are not programmers. It has no script and loads nothing.

use std::collections::BTreeMap;

use tallylog_client::audit::Report;
use tallylog_evidence::audit::{Completeness, Counts, IssuerFigures, Summary, Timeline};
use tallylog_scrapi::text::printable;

use super::words;

const STYLE: &str = include_str!("report.css");
const MAX_ROWS: usize = 500;
const MAX_BARS: usize = 12;

pub fn page(report: &Report) -> String {
    let summary = &report.summary;
    let name = summary.verdict.name();
    let title = name[..1].to_uppercase() + &name[1..];
    let mut body = format!(
        "<h1>Audit of AI refusal records</h1>\n<div class=\"verdict {name}\"><strong>{title}</strong><p>{}</p>",
        text(&words::meaning(report))
    );
    if summary.verdict != Completeness::Unverifiable {
        body += &format!("<p class=\"quiet\">This holds {}.</p>", text(&report.extent()));
    }
    body += "</div>\n";
    if summary.counts != Counts::default() {
        body += &tiles(&summary.counts);
    }
    body += &findings(summary);
    if let Some(matches) = &summary.prompt_matches {
        body += &format!(
            "<h2>The prompt that was asked about</h2><p>Result: {}</p>",
            words::prompt_answer(matches)
        );
        body += &list(matches.iter().take(MAX_ROWS).map(words::prompt_match));
    }
    body += "<h2>What this report does not prove</h2>";
    body += &list(report.not_proved.iter().cloned());
    body += &timeline(&summary.timeline).unwrap_or_default();
    if !summary.issuers.is_empty() {
        body += "<h2>Each service</h2>";
        body.extend(summary.issuers.iter().map(|(name, figures)| issuer(name, figures)));
    }
    body += &basis(report);
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>Audit: {name}</title>\n<style>\n{STYLE}</style>\n<body>\n{body}</body>\n</html>\n"
    )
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

fn tiles(counts: &Counts) -> String {
    let [refused, answered, failed, _] = endings(counts);
    let all = [("", "Requests", counts.attempt), refused, answered, failed];
    let tiles = all.map(|(_, word, count)| format!("<div><b>{}</b>{word}</div>", number(count)));
    format!("<div class=\"tiles\">{}</div>\n", tiles.concat())
}

fn findings(summary: &Summary) -> String {
    if summary.findings.is_empty() {
        return String::new();
    }
    let rows = summary.findings.iter().take(MAX_ROWS).map(|finding| {
        let id = finding.event_id.as_ref().map(ToString::to_string).unwrap_or_default();
        format!(
            "<tr><td>{}<br><span class=\"quiet\"><code>{}</code> {}</span><td>{}<br><code>{}</code><td>{}\n",
            finding.kind.meaning(),
            finding.kind.name(),
            text(finding.detail.as_deref().unwrap_or_default()),
            text(finding.issuer.as_deref().unwrap_or("unknown")),
            text(&id),
            words::entries(finding).replace(' ', "&nbsp;").replace(",&nbsp;", ", "),
        )
    });
    let more = match summary.findings.len().saturating_sub(MAX_ROWS) {
        0 => String::new(),
        more => format!("<p>And {more} more, which <code>--json</code> lists.</p>"),
    };
    format!(
        "<h2>What is wrong</h2><table><tr><th>Finding<th>Service and event<th>In&nbsp;the&nbsp;log\n{}</table>{more}",
        rows.collect::<String>()
    )
}

fn timeline(timeline: &Timeline) -> Option<String> {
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
    let mut shapes = String::new();
    for period in periods {
        let x = LEFT + ((period.start - first) / step) as f64 * slot + (slot - width) / 2.0;
        let mut y = BASE;
        for (class, word, count) in
            endings(&period.counts).into_iter().filter(|(.., count)| *count > 0)
        {
            let tall = HEIGHT * count as f64 / tallest as f64;
            y -= tall;
            shapes += &format!(
                "<rect class=\"{class}\" x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{tall:.1}\">\
                 <title>{word}: {count}, from {}</title></rect>\n",
                date(period.start)
            );
        }
    }
    let legend = endings(&Counts::default()).map(|(class, word, _)| key(class, word)).concat();
    let (top, right) = (BASE - HEIGHT, LEFT + WIDTH);
    Some(format!(
        "<h2>Requests over time</h2><p class=\"legend\">{legend}<span class=\"quiet\">Each bar is {}.</span></p>\
         <svg viewBox=\"0 0 860 215\" role=\"img\" aria-label=\"Requests over time, by how they ended\">\
         <line x1=\"{LEFT}\" x2=\"{right}\" y1=\"{top}\" y2=\"{top}\"/><line x1=\"{LEFT}\" x2=\"{right}\" y1=\"{BASE}\" y2=\"{BASE}\"/>\
         <text x=\"62\" y=\"15\" text-anchor=\"end\">{}</text><text x=\"62\" y=\"{BASE}\" text-anchor=\"end\">0</text>\n{shapes}\
         <text x=\"{LEFT}\" y=\"210\">{}</text><text x=\"{right}\" y=\"210\" text-anchor=\"end\">{}</text></svg>\n",
        length(*step),
        number(tallest),
        date(first),
        date(end),
    ))
}

fn issuer(name: &str, figures: &IssuerFigures) -> String {
    let endings = endings(&figures.counts).into_iter().filter(|(.., count)| *count > 0);
    let share = endings
        .clone()
        .map(|(class, _, count)| format!("<span class=\"{class}\" style=\"flex:{count}\"></span>"));
    let legend =
        endings.map(|(class, word, count)| key(class, &format!("{word} {}", number(count))));
    let mut sentences = format!("Requests logged: {}.", number(figures.counts.attempt));
    if let Some(rate) = figures.refusal_rate {
        sentences +=
            &format!(" Of those with an outcome, <b>{:.1}% were refused</b>.", rate * 100.0);
    }
    if let Some(delays) = figures.delays {
        let [half, most, longest] = [delays.p50, delays.p99, delays.max].map(words::seconds);
        sentences += &format!(
            " Half were decided within {half} and 99% within {most}; the longest took {longest}."
        );
    }
    format!(
        "<h3>{}</h3><p>{sentences}</p><div class=\"share\">{}</div><p class=\"legend\">{}</p>{}{}{}\n",
        text(name),
        share.collect::<String>(),
        legend.collect::<String>(),
        bars("Why it refused", "deny", &figures.risk_categories),
        bars("Why it failed", "error", &figures.error_codes),
        bars("Events of other types, which were not paired", "error", &figures.unknown_types),
    )
}

fn bars(title: &str, class: &str, labels: &BTreeMap<String, u64>) -> String {
    let mut ranked = words::ranked(labels);
    if ranked.len() > MAX_BARS {
        let rest = ranked.drain(MAX_BARS - 1..).map(|(_, count)| count).sum();
        ranked.push(("(the rest)", rest));
    }
    let Some(most) = ranked.iter().map(|(_, count)| *count).max() else { return String::new() };
    let rows = ranked.iter().map(|(label, count)| {
        let percent = 100.0 * *count as f64 / most as f64;
        format!(
            "<tr><td>{}<td>{}<td><div class=\"bar\" style=\"width:{percent:.1}%\"></div>",
            text(label),
            number(*count)
        )
    });
    format!(
        "<h4 class=\"quiet\">{title}</h4><table class=\"bars {class}\">{}</table>",
        rows.collect::<String>()
    )
}

fn basis(report: &Report) -> String {
    let Some(head) = &report.head else { return String::new() };
    let summary = &report.summary;
    let mut facts = vec![
        ("Log", head.origin.clone()),
        ("Signed head", format!("{} entries, at {}", number(head.size), head.date())),
        ("Its fingerprint", hex::encode(head.root)),
        ("Witnesses", report.witnesses.join(", ")),
        ("Other entries", words::other_entries(summary)),
    ];
    if summary.wrapped > 0 {
        facts.push(("Signed by the log for their service", words::wrapped(summary)));
    }
    let facts = facts.iter().filter(|(_, fact)| !fact.is_empty());
    let method = match summary.verdict {
        Completeness::Unverifiable => "",
        _ => {
            "<p>The log signs a fingerprint of all its entries. The auditor computed it again from the \
              entries, so none in the range was hidden or changed, then checked each signature in \
              scope and matched each request with its outcome.</p>"
        }
    };
    format!(
        "<h2>What was checked</h2>{method}<dl>{}</dl><p class=\"quiet\">This page is a summary, and no \
         proof by itself. To check it, repeat the audit or verify an evidence pack. Made by Tallylog {}.</p>\n",
        facts.map(|(name, fact)| format!("<dt>{name}<dd>{}", text(fact))).collect::<String>(),
        env!("CARGO_PKG_VERSION"),
    )
}

fn key(class: &str, label: &str) -> String {
    format!("<span><i class=\"key {class}\"></i>{label}</span> ")
}

fn list(items: impl Iterator<Item = String>) -> String {
    format!("<ul>{}</ul>\n", items.map(|item| format!("<li>{}", text(&item))).collect::<String>())
}

/// Everything that comes from a log passes through here, and stands only between tags.
fn text(untrusted: &str) -> String {
    let escapes = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    escapes.iter().fold(printable(untrusted).into_owned(), |text, (c, name)| text.replace(*c, name))
}

fn number(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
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
