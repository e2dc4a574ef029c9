//! The files that the arguments name.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tallylog_scrapi::text::{self, printable};

const EXTENSIONS: [&str; 6] = ["json", "jsonl", "ndjson", "cbor", "cose", "scitt"];

const TABLES: [&str; 5] = ["csv", "tsv", "xlsx", "xls", "ods"];

pub struct Input {
    pub path: PathBuf,
    pub is_in_folder: bool,
}

impl Input {
    pub fn name(&self) -> String {
        printable(&self.path.to_string_lossy()).into_owned()
    }

    /// By its name, or else by a first line that has columns.
    pub fn is_table(&self, bytes: &[u8]) -> bool {
        let extension = self.path.extension().unwrap_or_default();
        let text = text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes));
        let first = text.trim_start().lines().next().unwrap_or_default();
        let has_columns = first.contains([',', ';', '\t'])
            && first.starts_with(|c: char| c.is_alphanumeric() || c == '"');
        has_columns || TABLES.iter().any(|known| extension.eq_ignore_ascii_case(known))
    }
}

/// A mistyped name stops the command before anything is registered.
pub fn find(named: &[PathBuf], receipts: &Path, any_extension: bool) -> Result<Vec<Input>> {
    let (mut inputs, receipts) = (Vec::new(), receipts.canonicalize().ok());
    for path in named {
        let unreadable = || format!("cannot read {}", path.display());
        if path == Path::new("-") || !path.metadata().with_context(unreadable)?.is_dir() {
            inputs.push(Input { path: path.clone(), is_in_folder: false });
        } else {
            walk(path, receipts.as_deref(), any_extension, &mut inputs)?;
        }
    }
    Ok(inputs)
}

/// In the order of names. Hidden files, saved receipts and links to folders are left out.
fn walk(
    folder: &Path,
    receipts: Option<&Path>,
    any_extension: bool,
    inputs: &mut Vec<Input>,
) -> Result<()> {
    let entries = folder.read_dir().and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let mut entries = entries.with_context(|| format!("cannot read {}", folder.display()))?;
    entries.retain(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    entries.sort_by_key(std::fs::DirEntry::file_name);
    for entry in entries {
        let input = Input { path: entry.path(), is_in_folder: true };
        let extension = input.path.extension().unwrap_or_default();
        if entry.file_type()?.is_dir() {
            if receipts.is_none() || input.path.canonicalize().ok().as_deref() != receipts {
                walk(&input.path, receipts, any_extension, inputs)?;
            }
        } else if !input.path.is_file() {
            note!("{}: skipped: it is no plain file", input.name());
        } else if any_extension
            || EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known))
        {
            inputs.push(input);
        } else if TABLES.iter().any(|known| extension.eq_ignore_ascii_case(known)) {
            note!("{}: skipped: it is a table, which `tallylog import` reads", input.name());
        } else {
            note!(
                "{}: skipped: its extension is not one of {}",
                input.name(),
                EXTENSIONS.join(", ")
            );
        }
    }
    Ok(())
}
