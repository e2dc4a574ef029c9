//! Health and metrics.

use axum::extract::State;
use serde_json::json;
use tallylog_scrapi::media_type::JSON;

use crate::http::{Answer, With, ok};
use crate::transport::Settings;

pub(super) async fn health(State((log, _)): With<Settings>) -> Answer {
    let view = log.healthy().await?;
    Ok(ok(JSON, format!("{}\n", json!({ "status": "ok", "size": view.size() }))))
}

pub(super) async fn metrics(State((log, _)): With<Settings>) -> Answer {
    let view = log.view();
    let gauge = |value: u64| i64::try_from(value).unwrap_or(i64::MAX);
    log.metrics.size.set(gauge(view.size()));
    log.metrics.head_time.set(gauge(view.head.claims().time));
    log.metrics.queued_bytes.set(gauge(log.queue.bytes_in_use() as u64));
    log.metrics.halted.set(log.halted().is_some().into());
    Ok(ok("application/openmetrics-text; version=1.0.0; charset=utf-8", log.metrics.encode()))
}
