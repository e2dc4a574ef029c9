//! What `import` says when it is given no mapping.

use serde_json::{Map, json};
use tallylog_scrapi::text::{printable, quoted};
use tallylog_tables::{Table, propose};

use crate::output::Output;

pub fn show(table: &Table, file: &str, out: Output) {
    let proposal = propose(table.columns());
    let map: Map<_, _> = proposal.iter().map(|(claim, it)| ((*claim).into(), json!(it))).collect();
    out.result(&json!({ "columns": table.columns(), "map": map }), || {
        say!("Its columns:");
        table.columns().iter().for_each(|column| say!("  {}", quoted(column)));
        let flags = proposal.iter().map(|(claim, column)| {
            format!(" --map {}", for_shell(&format!("{claim}={}", column.unwrap_or("COLUMN"))))
        });
        say!("\nSay which holds what. This shows what would become public, and sends nothing:");
        say!("  tallylog import {}{} --dry-run", for_shell(file), flags.collect::<String>());
    });
    note!("Nothing was imported, since no --map was given.");
}

/// A column's name comes from the file, and the line is there to be pasted.
fn for_shell(word: &str) -> String {
    let is_plain = word.chars().all(|c| c.is_alphanumeric() || "-_=./".contains(c));
    if is_plain { word.into() } else { format!("'{}'", printable(word).replace('\'', "'\\''")) }
}
