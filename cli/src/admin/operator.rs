//! Reading the policy of a running log, and changing it with the operator key.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tallylog_client::{Client, Error};
use tallylog_scrapi::{EntryId, Issuer, LogKeys, Policy, PolicyChange, Role, Signer, Statement};
use tallylog_server::Keyring;

use crate::connect::LogArgs;

/// How long a change may go on losing the race against other changes.
const PATIENCE: Duration = Duration::from_secs(60);

pub async fn policy(log: &LogArgs) -> Result<Policy> {
    let client = log.client()?;
    Ok(client.policy(&client.head().await?).await?.0)
}

pub fn keyring(log: &LogArgs) -> Keyring {
    Keyring::open(log.trust.data.dir().path())
}

/// Registers what `edit` makes of the newest policy, and gives the new entry's index, or `None` if
/// nothing was to change. If another change gets in first, `edit` is asked again.
pub async fn change(
    log: &LogArgs,
    mut edit: impl FnMut(&Policy) -> Result<PolicyChange>,
) -> Result<Option<u64>> {
    let (client, started) = (log.client()?, Instant::now());
    loop {
        let head = client.head().await?;
        let mut policy = client.policy(&head).await?.0;
        let operator = signer(log, policy.log_keys())?;
        let change = edit(&policy)?;
        if change == PolicyChange::default() {
            return Ok(None);
        }
        let statement = change.sign_next(&policy, &*operator)?;
        // What the log would refuse is found here, as the user's mistake that it is.
        policy.apply(head.claims().size, &statement)?;
        if let Some(entry) = register(&client, &statement, started).await? {
            return Ok(Some(entry));
        }
    }
}

/// Adds an issuer without reading the policy, if the log says that it never had one of that name.
///
/// Nothing that the log says goes into the terms. Those of a known issuer build on what it has, and
/// only the whole chain of statements proves that.
pub async fn add_new_issuer(
    log: &LogArgs,
    name: &str,
    mut terms: impl FnMut() -> Result<Option<Issuer>>,
) -> Result<Option<u64>> {
    let (client, started) = (log.client()?, Instant::now());
    let query: String = url::form_urlencoded::byte_serialize(name.as_bytes()).collect();
    loop {
        // The head comes first, so a change that adds the issuer after it makes this one stale.
        let head = client.head().await?;
        let answer = client.endpoint().get(&format!("issuers/proof?issuer={query}"), 1 << 20).await;
        let is_new =
            matches!(answer, Err(Error::Refused(problem)) if problem.title == "No such issuer");
        let trust = client.trust();
        let Some(keys) = trust.log_keys().filter(|_| is_new) else { return Ok(None) };
        let operator = signer(log, keys)?;
        let newest = client.entry(EntryId::Index(head.claims().policy_entry)).await?;
        let mut change = PolicyChange::default();
        change.issuers.insert(name.to_owned(), terms()?);
        let statement = change.sign_after(&newest.statement, &*operator)?;
        if let Some(entry) = register(&client, &statement, started).await? {
            return Ok(Some(entry));
        }
    }
}

/// How a result's sentence ends.
pub fn recorded(entry: Option<u64>) -> String {
    entry.map_or("the policy already said so".into(), |index| format!("policy entry {index}"))
}

fn signer(log: &LogArgs, keys: &LogKeys) -> Result<Arc<dyn Signer>> {
    let found = keyring(log).signer(Role::Operator, keys.active(Role::Operator));
    found.context("a policy change needs the log's operator key; give its folder with --data")
}

/// `None` if another change came first, and there is time to try again.
async fn register(client: &Client, change: &Statement, started: Instant) -> Result<Option<u64>> {
    match client.register(change).await {
        Ok(entry) => Ok(Some(entry.inclusion.index)),
        Err(error) if error.status() == Some(409) && started.elapsed() < PATIENCE => Ok(None),
        Err(error) => Err(error.into()),
    }
}
