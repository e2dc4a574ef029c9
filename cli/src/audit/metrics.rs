//! The monitor's Prometheus metrics. No label holds an issuer's text.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::http::header::CONTENT_TYPE;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use tallylog_client::audit::Report;
use tallylog_evidence::audit::FindingKind;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labelled = Family<[(&'static str, &'static str); 1], Gauge>;

#[derive(Default)]
pub struct Metrics {
    up: Gauge,
    unverifiable: Gauge,
    last_success: Gauge,
    head_size: Gauge,
    head_time: Gauge,
    pending: Gauge,
    unread: Gauge,
    late: Gauge,
    erased: Gauge,
    expired: Gauge,
    behind: Gauge,
    unwitnessed: Gauge,
    events: Labelled,
    findings: Labelled,
    failed_polls: Counter,
    webhook_failures: Counter,
}

impl Metrics {
    /// Serves them until the process ends, and returns the address.
    pub async fn serve(&self, address: SocketAddr) -> Result<SocketAddr> {
        let mut registry = Registry::with_prefix("tallylog_monitor");
        for (name, help, gauge) in [
            ("up", "Whether the last look at the log succeeded", &self.up),
            ("unverifiable", "Whether the log's answers fail to verify", &self.unverifiable),
            ("last_success_timestamp_seconds", "When a look last succeeded", &self.last_success),
            ("head_size", "Entries checked", &self.head_size),
            ("head_timestamp_seconds", "The log's signed clock", &self.head_time),
            ("pending", "Unpaired events within their grace", &self.pending),
            ("unread", "Entries that could be outcomes and cannot be read", &self.unread),
            ("late", "Attempts registered in the window and dated outside it", &self.late),
            ("erased", "Erased entries that could bear on the verdict", &self.erased),
            ("expired", "Expired entries that could bear on the verdict", &self.expired),
            ("behind", "Entries seen before that the log's last head lacked", &self.behind),
            ("unwitnessed", "Entries that await the witnesses", &self.unwitnessed),
        ] {
            registry.register(name, help, gauge.clone());
        }
        registry.register("events", "Selected events, by type", self.events.clone());
        registry.register("findings", "Open findings, by kind", self.findings.clone());
        registry.register("failed_polls", "Looks that failed", self.failed_polls.clone());
        registry.register(
            "webhook_failures",
            "Deliveries that failed",
            self.webhook_failures.clone(),
        );
        let registry = Arc::new(registry);
        let page = move || {
            let mut text = String::new();
            encode(&mut text, &registry).expect("writing to a string cannot fail");
            std::future::ready(([(CONTENT_TYPE, OPEN_METRICS)], text))
        };
        let listener = tokio::net::TcpListener::bind(address).await;
        let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
        let address = listener.local_addr()?;
        let routes = axum::Router::new().route("/metrics", axum::routing::get(page));
        tokio::spawn(axum::serve(listener, routes).into_future());
        Ok(address)
    }

    pub fn checked(&self, report: &Report) {
        let set = |gauge: &Gauge, value: u64| gauge.set(value.try_into().unwrap_or(i64::MAX));
        let (summary, counts) = (&report.summary, report.summary.counts);
        if let Some(head) = &report.head {
            set(&self.head_size, head.size);
            set(&self.head_time, head.time);
        }
        set(&self.pending, summary.pending);
        set(&self.unread, summary.unread);
        set(&self.late, summary.late);
        set(&self.erased, summary.erased);
        set(&self.expired, summary.expired);
        set(&self.behind, report.behind);
        set(&self.unwitnessed, report.unwitnessed);
        for (name, count) in [
            ("ATTEMPT", counts.attempt),
            ("DENY", counts.deny),
            ("GENERATE", counts.generate),
            ("ERROR", counts.error),
        ] {
            set(&self.events.get_or_create(&[("type", name)]), count);
        }
        for kind in FindingKind::ALL {
            let count = summary.findings.iter().filter(|finding| finding.kind == *kind).count();
            set(&self.findings.get_or_create(&[("kind", kind.name())]), count as u64);
        }
        self.last_success.set(jiff::Timestamp::now().as_second());
        self.unverifiable.set(0);
        self.up.set(1);
    }

    pub fn failed(&self, is_unverifiable: bool) {
        self.failed_polls.inc();
        self.unverifiable.set(is_unverifiable.into());
        self.up.set(0);
    }

    pub fn webhook_failed(&self) {
        self.webhook_failures.inc();
    }
}
