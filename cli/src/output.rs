//! Printing, for people or as JSON. Untrusted text goes through `printable` or `quoted`.

use std::io::{ErrorKind, Write};
use std::sync::OnceLock;

use serde::Serialize;
use tallylog_evidence::{Outcome, Status, Verdict};
use tallylog_scrapi::text::printable;

use crate::exit::Exit;

/// `println!` that does not panic when the reader has gone, so that the exit code stays true.
macro_rules! say {
    () => { say!("") };
    ($($line:tt)+) => { $crate::output::line(format_args!($($line)+)) };
}

/// The same for standard error: progress, warnings and advice.
macro_rules! note {
    ($($line:tt)+) => {{
        use std::io::Write as _;
        writeln!(std::io::stderr(), $($line)+).ok();
    }};
}

static WRITE_FAILURE: OnceLock<std::io::Error> = OnceLock::new();

/// How a command shows its result.
#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints `value` with `--json`, and otherwise calls `words`.
    pub fn result(self, value: &impl Serialize, words: impl FnOnce()) {
        if !self.json {
            return words();
        }
        let text = serde_json::to_string_pretty(value).expect("results have only text keys");
        // JSON leaves C1 controls and direction marks as they are, and a terminal acts on them.
        let mut safe = String::with_capacity(text.len());
        for c in text.chars() {
            let acts = c > '~' && printable(c.encode_utf8(&mut [0; 4])).starts_with('\\');
            if acts { safe.push_str(&format!("\\u{:04x}", u32::from(c))) } else { safe.push(c) }
        }
        say!("{safe}");
    }

    /// Prints each layer, the outcome and what was not proved.
    pub fn verdict(self, verdict: &Verdict) -> Exit {
        let outcome = match verdict.outcome() {
            Outcome::Valid => "Verified",
            Outcome::Invalid => "FAILED",
            Outcome::Inconclusive => "No verdict",
        };
        self.verdict_as(verdict, &format!("{outcome}: {}", verdict.kind().replace('_', " ")))
    }

    /// The same, with other words for the outcome.
    pub fn verdict_as(self, verdict: &Verdict, outcome: &str) -> Exit {
        self.result(verdict, || {
            let width = verdict.checks().iter().map(|check| check.name.len()).max().unwrap_or(0);
            for check in verdict.checks() {
                let status = match check.status {
                    Status::Passed => "passed",
                    Status::Failed => "FAILED",
                    Status::Undetermined => "undetermined",
                    _ => "not checked",
                };
                say!(
                    "  {status:<12} {:<width$}  {}",
                    printable(&check.name),
                    printable(&check.detail)
                );
            }
            say!("\n{outcome}");
            if verdict.outcome() != Outcome::Invalid && !verdict.not_proved().is_empty() {
                say!("Not proved:");
                verdict.not_proved().iter().for_each(|claim| say!("  - {}", printable(claim)));
            }
        });
        verdict.outcome().into()
    }

    /// With `--json`, standard output gets its one object even so.
    pub fn error(self, error: &anyhow::Error) {
        let message = format!("{error:#}");
        note!("error: {}", printable(&message).replace("\\n", "\n  "));
        self.result(&serde_json::json!({ "error": message }), || ());
    }
}

pub fn line(line: std::fmt::Arguments<'_>) {
    if let Err(error) = writeln!(std::io::stdout(), "{line}")
        && error.kind() != ErrorKind::BrokenPipe
    {
        WRITE_FAILURE.get_or_init(|| error);
    }
}

/// A command whose output was lost, as on a full disk, is not done.
pub fn finish(exit: Exit) -> Exit {
    let Some(error) = WRITE_FAILURE.get() else { return exit };
    note!("error: cannot write to standard output: {error}");
    if exit == Exit::Failed { exit } else { Exit::CouldNotRun }
}

/// Unix seconds as an RFC 3339 time.
pub fn time(seconds: u64) -> String {
    let time =
        i64::try_from(seconds).ok().and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
    time.map_or_else(|| seconds.to_string(), |time| time.to_string())
}
