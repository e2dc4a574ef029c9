//! Reading the policy of a running log, and changing it with the operator key.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tallylog_client::Client;
use tallylog_scrapi::{Policy, PolicyChange, Role};
use tallylog_server::Keyring;

use crate::connect::LogArgs;

/// How long a change may go on losing the race against other changes.
const PATIENCE: Duration = Duration::from_secs(60);

pub async fn policy(log: &LogArgs) -> Result<Policy> {
    read(&log.client()?).await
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
        let mut policy = read(&client).await?;
        let operator = keyring(log)
            .signer(Role::Operator, policy.log_keys().active(Role::Operator))
            .context("a policy change needs the log's operator key; give its folder with --data")?;
        let change = edit(&policy)?;
        if change == PolicyChange::default() {
            return Ok(None);
        }
        let statement = change.sign_next(&policy, &*operator)?;
        // What the log would refuse is found here, as the user's mistake that it is.
        policy.apply(policy.newest().0 + 1, &statement)?;
        match client.register(&statement).await {
            Ok(entry) => return Ok(Some(entry.inclusion.index)),
            Err(error) if error.status() == Some(409) && started.elapsed() < PATIENCE => {}
            Err(error) => return Err(error.into()),
        }
    }
}

/// How a result's sentence ends.
pub fn recorded(entry: Option<u64>) -> String {
    entry.map_or("the policy already said so".into(), |index| format!("policy entry {index}"))
}

async fn read(client: &Client) -> Result<Policy> {
    Ok(client.policy(&client.head().await?).await?.0)
}
