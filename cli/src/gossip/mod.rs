//! The gossip peer's commands, and the flags by which other commands name witnesses.

mod compare;
mod demo;
mod proof;
mod witness;

use anyhow::{Context, Result};
use tallylog_scrapi::c2sp::{PinnedLog, Quorum, WitnessKey};
use tallylog_witness::KeySource;

pub use demo::split_view;
pub use proof::verify;

use crate::connect::TrustArgs;
use crate::exit::Exit;
use crate::files;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a gossip peer: follow logs, cosign their checkpoints and catch forks
    Witness(witness::Args),
    /// Tell whether two heads, checkpoints or receipts are of one history
    Compare(compare::Args),
}

/// For the commands that can demand cosignatures.
#[derive(Clone, clap::Args)]
pub struct QuorumArgs {
    /// Demand a cosignature by this witness: its verifier key, or a file that holds it
    #[arg(long, value_name = "VKEY")]
    witness: Vec<String>,
    /// How many of the named witnesses must have cosigned [default: all]
    #[arg(long, value_name = "K", requires = "witness")]
    quorum: Option<usize>,
}

pub async fn run(command: Command, out: Output) -> Result<Exit> {
    match command {
        Command::Witness(args) => witness::run(args, out).await,
        Command::Compare(args) => compare::run(&args, out).await,
    }
}

impl QuorumArgs {
    /// `None` if no witness was named.
    pub fn quorum(&self) -> Result<Option<Quorum>> {
        if self.witness.is_empty() {
            return Ok(None);
        }
        let read = |argument: &String| {
            let key = KeySource::new(argument).read(WitnessKey::parse)?;
            key.with_context(|| format!("the file {argument} does not exist, or is empty"))
        };
        let keys =
            self.witness.iter().map(read).collect::<Result<Vec<_>>>().context("--witness")?;
        Ok(Some(Quorum::new(keys, self.quorum.unwrap_or(self.witness.len()))?))
    }
}

/// The trust file, which here may also hold another C2SP log's verifier keys.
fn pinned_log(trust: &TrustArgs) -> Result<PinnedLog> {
    match trust.path() {
        Some(path) => files::parse(&path, PinnedLog::parse),
        None => Ok(PinnedLog::from_trust(&trust.required()?)?),
    }
}
