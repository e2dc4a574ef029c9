//! What `erase`, `expire` and `hold` share.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use tallylog_client::Client;
use tallylog_scrapi::text::printable;
use tallylog_scrapi::{Notice, PolicyChange};

/// How long the server may go on failing, or stay away, before the command gives up on it.
const PATIENCE: Duration = Duration::from_secs(20);

/// The copies that no notice reaches.
pub const OUT_OF_REACH: [&str; 5] = [
    "backups and disk snapshots that were made before",
    "packs, records and saved statements that were handed out, and the issuer's own outbox",
    "what auditors and monitors have read",
    "PostgreSQL's write-ahead log, its archives and dumps, and its old rows until they are overwritten",
    "objects that the archive's bucket has locked, or has replicated elsewhere",
];

#[derive(clap::Args)]
pub struct Consent {
    /// Show what would go, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Do not ask. Without a terminal it never asks
    #[arg(long, short)]
    yes: bool,
}

/// The answer of the route `/forgetting`.
#[derive(Deserialize)]
pub struct Progress {
    size: u64,
    pending: Vec<u64>,
    failure: Option<String>,
    pub kept: u64,
    #[serde(default)]
    undeleted: u64,
}

impl Consent {
    /// Fails unless the user agrees, or there is no terminal to ask on.
    pub fn ask(&self, question: &str) -> Result<()> {
        if self.yes || !std::io::stdin().is_terminal() {
            return Ok(());
        }
        note!("{question} It cannot be undone. Type yes to go on:");
        let mut answer = String::new();
        std::io::stdin().read_line(&mut answer)?;
        ensure!(matches!(&*answer.trim().to_lowercase(), "yes" | "y"), "nothing was changed");
        Ok(())
    }
}

pub fn change(notice: Notice) -> PolicyChange {
    let mut change = PolicyChange::default();
    change.notice = Some(notice);
    change
}

pub async fn progress(client: &Client) -> Result<Progress> {
    match client.endpoint().get("forgetting", 1 << 20).await {
        Err(error) if error.status() == Some(404) => {
            bail!("the server is of a release that cannot forget; upgrade it first")
        }
        answer => serde_json::from_slice(&answer?).context("the server's progress is unreadable"),
    }
}

/// Waits until the server has carried out the notices at these entries.
pub async fn carried_out(client: &Client, notices: &[u64]) -> Result<Progress> {
    let (started, mut was_well, mut has_said) = (Instant::now(), Instant::now(), false);
    loop {
        let is_done = |found: &Progress| {
            notices.iter().all(|notice| *notice < found.size && !found.pending.contains(notice))
        };
        let failure = match progress(client).await {
            Ok(found) if is_done(&found) => {
                if found.undeleted > 0 {
                    note!(
                        "warning: the archive still has {} replaced object(s), with what was in \
                         them: a lock or a policy forbids deleting them. The server tries again \
                         every hour.",
                        found.undeleted
                    );
                }
                return Ok(found);
            }
            Ok(found) => found.failure,
            Err(error) => Some(error.to_string()),
        };
        match failure {
            None => was_well = Instant::now(),
            Some(failure) if was_well.elapsed() > PATIENCE => bail!(
                "the notice is on the log, but the statements may still be in the store: {}. The \
                 server goes on trying, also after a restart; its log says more",
                printable(&failure)
            ),
            Some(_) => {}
        }
        if started.elapsed().as_secs() >= 3 && !std::mem::replace(&mut has_said, true) {
            note!(
                "The notice is on the log. Waiting for the server, which goes on if you stop this."
            );
        }
        tokio::time::sleep((started.elapsed() / 4).clamp(PATIENCE / 1000, PATIENCE / 20)).await;
    }
}

pub fn say_out_of_reach() {
    say!("This does not reach:");
    OUT_OF_REACH.iter().for_each(|copies| say!("  - {copies}"));
}

/// A time on the command line, in Unix seconds. A fraction is dropped.
pub fn seconds(text: &str) -> Result<u64, String> {
    let time = tallylog_evidence::import::time_or_date(text);
    let time = time.map_err(|error| format!("it {}", error.problem))?;
    u64::try_from(time.earliest_micros() / 1_000_000).map_err(|_| "it is before 1970".into())
}
