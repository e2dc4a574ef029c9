//! Tables as people save them.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod cells;
mod files;
mod workbooks;

use std::io::Write;
use std::ops::ControlFlow;

use serde_json::Value;
use tallylog_tables::{Layout, Mapping, Requests, Table};

const CLEAN: &str = "When,Outcome,Prompt\n\
                     2026-01-29 14:03:45,refused,\"caf\u{e9}, \"\"now\"\"\nor; never\"\n\
                     2026-01-29 14:04:00,,hello\n";

fn mapping(more: &[(&str, &str)]) -> Mapping {
    let mut mapping = Mapping::default();
    let needed = [("time", "when"), ("prompt", "prompt"), ("outcome", "outcome")];
    needed.iter().chain(more).for_each(|(claim, column)| mapping.map(claim, column).unwrap());
    mapping.clock.set_zone("europe/berlin").unwrap();
    mapping
}

/// Each event's claims, or else the first thing that is wrong.
fn read_with(
    file: impl AsRef<[u8]>,
    layout: &Layout,
    mapping: Mapping,
) -> Result<Vec<Value>, String> {
    let mut saved = tempfile::tempfile().unwrap();
    saved.write_all(file.as_ref()).unwrap();
    let table = Table::open(saved, layout, &mapping.columns());
    let mut rows = Vec::new();
    let read = table.and_then(|table| Requests::new(table, mapping)).and_then(|mut requests| {
        requests.each("urn:acme:chat", |row| {
            rows.push(row);
            ControlFlow::Continue(())
        })
    });
    read.map_err(|error| error.to_string())?;
    let rows = rows.into_iter().collect::<Result<Vec<_>, _>>().map_err(|fault| {
        format!("row {} {}: {}", fault.row, fault.column.unwrap_or_default(), fault.problem)
    })?;
    Ok(rows.iter().flat_map(|row| &row.events).map(|event| event.to_json()).collect())
}

fn read(file: impl AsRef<[u8]>) -> Result<Vec<Value>, String> {
    read_with(file, &Layout::default(), mapping(&[]))
}

#[track_caller]
fn assert_refused(read: Result<Vec<Value>, String>, words: &[&str]) {
    let problem = read.unwrap_err();
    assert!(words.iter().all(|word| problem.contains(word)), "not {words:?}: {problem}");
}
