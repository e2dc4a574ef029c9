//! As whom a gateway records, and with which logs.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tallylog_client::{Client, Error};
use tallylog_recorder::{Config, Hasher};
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{PublicKey, SigningKey};
use tallylog_server::DataDir;

use super::settings::Settings;
use crate::connect::{AccessArgs, DEFAULT_URL, DataArgs, TrustArgs};
use crate::files;

/// How long a request waits for its receipts with `--strict`.
const STRICT_WAIT: Duration = Duration::from_secs(5);
/// How long the start waits for a log that may be away.
const FIRST_LOOK: Duration = Duration::from_secs(2);

/// `tallylog serve & tallylog gateway` starts both at once, so a new log's files may be a moment away.
pub async fn await_local_log(settings: &Settings) {
    let folder = DataArgs { data: settings.data.clone() }.dir();
    let is_missing = || {
        settings.trust.is_empty() && !folder.trust_file().exists()
            || settings.issuer.is_none() && settings.key.is_none() && !folder.trial_key().exists()
    };
    let started = Instant::now();
    while is_missing() && started.elapsed() < FIRST_LOOK {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub fn config(settings: &Settings) -> Result<Config> {
    let data = DataArgs { data: settings.data.clone() };
    let urls = if settings.url.is_empty() { &[DEFAULT_URL.to_owned()][..] } else { &settings.url };
    ensure!(
        settings.trust.len() == urls.len() || settings.trust.is_empty() && urls.len() == 1,
        "give one --trust for each --url, in the same order"
    );
    let access = AccessArgs { token: None, tls_roots: settings.tls_roots.clone() };
    let mut logs = Vec::new();
    for (position, url) in urls.iter().enumerate() {
        let trust = TrustArgs { trust: settings.trust.get(position).cloned(), data: data.clone() };
        let trust =
            trust.required().context("the gateway needs a log; `tallylog serve` starts one")?;
        logs.push(Client::new(access.endpoint(url)?, trust));
    }

    let (issuer, key) = match (settings.issuer.as_deref(), settings.key.clone()) {
        (Some(issuer), Some(key)) => (issuer, key),
        (None | Some(DataDir::TRIAL_ISSUER), None) if urls.iter().all(|url| data.is_for(url)) => {
            (DataDir::TRIAL_ISSUER, data.dir().trial_key())
        }
        _ => bail!(
            "give both --issuer and --key, as the log's operator listed them with `tallylog issuer add`"
        ),
    };
    // The outbox keeps the signed bytes, so nothing is signed twice and the faster kind will do.
    let key = files::parse(&key, SigningKey::from_pem)?.randomized();
    let outbox = settings.outbox.clone().unwrap_or_else(|| "tallylog-outbox".into());
    let mut config = Config::new(issuer, key, outbox, logs[0].clone());
    config.logs = logs;
    config.actor_keys.clone_from(&settings.actor_keys);
    config.strict = settings.strict.then_some(STRICT_WAIT);
    if let Some(path) = &settings.prompt_secret {
        config.hasher = Hasher::keyed(&files::read_text(path)?)?;
    }
    Ok(config)
}

/// Fails if a log shows that it would never take this issuer's events. One that is away, or that
/// does not show its policy, gets them when it can.
pub async fn check_logs(config: &Config) -> Result<()> {
    for log in config.logs.iter().filter(|log| log.trust().log_keys().is_some()) {
        let looking = lists_key(log, &config.issuer, config.key.public_key());
        match tokio::time::timeout(FIRST_LOOK, looking).await {
            Ok(Ok(is_listed)) => ensure!(
                is_listed,
                "{} does not list this key for the issuer {}; its operator adds it with `tallylog issuer add`",
                log.endpoint(),
                quoted(&config.issuer)
            ),
            Ok(Err(cause @ Error::Unverified(_))) => {
                bail!("the trust file is not that of {}: {cause}", log.endpoint())
            }
            Ok(Err(cause)) if matches!(cause.status(), Some(401 | 403)) => {}
            _ => {
                tracing::warn!(log = %log.endpoint(), "the log does not answer; events will wait in the outbox")
            }
        }
    }
    Ok(())
}

async fn lists_key(log: &Client, issuer: &str, key: &PublicKey) -> Result<bool, Error> {
    let log = Client::new(log.endpoint().clone().with_retries(0), (*log.trust()).clone());
    let (policy, _) = log.policy(&log.head().await?).await?;
    Ok(policy
        .issuer(issuer)
        .is_some_and(|issuer| issuer.keys.iter().any(|listed| listed.key == *key)))
}
