//! The operator's commands for keys, issuers, auditors, trust, the clock and forgetting.

mod auditor;
mod clock;
mod erase;
mod expire;
mod forgetting;
mod hold;
mod issuer;
mod key;
mod operator;
mod trust;

use anyhow::Result;

use crate::exit::Exit;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a key, or list, rotate and revoke the log's own
    #[command(subcommand)]
    Key(key::Command),
    /// Say who may register
    #[command(subcommand)]
    Issuer(issuer::Command),
    /// Say who may read a private log
    #[command(subcommand)]
    Auditor(auditor::Command),
    /// Get the keys to pin for a log
    #[command(subcommand)]
    Trust(trust::Command),
    /// Set back a log's clock that ran ahead
    #[command(subcommand)]
    Clock(clock::Command),
    /// Remove statements for good, with a notice on the log
    Erase(erase::Args),
    /// Remove the oldest statements for good, with a notice on the log
    Expire(expire::Args),
    /// Stop expiry during a dispute
    #[command(subcommand)]
    Hold(hold::Command),
}

pub async fn run(command: Command, out: Output) -> Result<Exit> {
    match command {
        Command::Key(command) => key::run(command, out).await,
        Command::Issuer(command) => issuer::run(command, out).await,
        Command::Auditor(command) => auditor::run(command, out).await,
        Command::Trust(command) => trust::run(command, out).await,
        Command::Clock(command) => clock::run(command, out).await,
        Command::Erase(args) => return erase::run(args, out).await,
        Command::Expire(args) => return expire::run(args, out).await,
        Command::Hold(command) => hold::run(command, out).await,
    }?;
    Ok(Exit::Done)
}
