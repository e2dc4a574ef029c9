//! The auditor's commands.

mod evidence;
pub mod flags;
mod metrics;
mod monitor;
mod progress;
mod quorum;
pub mod words;

use std::path::PathBuf;

use anyhow::Result;

use self::flags::{PastArgs, PromptArgs, ScopeArgs, SourceArgs};
use self::progress::show_progress;
use crate::exit::Exit;
use crate::files;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Prove that every logged request has exactly one outcome
    Audit(Box<Args>),
    /// Save the proof that one request was refused
    Record(Box<evidence::RecordArgs>),
    /// Save a range of the log with its proofs and its audit, to be verified offline
    Pack(Box<evidence::PackArgs>),
    /// Follow a log, and report each new finding
    Monitor(Box<monitor::Args>),
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: SourceArgs,
    #[command(flatten)]
    scope: ScopeArgs,
    #[command(flatten)]
    past: PastArgs,
    #[command(flatten)]
    prompt: PromptArgs,
    /// Start reading near --from, and not at the log's first entry. The report says what that leaves open
    #[arg(long, requires = "from")]
    skip_earlier: bool,
    /// Also write the report as one web page, with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

pub async fn run(command: Command, out: Output) -> Result<Exit> {
    match command {
        Command::Audit(args) => audit(&args, out).await,
        Command::Record(args) => evidence::record(&args, out).await,
        Command::Pack(args) => evidence::pack(&args, out).await,
        Command::Monitor(args) => monitor::run(&args).await,
    }
}

async fn audit(args: &Args, out: Output) -> Result<Exit> {
    let client = args.source.log.client()?;
    let mut options = args.past.apply(args.scope.options(&args.source)?, &client.trust())?;
    options.scope.prompts = args.prompt.hashes()?;
    options.skip_earlier = args.skip_earlier;
    let bar = show_progress(&mut options);
    let report = client.audit(&options).await;
    bar.finish_and_clear();
    let report = report?;
    if let Some(path) = &args.html {
        files::write(path, report.to_html().as_bytes())?;
    }
    out.result(&report, || words::report(&report));
    words::warnings(&report).iter().for_each(|warning| note!("warning: {warning}"));
    Ok(report.summary.verdict.into())
}
