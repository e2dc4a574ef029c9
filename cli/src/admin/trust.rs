//! `tallylog trust`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;
use tallylog_client::{Client, Error};
use tallylog_scrapi::Trust;
use tallylog_scrapi::text::printable;

use super::key::show_log_keys;
use crate::connect::{AccessArgs, DEFAULT_URL};
use crate::files;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Download a log's trust file, or bring one up to date
    ///
    /// A first download is the server's own word. A trust file that is already there only follows
    /// key changes that its operator key signed.
    Fetch {
        /// The log's address
        #[arg(long, env = "TALLYLOG_URL", default_value = DEFAULT_URL, hide_env_values = true)]
        url: String,
        /// Where to write it [default: standard output]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
        /// Forget the keys that FILE pins now
        #[arg(long, requires = "out")]
        force: bool,
        #[command(flatten)]
        access: AccessArgs,
    },
}

pub async fn run(command: Command, out: Output) -> Result<()> {
    let Command::Fetch { url, out: path, force, access } = command;
    let path = path.filter(|path| path != Path::new("-"));
    let endpoint = access.endpoint(&url)?;
    let pinned = path.as_deref().filter(|_| !force).map(pinned).transpose()?.flatten();
    let is_first = pinned.is_none();
    let trust = match pinned {
        Some(pinned) => pinned,
        None => endpoint.fetch_trust().await?,
    };
    let client = Client::new(endpoint, trust);
    match client.head().await {
        Err(error @ Error::Unverified(_)) if !is_first => Err(error).context(
            "the log does not answer to the keys that the file pins, so the file is left as it is; \
             --force replaces them",
        ),
        head => Ok(head?),
    }?;

    let trust = client.trust();
    let text = trust.to_json();
    path.as_ref().map(|path| files::write(path, text.as_bytes())).transpose()?;
    out.result(&serde_json::from_str::<Value>(&text)?, || match &path {
        None => say!("{}", text.trim_end()),
        Some(path) => {
            say!("{} pins log {}:", path.display(), printable(trust.origin().unwrap_or_default()));
            trust.log_keys().map(show_log_keys);
        }
    });
    if is_first {
        note!("These keys are the server's own word. Compare them with a copy from elsewhere.");
    }
    Ok(())
}

/// The trust in the file that is to be written. Anything else there is not written over.
fn pinned(path: &Path) -> Result<Option<Trust>> {
    if !path.metadata().is_ok_and(|found| found.is_file() && found.len() > 0) {
        return Ok(None);
    }
    files::parse(path, Trust::parse)
        .map(Some)
        .context("the file is left as it is; --force replaces it")
}
