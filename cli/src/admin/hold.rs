//! `tallylog hold`.

use anyhow::Result;
use serde_json::json;
use tallylog_scrapi::text::printable;
use tallylog_scrapi::{Hold, Notice, Notices, Release};

use super::{forgetting, operator};
use crate::connect::LogArgs;
use crate::duration;
use crate::output::{Output, time};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Announce on the log that no entry of a period will expire
    Add {
        /// A name by which to release it, such as case-7
        name: String,
        /// The period's start: a date in UTC, a time with a zone, or Unix seconds
        #[arg(long, value_name = "TIME", value_parser = forgetting::seconds)]
        from: u64,
        /// Its end. The oldest entries expire first, so later ones stay too
        #[arg(long, value_name = "TIME", value_parser = forgetting::seconds)]
        to: Option<u64>,
        /// Why, in at most 256 bytes. It stays on the log for ever, so name no person
        #[arg(long, value_name = "TEXT")]
        reason: String,
        #[command(flatten)]
        log: LogArgs,
    },
    /// End a hold, so that its entries may expire
    Release {
        /// The hold's name
        name: String,
        #[command(flatten)]
        log: LogArgs,
    },
    /// List the holds in force, and the announced retention period
    List(LogArgs),
}

pub async fn run(command: Command, out: Output) -> Result<()> {
    let (name, notice, log, what) = match command {
        Command::Add { name, from, to, reason, log } => {
            let hold = Notice::Hold(Hold::new(&name, from, to, &reason));
            (name, hold, log, "is in force")
        }
        Command::Release { name, log } => {
            let release = Notice::Release(Release::new(&name));
            (name, release, log, "is released")
        }
        Command::List(log) => {
            return operator::policy(&log).await.map(|policy| list(policy.notices(), out));
        }
    };
    forgetting::progress(&log.client()?).await?;
    let mut too_late = None;
    let entry = operator::change(&log, |policy| {
        let Notice::Hold(hold) = &notice else { return Ok(forgetting::change(notice.clone())) };
        let reached = policy.notices().expiries().map(|(_, expiry, _)| expiry.reaches()).max();
        too_late = reached.filter(|reached| *reached >= hold.from);
        let is_new = policy.notices().holds().all(|other| other != hold);
        Ok(if is_new { forgetting::change(notice.clone()) } else { Default::default() })
    });
    let entry = entry.await?;
    if let Some(reached) = too_late {
        note!("warning: entries up to {} have expired already", time(reached));
    }
    out.result(&json!({ "hold": name, "entry": entry }), || {
        say!("The hold {} {what} ({}).", printable(&name), operator::recorded(entry));
    });
    Ok(())
}

fn list(notices: &Notices, out: Output) {
    let holds = Vec::from_iter(notices.holds());
    out.result(&json!({ "holds": holds, "retention_seconds": notices.retention() }), || {
        for Hold { name, from, to, reason, .. } in &holds {
            let to = to.map_or("on".into(), |to| format!("to {}", time(to)));
            say!("{}  from {} {to}  {}", printable(name), time(*from), printable(reason));
        }
        if holds.is_empty() {
            say!("No hold is in force.");
        }
        match notices.retention() {
            Some(seconds) => {
                say!("The announced retention period is {}.", duration::words(seconds))
            }
            None => say!("No retention period is announced."),
        }
    });
}
