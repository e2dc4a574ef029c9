//! The auditor's commands.

use anyhow::Result;

use crate::exit::Exit;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {}

pub async fn run(command: Command, _out: Output) -> Result<Exit> {
    match command {}
}

#[derive(clap::Args)]
#[group(id = "audit")]
pub struct VerifyArgs {}

/// `None` if the file is of another kind.
pub async fn verify_pack(_args: &crate::verify::Args, _out: Output) -> Result<Option<Exit>> {
    Ok(None)
}

/// `None` if the file is of another kind.
pub async fn verify_record(
    _bytes: &[u8],
    _args: &crate::verify::Args,
    _out: Output,
) -> Result<Option<Exit>> {
    Ok(None)
}
