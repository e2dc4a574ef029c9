//! `tallylog register`.

use anyhow::{Result, bail};

use crate::exit::Exit;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Args {}

pub async fn run(_args: Args, _out: Output) -> Result<Exit> {
    bail!("this build cannot register files")
}
