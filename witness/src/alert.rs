//! Saying when a log's status changes. The log line and the webhook run apart, so that a dead
//! webhook holds nothing up.

use std::sync::atomic::Ordering;
use std::time::Duration;

use serde_json::json;
use tallylog_client::{Endpoint, Error};
use tallylog_scrapi::media_type::JSON;

use crate::shared::Shared;
use crate::watched::{Report, Status, Watched};

/// The longest that a change goes unnoticed.
pub const TICK: Duration = Duration::from_secs(1);
const MAX_ANSWER: usize = 64 << 10;

pub async fn write(shared: &Shared, log: &Watched) {
    let mut said = Status::Ok;
    loop {
        let Report { origin, status, detail, .. } = next_change(shared, log, said).await;
        let alert = status.name();
        match status {
            Status::Ok => tracing::info!(alert, ?origin, "the alert is over"),
            Status::Unreached | Status::Stalled | Status::Unproven => {
                tracing::warn!(alert, ?origin, "{detail}")
            }
            Status::Forked => {
                let [_, proof] = shared.folder.files_of(&origin);
                tracing::error!(alert, ?origin, ?proof, "{detail}; cosigning has stopped");
            }
        }
        said = status;
    }
}

/// Tries again each round until the webhook has taken the current status.
pub async fn post(shared: &Shared, log: &Watched) {
    let Some(webhook) = &shared.config.webhook else { return };
    let (mut said, mut is_failing) = (Status::Ok, false);
    loop {
        let report = next_change(shared, log, said).await;
        let Err(error) = deliver(shared, webhook, log, &report).await else {
            (said, is_failing) = (report.status, false);
            continue;
        };
        shared.webhook_failures.fetch_add(1, Ordering::Relaxed);
        if !std::mem::replace(&mut is_failing, true) {
            // The path of a webhook's URL is often its secret.
            match error {
                Error::Unreachable { cause, .. } => tracing::warn!("the webhook failed: {cause}"),
                error => tracing::warn!("the webhook failed: {error}"),
            }
        }
        shared.pause().await;
    }
}

async fn next_change(shared: &Shared, log: &Watched, known: Status) -> Report {
    loop {
        let report = log.report().await;
        // Every start passes through `Unreached`, which is not yet worth an alert.
        if ![known, Status::Unreached].contains(&report.status) {
            return report;
        }
        tokio::time::sleep(shared.config.interval.min(TICK)).await;
    }
}

async fn deliver(
    shared: &Shared,
    webhook: &Endpoint,
    log: &Watched,
    report: &Report,
) -> Result<(), Error> {
    let alert = json!({
        "witness": shared.folder.key.name(),
        "origin": report.origin,
        "status": report.status,
        "detail": report.detail,
        "proof": log.with(|history| history.fork().cloned()).await,
    });
    let response = webhook.post("", JSON, alert.to_string().into_bytes(), MAX_ANSWER).await?;
    response.into_success().map(|_| ())
}
