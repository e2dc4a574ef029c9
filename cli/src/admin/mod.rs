//! The operator's commands for keys, issuers and trust.

use anyhow::Result;

use crate::exit::Exit;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {}

pub async fn run(command: Command, _out: Output) -> Result<Exit> {
    match command {}
}
