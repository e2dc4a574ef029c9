//! Reading a TOML file of settings.
//!
//! The fuzzer includes this file, so it uses no other of this crate.

use anyhow::{Result, anyhow, ensure};
use serde::de::DeserializeOwned;
use tallylog_scrapi::text;

/// An error names its line, and quotes no value.
pub fn parse<T: DeserializeOwned>(file: &[u8]) -> Result<T> {
    let text = text::decode(file)?.replace("\r\n", "\n").replace('\r', "\n");
    // A file that lost its contents must not start a private log as a public one.
    ensure!(!text.trim().is_empty(), "the file is empty; for the defaults, leave out --config");
    // The parser's own report quotes the line, which may be the one with the database's password.
    toml::from_str(&text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        // A value of the wrong type is quoted too, as in `string "…", expected a sequence`.
        let message = match (error.message().split_once('"'), error.message().rsplit_once('"')) {
            (Some((start, _)), Some((_, end))) if start.ends_with("string ") => {
                format!("{}{end}", start.trim_end())
            }
            _ => error.message().to_owned(),
        };
        anyhow!("line {}: {message}", before.split('\n').count())
    })
}

/// A list on the command line replaces that of the file.
pub fn given_or<T>(given: Vec<T>, in_file: Vec<T>) -> Vec<T> {
    if given.is_empty() { in_file } else { given }
}
