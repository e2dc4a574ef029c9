//! `tallylog auditor`.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tallylog_client::file::sync_name;
use tallylog_scrapi::text::{printable, quoted};
use tallylog_scrapi::{Hash, Policy, PolicyChange, ScopedAuditor, token};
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
        /// Let it read only this issuer's entries and keys; may be repeated. It implies --scoped
        #[arg(long, value_name = "URI")]
        issuer: Vec<String>,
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
        Command::Token { name, issuer, log } if issuer.is_empty() => {
            new_token(&name, &log, out).await
        }
        Command::Token { name, issuer, log } => new_scoped_token(&name, issuer, &log, out).await,
        Command::List(log) => {
            let policy = operator::policy(&log).await?;
            let names: Vec<_> = policy.auditors().collect();
            let scoped = policy.scoped_auditors().map(|(name, one)| (name, &one.issuers));
            let scoped: BTreeMap<_, _> = scoped.collect();
            out.result(&json!({ "auditors": names, "scoped_auditors": scoped }), || {
                names.iter().for_each(|name| say!("{}", printable(name)));
                for (name, issuers) in &scoped {
                    say!("{} (only {})", printable(name), printable(&issuers.join(", ")));
                }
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

async fn new_scoped_token(
    name: &str,
    issuers: Vec<String>,
    log: &LogArgs,
    out: Output,
) -> Result<()> {
    let token = token::generate_scoped(&issuers)?;
    let entry = operator::change(log, |policy| {
        spare_the_operator(name, policy, log)?;
        if let Some(unknown) = issuers.iter().find(|issuer| policy.issuer(issuer).is_none()) {
            note!("warning: the policy has no issuer {} now", quoted(unknown));
        }
        let (mut change, mut auditor) = (PolicyChange::default(), ScopedAuditor::default());
        (auditor.token, auditor.issuers) = (token::hash(&token), issuers.clone());
        change.scoped_auditors.insert(name.to_owned(), auditor);
        Ok(change)
    });
    let made =
        json!({ "auditor": name, "token": token, "issuers": issuers, "entry": entry.await? });
    out.result(&made, || say!("{token}"));
    Ok(())
}

fn spare_the_operator(name: &str, policy: &Policy, log: &LogArgs) -> Result<()> {
    let shown = quoted(name);
    ensure!(
        !is_own(name, policy, log) && policy.auditors().any(|other| other != name),
        "without auditor {shown}, the operator could not read or change a private log's policy; \
             to end its token, replace it with `tallylog auditor token`"
    );
    Ok(())
}

async fn remove(name: &str, log: &LogArgs, out: Output) -> Result<()> {
    let entry = operator::change(log, |policy| {
        let shown = quoted(name);
        ensure!(
            policy
                .auditors()
                .chain(policy.scoped_auditors().map(|one| one.0))
                .any(|own| own == name),
            "the policy has no auditor {shown}; `tallylog auditor list` shows them"
        );
        spare_the_operator(name, policy, log)?;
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
