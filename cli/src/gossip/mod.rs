//! The gossip peer's commands.

mod compare;
mod demo;
mod witness;

use anyhow::Result;

pub use self::demo::split_view;
use crate::exit::Exit;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a gossip peer: follow logs, cosign their checkpoints and catch forks
    Witness(witness::Args),
    /// Tell whether two heads, checkpoints or receipts are of one history
    Compare(compare::Args),
}

pub async fn run(command: Command, out: Output) -> Result<Exit> {
    match command {
        Command::Witness(args) => witness::run(args, out).await,
        Command::Compare(args) => compare::run(&args, out).await,
    }
}
