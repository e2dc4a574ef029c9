//! What `/metrics` reports.

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

pub(crate) struct Metrics {
    registry: Mutex<Registry>,
    pub registered: Counter,
    pub duplicates: Counter,
    pub refused: Counter,
    pub responses: Family<[(&'static str, u16); 1], Counter>,
    pub batch_entries: Histogram,
    pub commit_seconds: Histogram,
    pub size: Gauge,
    pub head_time: Gauge,
    pub queued_bytes: Gauge,
    pub halted: Gauge,
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Mutex::new(Registry::with_prefix("tallylog"));
        let buckets = |start, count| Histogram::new(exponential_buckets(start, 4.0, count));
        Self {
            registered: add(
                &registry,
                "registered",
                "Entries that this server added",
                Counter::default(),
            ),
            duplicates: add(
                &registry,
                "duplicates",
                "Statements that were in the log already",
                Counter::default(),
            ),
            refused: add(
                &registry,
                "refused",
                "Statements and payloads that were not taken",
                Counter::default(),
            ),
            responses: add(
                &registry,
                "http_responses",
                "Answers of the routes, by status",
                Family::default(),
            ),
            batch_entries: add(
                &registry,
                "batch_entries",
                "Entries under each new head",
                buckets(1.0, 7),
            ),
            commit_seconds: add(
                &registry,
                "commit_seconds",
                "Time to store and sync a batch",
                buckets(0.0001, 9),
            ),
            size: add(&registry, "tree_size", "Entries in the log", Gauge::default()),
            head_time: add(
                &registry,
                "head_time_seconds",
                "Unix time of the newest head",
                Gauge::default(),
            ),
            queued_bytes: add(
                &registry,
                "queued_bytes",
                "Room that requests in flight take",
                Gauge::default(),
            ),
            halted: add(&registry, "halted", "1 if the log has stopped signing", Gauge::default()),
            registry,
        }
    }

    /// Reports `metric` as `tallylog_<name>`, and returns it.
    pub fn add<M: Metric + Clone>(&self, name: &str, help: &str, metric: M) -> M {
        add(&self.registry, name, help, metric)
    }

    pub fn encode(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry.lock())
            .expect("writing to a string cannot fail");
        text
    }
}

fn add<M: Metric + Clone>(registry: &Mutex<Registry>, name: &str, help: &str, metric: M) -> M {
    registry.lock().register(name, help, metric.clone());
    metric
}
