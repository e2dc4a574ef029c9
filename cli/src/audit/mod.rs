//! The auditor's commands.

mod evidence;
mod flags;
mod html;
mod metrics;
mod monitor;
mod words;

use std::path::PathBuf;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use tallylog_client::audit::{Options, Report};
use tallylog_evidence::audit::Completeness;

pub use self::evidence::{VerifyArgs, verify_pack, verify_record};
use self::flags::{PastArgs, PromptArgs, ScopeArgs};
use crate::connect::LogArgs;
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
    log: LogArgs,
    #[command(flatten)]
    scope: ScopeArgs,
    #[command(flatten)]
    past: PastArgs,
    #[command(flatten)]
    prompt: PromptArgs,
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
    let client = args.log.client()?;
    let mut options = args.past.apply(args.scope.options()?, &client.trust())?;
    options.scope.prompts = args.prompt.hashes()?;
    let bar = show_progress(&mut options);
    let report = client.audit(&options).await;
    bar.finish_and_clear();
    let report = report?;
    if let Some(path) = &args.html {
        files::write(path, html::page(&report).as_bytes())?;
    }
    out.result(&report, || words::report(&report));
    words::warnings(&report).iter().for_each(|warning| note!("warning: {warning}"));
    Ok(exit(&report))
}

/// It draws only on a terminal.
fn show_progress(options: &mut Options) -> ProgressBar {
    let template = "{wide_bar} {human_pos} of {human_len} entries, {eta} left";
    let style = ProgressStyle::with_template(template).expect("the template is fixed");
    let bar = ProgressBar::no_length().with_style(style);
    let shown = bar.clone();
    options.progress = Some(std::sync::Arc::new(move |done, total| {
        shown.set_length(total);
        shown.set_position(done);
    }));
    bar
}

fn exit(report: &Report) -> Exit {
    match report.summary.verdict {
        Completeness::Complete => Exit::Done,
        Completeness::Violated | Completeness::Unverifiable => Exit::Failed,
        Completeness::Pending | Completeness::Empty => Exit::NoVerdict,
    }
}
