//! What a pack's maker says in it: the README and the report, and the verifier beside them.

use std::io::{self, Read, Seek, Write};

use tallylog_evidence::audit::Completeness;
use tallylog_evidence::{Status, Verdict};
use tallylog_scrapi::text::{printable, quoted};

use super::archive::{Archive, Writer};
use super::format::{PRESENTATION, README, REPORT, VERIFIER};
use crate::audit::options::PackFormat;
use crate::audit::present::sentences::meaning;
use crate::audit::report::Report;

const WIDTH: usize = 78;

impl<W: Write + Seek> Writer<W> {
    pub fn add_presentation(&mut self, report: &Report, verifier: Option<&str>) -> io::Result<()> {
        if self.format == PackFormat::V1 {
            return Ok(());
        }
        self.add(README, readme(report, verifier.is_some()).as_bytes())?;
        let mut shown = std::borrow::Cow::Borrowed(report);
        // The pack's reader must not learn which prompts its maker looked for.
        if report.summary.prompt_matches.is_some() {
            shown.to_mut().summary.prompt_matches = None;
        }
        self.add(REPORT, shown.to_html().as_bytes())?;
        verifier.map_or(Ok(()), |page| self.add(VERIFIER, page.as_bytes()))
    }
}

/// Only their checksums can be checked, and the maker could have mended those.
pub fn check(archive: &mut Archive<impl Read + Seek>, verdict: &mut Verdict) -> Result<(), String> {
    let names = Vec::from_iter(PRESENTATION.into_iter().filter(|n| archive.listed(n).is_some()));
    names.iter().try_for_each(|name| archive.stream(name, |_| Ok(())))?;
    if !names.is_empty() {
        let detail = format!("{}: the maker's own words; go by this verdict", names.join(", "));
        verdict.record("presentation", Status::NotChecked, detail);
    }
    Ok(())
}

fn readme(report: &Report, has_verifier: bool) -> String {
    let origin = report.head.as_ref().map(|head| quoted(&head.origin)).unwrap_or_default();
    let name = report.summary.verdict_name().to_uppercase();
    let mut found = format!("{name}. {}", printable(&meaning(report)));
    if report.summary.verdict != Completeness::Unverifiable {
        found += &format!(" This holds {}.", report.extent());
    }
    let page = match has_verifier {
        true => "open verify.html in a browser",
        false => "open Tallylog's offline verifier in a browser",
    };
    let text = format!(
        include_str!("readme.txt"),
        origin = origin,
        found = found,
        page = page,
        whose = if report.scoped { " It has the entries of one service only." } else { "" },
    );
    text.lines().flat_map(wrapped).map(|line| line + "\n").collect()
}

/// An indented line is kept whole.
fn wrapped(paragraph: &str) -> Vec<String> {
    if paragraph.starts_with(' ') {
        return vec![paragraph.to_owned()];
    }
    let mut lines: Vec<String> = Vec::new();
    for word in paragraph.split(' ') {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < WIDTH => line.extend([" ", word]),
            _ => lines.push(word.to_owned()),
        }
    }
    lines
}
