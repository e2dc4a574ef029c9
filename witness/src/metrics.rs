//! The Prometheus page, made afresh from the logs' reports.

use std::sync::atomic::Ordering;

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use crate::shared::Shared;
use crate::watched::Status;

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;

pub async fn page(shared: &Shared) -> Result<String, std::fmt::Error> {
    let mut registry = Registry::with_prefix("tallylog_witness");
    let mut gauges = |name: &str, help: &str| {
        let family = Family::<Labels, Gauge>::default();
        registry.register(name, help, family.clone());
        move |labels: Labels, value: u64| {
            family.get_or_create(&labels).set(value.try_into().unwrap_or(i64::MAX));
        }
    };
    let status = gauges("log_status", "1 for the status that the log is in");
    let size = gauges("log_size", "The size of the last cosigned checkpoint");
    let pending = gauges("pending_heads", "Signed heads that wait for a proof");
    let peer_up = gauges("peer_up", "1 if the last exchange with the peer worked");
    let cosignatures = Family::<Labels, Counter>::default();
    for report in shared.reports().await {
        let origin = label("origin", &report.origin);
        for each in Status::ALL {
            let labels = vec![origin.clone(), label("status", each.name())];
            status(labels, (each == report.status).into());
        }
        size(vec![origin.clone()], report.size);
        pending(vec![origin.clone()], report.pending as u64);
        cosignatures.get_or_create(&vec![origin]).inc_by(report.cosignatures);
    }
    for (peer, is_up) in shared.config.peers.iter().zip(&shared.peers_up) {
        peer_up(vec![label("peer", &peer.to_string())], is_up.load(Ordering::Relaxed).into());
    }
    let failures = ConstCounter::new(shared.webhook_failures.load(Ordering::Relaxed));
    let waiting = ConstGauge::new(shared.waiting() as u64);
    registry.register("cosignatures", "Cosignatures made since the start", cosignatures);
    registry.register("webhook_failures", "Failed tries to deliver an alert", failures);
    registry.register("logs_waiting", "Logs whose keys have not appeared", waiting);
    let mut page = String::new();
    encode(&mut page, &registry)?;
    Ok(page)
}

/// The encoder does not escape values. An origin holds no line feed.
fn label(name: &'static str, value: &str) -> (&'static str, String) {
    (name, value.replace('\\', "\\\\").replace('"', "\\\""))
}
