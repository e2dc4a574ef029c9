//! A pack's events and findings as CSV files in which no cell is a formula.
//!
//! Both follow from files of version 1, byte for byte, so a verifier computes them again.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};

use serde::Deserialize;
use serde_json::value::RawValue;
use tallylog_evidence::{Status, Verdict};

use super::archive::{Archive, Summed, Writer};
use super::format::{EVENTS_TABLE, FINDINGS_TABLE, READABLE, RESULT};
use crate::audit::options::PackFormat;

const EVENT_COLUMNS: &str = "entry event-type event-id timestamp issuer wrapped attempt-id \
    prompt-hash input-type reference-input-hashes session-id actor-hash model-id policy-id \
    risk-category risk-score refusal-reason human-override output-hash error-code error-message";
const FINDING_COLUMNS: &str = "kind issuer event_id entries";

/// Numbers keep the spelling that they have in the JSON.
type Row<'a> = BTreeMap<&'a str, &'a RawValue>;

impl<W: Write + Seek> Writer<W> {
    /// Adds the readable copy that was written to a temporary file, and its table.
    pub fn add_readable(&mut self, mut copy: File) -> io::Result<()> {
        self.add_file(READABLE, &copy)?;
        if self.format == PackFormat::V1 {
            return Ok(());
        }
        copy.rewind()?;
        self.add_written(EVENTS_TABLE, |out| events(&mut copy, out))
    }

    /// Adds the result, and its table.
    pub fn add_result(&mut self, result: &[u8]) -> io::Result<()> {
        self.add(RESULT, result)?;
        if self.format == PackFormat::V1 {
            return Ok(());
        }
        self.add_written(FINDINGS_TABLE, |out| findings(result, out))
    }
}

/// The readable copy must have passed, and `result` is the one that the audit gave.
pub fn check(
    archive: &mut Archive<impl Read + Seek>,
    result: &[u8],
    verdict: &mut Verdict,
) -> Result<(), String> {
    if archive.listed(EVENTS_TABLE).is_none() {
        return Ok(());
    }
    let mut table = Summed::new(io::sink());
    archive.stream(READABLE, |copy| events(copy, &mut table).map_err(|why| why.to_string()))?;
    archive.check_same(&table.listed(EVENTS_TABLE), "the statements say")?;
    let mut table = Summed::new(io::sink());
    findings(result, &mut table).map_err(|why| why.to_string())?;
    archive.check_same(&table.listed(FINDINGS_TABLE), "the audit gives")?;
    let detail = "they say what the statements say. findings.csv goes by the maker's window and by \
                  dates alone, so this verdict may have more";
    verdict.record("tables", Status::Passed, detail);
    Ok(())
}

fn events(copy: &mut dyn Read, out: &mut dyn Write) -> io::Result<()> {
    #[derive(Deserialize)]
    struct Line<'a> {
        #[serde(borrow)]
        entry: &'a RawValue,
        wrapped: &'a RawValue,
        event: Option<Row<'a>>,
    }
    let mut table = Table::new(EVENT_COLUMNS, out)?;
    for line in BufReader::with_capacity(1 << 16, copy).lines() {
        if let Line { entry, wrapped, event: Some(mut row) } = serde_json::from_str(&line?)? {
            row.extend([("entry", entry), ("wrapped", wrapped)]);
            table.add(&row)?;
        }
    }
    table.out.flush()
}

fn findings(result: &[u8], out: &mut dyn Write) -> io::Result<()> {
    #[derive(Deserialize)]
    struct Findings<'a> {
        #[serde(borrow)]
        findings: Vec<Row<'a>>,
    }
    let mut table = Table::new(FINDING_COLUMNS, out)?;
    let Findings { findings } = serde_json::from_slice(result)?;
    findings.iter().try_for_each(|row| table.add(row))?;
    table.out.flush()
}

struct Table<'a> {
    columns: Vec<&'static str>,
    out: BufWriter<&'a mut dyn Write>,
}

impl<'a> Table<'a> {
    fn new(columns: &'static str, out: &'a mut dyn Write) -> io::Result<Self> {
        let (columns, out) = (columns.split(' ').collect(), BufWriter::with_capacity(1 << 16, out));
        let mut table = Self { columns, out };
        // Without the byte-order mark, Excel takes the file for the system's code page.
        write!(table.out, "\u{feff}\"{}\"\r\n", table.columns.join("\",\""))?;
        Ok(table)
    }

    fn add(&mut self, row: &Row<'_>) -> io::Result<()> {
        let mut line = String::with_capacity(512);
        for column in &self.columns {
            line.push_str(if line.is_empty() { "\"" } else { ",\"" });
            if let Some(value) = row.get(column) {
                push_defused(&mut line, &text_of(value)?);
            }
            line.push('"');
        }
        line.push_str("\r\n");
        self.out.write_all(line.as_bytes())
    }
}

fn text_of(value: &RawValue) -> serde_json::Result<String> {
    let json = value.get();
    match json.as_bytes().first() {
        Some(b'"') => serde_json::from_str(json),
        Some(b'[') => {
            let items = serde_json::from_str::<Vec<&RawValue>>(json)?.into_iter().map(text_of);
            Ok(items.collect::<Result<Vec<_>, _>>()?.join(" "))
        }
        Some(b'n') => Ok(String::new()),
        _ => Ok(json.to_owned()),
    }
}

/// A spreadsheet that splits at semicolons ignores the quotes, so a cell may also start inside this.
fn push_defused(line: &mut String, text: &str) {
    let mut may_start_cell = true;
    for c in text.chars().map(|c| if c.is_ascii_control() { ' ' } else { c }) {
        if may_start_cell && "=+-@＝＋－＠".contains(c) {
            line.push('\'');
        } else if c == '"' {
            line.push('"');
        }
        line.push(c);
        may_start_cell = matches!(c, ',' | ';') || may_start_cell && matches!(c, ' ' | '"');
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cell_is_a_formula_wherever_a_spreadsheet_splits() {
        for (text, cell) in [
            ("=1+1", "'=1+1"),
            ("\t\r@SUM(A1)", "  '@SUM(A1)"),
            ("a;\"-2,＋3", "a;\"\"'-2,'＋3"),
            ("a-b = c\nd", "a-b = c d"),
        ] {
            let mut line = String::new();
            push_defused(&mut line, text);
            assert_eq!(line, cell);
        }
    }
}
