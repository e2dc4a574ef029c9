//! Making Gold Seals and CertNode receipts.

mod certnode;
mod seal;

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::exit::Exit;
use crate::files;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Mint Gold Seals, and anchor them in git
    #[command(subcommand)]
    Seal(seal::Command),
    /// Mint CertNode receipts
    #[command(subcommand)]
    Certnode(certnode::Command),
}

pub async fn run(command: Command, out: Output) -> Result<Exit> {
    match command {
        Command::Seal(command) => seal::run(command, out),
        Command::Certnode(command) => certnode::run(command, out).await,
    }
}

fn open(path: &Path) -> Result<File> {
    File::open(path).with_context(|| format!("cannot read {}", path.display()))
}

/// The SHA-256 of a file of any size.
fn hash_file(path: &Path) -> Result<tallylog_scrapi::Hash> {
    tallylog_evidence::certnode::content_hash(open(path)?)
        .with_context(|| format!("cannot read {}", path.display()))
}

/// Refuses to write a result over a file that it is made from.
fn spare<'a>(inputs: impl IntoIterator<Item = &'a Path>, output: Option<&Path>) -> Result<()> {
    let Some(output) = output.and_then(|path| path.canonicalize().ok()) else { return Ok(()) };
    let is_input =
        inputs.into_iter().any(|input| input.canonicalize().is_ok_and(|own| own == output));
    ensure!(!is_input, "{} is also an input; write to another file", output.display());
    Ok(())
}

/// Prints a file that was made, or writes it and reports `facts`. `advice` is the next step.
fn deliver(
    file: &str,
    path: Option<&Path>,
    mut facts: Value,
    advice: &str,
    out: Output,
) -> Result<Exit> {
    match path {
        Some(path) => {
            files::write(path, file.as_bytes())?;
            facts["file"] = path.display().to_string().into();
            out.result(&facts, || say!("Wrote {}. {advice}", path.display()));
        }
        None => {
            // Both formats hash values and not bytes, so the terminal's escapes change nothing.
            Output { json: true }.result(&serde_json::from_str::<&RawValue>(file)?, || ());
            note!("{advice}");
        }
    }
    Ok(Exit::Done)
}
