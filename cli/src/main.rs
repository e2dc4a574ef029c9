//! The `tallylog` command: arguments in, words out.

#[macro_use]
mod output;

mod admin;
mod audit;
mod connect;
mod demo;
mod duration;
mod exit;
mod files;
mod gateway;
mod gossip;
mod import;
mod inspect;
mod logging;
mod register;
mod seals;
mod serve;
mod settings_file;
mod signal;
mod store;
mod verify;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::exit::Exit;
use crate::output::Output;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const EXIT_CODES: &str = "\
Exit codes:
  0  verified, or done
  1  the evidence fails, or the log refused
  2  could not run: usage, unreadable input, unreachable log
  3  nothing wrong so far, but no verdict";

/// A transparency log for AI refusal events, with its verifier, auditor and witness.
#[derive(Parser)]
#[command(name = "tallylog", version, after_help = EXIT_CODES)]
struct Cli {
    /// Print one JSON object on standard output
    #[arg(long, global = true, display_order = 900)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a log. An empty data folder gets a new one
    Serve(Box<serve::Args>),
    /// Run a proxy in front of a model server, which records each call on a log
    Gateway(Box<gateway::serve::Args>),
    /// Call a service as any caller would, and check that its log shows each request
    Probe(Box<gateway::probe::Args>),
    /// Watch a whole story on a throwaway log, tampering included
    Demo(demo::Args),
    /// Register events, seals, receipts or any signed statements
    Register(Box<register::Args>),
    /// Register a table of requests: CSV, TSV, a spreadsheet or flat JSON Lines
    Import(Box<import::Args>),
    /// Check a statement, record, pack, seal, CertNode receipt or fork proof
    Verify(Box<verify::Args>),
    /// Show what a statement, receipt or head says, without checking it
    Inspect(inspect::Args),
    #[command(flatten)]
    Audit(Box<audit::Command>),
    #[command(flatten)]
    Gossip(Box<gossip::Command>),
    #[command(flatten)]
    Seals(Box<seals::Command>),
    #[command(flatten)]
    Admin(Box<admin::Command>),
    #[command(flatten)]
    Store(Box<store::Command>),
    /// Print the script that completes commands in a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[tokio::main]
async fn main() -> ExitCode {
    let Cli { json, command } = Cli::parse();
    let out = Output { json };
    let exit = run(command, out).await.unwrap_or_else(|error| {
        out.error(&error);
        Exit::after(&error)
    });
    output::finish(exit).into()
}

async fn run(command: Command, out: Output) -> anyhow::Result<Exit> {
    match command {
        Command::Serve(args) => serve::run(*args, out).await,
        Command::Gateway(args) => gateway::serve::run(*args, out).await,
        Command::Probe(args) => gateway::probe::run(*args, out).await,
        Command::Demo(args) => demo::run(args, out).await,
        Command::Register(args) => register::run(*args, out).await,
        Command::Import(args) => import::run(*args, out).await,
        Command::Verify(args) => verify::run(&args, out).await,
        Command::Inspect(args) => inspect::run(&args, out),
        Command::Audit(command) => audit::run(*command, out).await,
        Command::Gossip(command) => gossip::run(*command, out).await,
        Command::Seals(command) => seals::run(*command, out).await,
        Command::Admin(command) => admin::run(*command, out).await,
        Command::Store(command) => store::run(*command, out).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tallylog", &mut script);
            say!("{}", String::from_utf8_lossy(&script).trim_end());
            Ok(Exit::Done)
        }
    }
}

#[test]
fn the_arguments_do_not_clash() {
    Cli::command().debug_assert();
}
