//! A server's own log, on standard error.

use std::io::{IsTerminal, stderr};

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::output::Output;

#[derive(clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct Logging {
    /// How much to log on standard error
    #[arg(
        long,
        env = "TALLYLOG_LOG_LEVEL",
        value_name = "LEVEL",
        default_value = "info",
        ignore_case = true
    )]
    log_level: LevelName,
    /// Lines of text, or one JSON object a line [default: json with --json, else text]
    #[arg(long, env = "TALLYLOG_LOG_FORMAT", value_name = "FORMAT", ignore_case = true)]
    log_format: Option<Format>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LevelName {
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Logging {
    pub fn start(&self, out: Output) {
        let level = match self.log_level {
            LevelName::Error => Level::ERROR,
            LevelName::Warn => Level::WARN,
            LevelName::Info => Level::INFO,
            LevelName::Debug => Level::DEBUG,
        };
        // Libraries tell of queries and URLs at their finer levels, and those can hold secrets.
        let targets =
            Targets::new().with_default(level.min(Level::WARN)).with_target("tallylog", level);
        // Reporting a failed write would be another write to the same place, and that one panics.
        let lines = tracing_subscriber::fmt::layer().with_writer(stderr).log_internal_errors(false);
        let lines = if self.log_format.map_or(out.json, |format| format == Format::Json) {
            lines.json().flatten_event(true).boxed()
        } else {
            lines.with_ansi(stderr().is_terminal()).boxed()
        };
        tracing_subscriber::registry().with(lines).with(targets).init();
    }
}
