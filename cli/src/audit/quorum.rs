//! The flags that name witnesses.

use anyhow::{Context, Result};
use tallylog_scrapi::c2sp::{Quorum, WitnessKey};
use tallylog_witness::KeySource;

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
