//! `tallylog clock`.

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde_json::json;
use tallylog_scrapi::{ClockReset, PolicyChange};

use super::operator;
use crate::connect::LogArgs;
use crate::output::Output;

/// A log that is no further ahead soon comes right by itself, which is not worth a lasting record.
const TOLERANCE_SECONDS: u64 = 300;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Set a log's clock that is ahead back to this machine's time, and record that on the log
    ///
    /// Mend the server's own clock first. Every later audit shows the reset, and release 1.0 can no
    /// longer audit or serve the log. Receipts stay valid.
    Reset(LogArgs),
}

pub async fn run(Command::Reset(log): Command, out: Output) -> Result<()> {
    let from = log.client()?.head().await?.claims().time;
    let to =
        u64::try_from(Timestamp::now().as_second()).context("this machine's clock is wrong")?;
    let mut change = PolicyChange::default();
    change.clock_reset = (from > to + TOLERANCE_SECONDS).then(|| ClockReset::new(from, to));
    let entry = operator::change(&log, |_| Ok(change.clone())).await?;
    out.result(&json!({ "from": from, "to": to, "entry": entry }), || match entry {
        Some(_) => {
            let (from, to) = (date(from), date(to));
            say!(
                "The log's clock is set back from {from} to {to} ({}).",
                operator::recorded(entry)
            );
        }
        None => say!(
            "The log's clock says {}, which is at most five minutes ahead of this machine's. \
             Nothing was changed.",
            date(from)
        ),
    });
    Ok(())
}

fn date(seconds: u64) -> String {
    let date = Timestamp::from_second(seconds.try_into().unwrap_or(i64::MAX));
    date.map_or_else(|_| format!("Unix time {seconds}"), |date| date.to_string())
}
