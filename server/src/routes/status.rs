//! Health and metrics.

use axum::extract::State;
use serde_json::json;
use tallylog_scrapi::media_type::JSON;

use crate::http::{Answer, With, ok};
use crate::transport::Settings;

pub(super) async fn health(State((log, _)): With<Settings>) -> Answer {
    let view = log.healthy().await?;
    let mut health = json!({ "status": "ok", "size": view.size() });
    // Not a 503: the log still registers, and the reset has to reach it.
    if let Some(warning) = log.clock_warning() {
        health["clock"] = warning.into();
    }
    // Nor for these: it registers whatever has become of its old entries. Paths go only to its log.
    let condition = log.blocking(|log| Ok(log.store.condition())).await?;
    if let segments @ 1.. = condition.damage.len() {
        let advice = "run `tallylog check` and `tallylog repair`";
        health["damage"] =
            format!("{segments} segment(s) of the store are damaged; {advice}").into();
    }
    if let Some(archive) = condition.archive {
        let status = if archive.trouble.is_some() { "slow or away" } else { "ok" };
        health["archive"] =
            json!({ "status": status, "waiting": archive.waiting, "undeleted": archive.undeleted });
    }
    Ok(ok(JSON, format!("{health}\n")))
}

pub(super) async fn metrics(State((log, _)): With<Settings>) -> Answer {
    let view = log.view();
    let gauge = |value: u64| i64::try_from(value).unwrap_or(i64::MAX);
    log.metrics.size.set(gauge(view.size()));
    log.metrics.head_time.set(gauge(view.head.claims().time));
    log.metrics.queued_bytes.set(gauge(log.queue.bytes_in_use() as u64));
    log.metrics.clock_offset.set(log.clock_offset());
    log.metrics.halted.set(log.is_stopped().into());
    Ok(ok("application/openmetrics-text; version=1.0.0; charset=utf-8", log.metrics.encode()))
}
