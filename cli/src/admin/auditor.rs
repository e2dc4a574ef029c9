//! `tallylog auditor`.

use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tallylog_client::file::sync_name;
use tallylog_scrapi::text::{printable, quoted};
use tallylog_scrapi::{Hash, Policy, PolicyChange, token};
use tallylog_server::write_file;

use super::operator;
use crate::connect::LogArgs;
use crate::files;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an auditor's bearer token, in place of any that it had, and print it
    Token {
        /// A name for the auditor. It goes on the log
        name: String,
        #[command(flatten)]
        log: LogArgs,
    },
    /// List the auditors
    List(LogArgs),
    /// Stop taking an auditor's token
    Remove {
        /// The auditor's name
        name: String,
        #[command(flatten)]
        log: LogArgs,
    },
}

pub async fn run(command: Command, out: Output) -> Result<()> {
    match command {
        Command::Token { name, log } => new_token(&name, &log, out).await,
        Command::List(log) => {
            let policy = operator::policy(&log).await?;
            let names: Vec<_> = policy.auditors().collect();
            out.result(&json!({ "auditors": names }), || {
                names.iter().for_each(|name| say!("{}", printable(name)));
            });
            Ok(())
        }
        Command::Remove { name, log } => remove(&name, &log, out).await,
    }
}

/// The operator reads a private log's policy with the data folder's token, and without that could
/// change nothing again. So its successor is on disk before the log hears of it.
async fn new_token(name: &str, log: &LogArgs, out: Output) -> Result<()> {
    let token = token::generate()?;
    let own = log.trust.data.dir().auditor_token();
    let next = own.with_extension("token.next");
    let mut replaces_own = false;
    let entry = operator::change(log, |policy| {
        replaces_own = is_own(name, policy, log);
        if replaces_own {
            let written = write_file(&next, format!("{token}\n").as_bytes(), true);
            written.with_context(|| format!("cannot write {}", next.display()))?;
        }
        Ok(set(name, Some(token::hash(&token))))
    });
    let entry = entry.await;
    let advice = || format!("if {} stops working, move {} over it", own.display(), next.display());
    match entry {
        Ok(_) if replaces_own => {
            fs::rename(&next, &own).and_then(|()| sync_name(&own)).with_context(advice)?;
        }
        Err(_) if replaces_own => note!("The log may have taken the change: {}.", advice()),
        _ => {}
    }
    out.result(&json!({ "auditor": name, "token": token, "entry": entry? }), || say!("{token}"));
    Ok(())
}

async fn remove(name: &str, log: &LogArgs, out: Output) -> Result<()> {
    let entry = operator::change(log, |policy| {
        let shown = quoted(name);
        ensure!(
            policy.auditors().any(|known| known == name),
            "the policy has no auditor {shown}; `tallylog auditor list` shows them"
        );
        ensure!(
            !is_own(name, policy, log) && policy.auditors().count() > 1,
            "without auditor {shown}, the operator could not read or change a private log's policy; \
             to end its token, replace it with `tallylog auditor token`"
        );
        Ok(set(name, None))
    });
    let entry = entry.await?;
    out.result(&json!({ "auditor": name, "entry": entry }), || {
        say!("Auditor {} is removed ({}).", printable(name), operator::recorded(entry));
    });
    Ok(())
}

/// Whether the token in the data folder is this auditor's.
fn is_own(name: &str, policy: &Policy, log: &LogArgs) -> bool {
    let token = files::read_text(&log.trust.data.dir().auditor_token());
    token.is_ok_and(|token| policy.auditor_of_token(&token) == Some(name))
}

fn set(name: &str, token: Option<Hash>) -> PolicyChange {
    let mut change = PolicyChange::default();
    change.auditors.insert(name.to_owned(), token);
    change
}
