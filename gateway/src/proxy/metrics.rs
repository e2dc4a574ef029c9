//! What `/.tallylog/metrics` reports. No label comes from a request.

use std::sync::{Mutex, PoisonError};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};
use tallylog_recorder::Status;

type Counters<const N: usize> = Family<[(&'static str, &'static str); N], Counter>;
type ByLog = Family<[(&'static str, String); 1], Gauge>;

pub struct Metrics {
    registry: Mutex<Registry>,
    pub outcomes: Counters<2>,
    pub passed: Counters<1>,
    pub turned_away: Counters<1>,
    pub attempt_seconds: Histogram,
    open_attempts: Gauge,
    outbox_failing: Gauge,
    pending: ByLog,
    refused: ByLog,
    log_failing: ByLog,
}

impl Metrics {
    pub fn new(unrecorded_paths: usize) -> Self {
        let mut registry = Registry::with_prefix("tallylog_gateway");
        let to = &mut registry;
        add::<Gauge>(to, "unrecorded_paths", "Paths that the operator lists as unrecorded")
            .set(unrecorded_paths as i64);
        let attempt_seconds = Histogram::new(exponential_buckets(1e-4, 4.0, 9));
        to.register("attempt_seconds", "Time to sign and sync an ATTEMPT", attempt_seconds.clone());
        Self {
            outcomes: add(to, "outcomes", "Model calls that have ended, by API and outcome"),
            passed: add(to, "passed", "Requests that passed with no record, by reason"),
            turned_away: add(to, "turned_away", "Requests that did not go upstream, by reason"),
            attempt_seconds,
            open_attempts: add(to, "open_attempts", "Model calls in progress"),
            outbox_failing: add(to, "outbox_failing", "1 if the outbox cannot be written"),
            pending: add(to, "pending_events", "Events that wait in the outbox"),
            refused: add(to, "refused_events", "Events that the log would not take"),
            log_failing: add(to, "log_failing", "1 if the last delivery failed"),
            registry: registry.into(),
        }
    }

    pub fn encode(&self, status: &Status) -> String {
        self.open_attempts.set(status.open as i64);
        self.outbox_failing.set(status.failure.is_some().into());
        for log in &status.logs {
            let label = [("log", log.url.clone())];
            self.pending.get_or_create(&label).set(log.pending as i64);
            self.refused.get_or_create(&label).set(log.refused as i64);
            self.log_failing.get_or_create(&label).set(log.error.is_some().into());
        }
        let registry = self.registry.lock().unwrap_or_else(PoisonError::into_inner);
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &registry)
            .expect("writing to a string cannot fail");
        text
    }
}

fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}
