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
    pub issuer_trees_size: Gauge,
    pub head_time: Gauge,
    pub clock_offset: Gauge,
    pub queued_bytes: Gauge,
    pub halted: Gauge,
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Mutex::new(Registry::with_prefix("tallylog"));
        let counter = |name, help| add(&registry, name, help, Counter::default());
        let gauge = |name, help| add(&registry, name, help, Gauge::default());
        let family = |name, help| add(&registry, name, help, Family::default());
        let histogram = |name, help, start, count| {
            add(&registry, name, help, Histogram::new(exponential_buckets(start, 4.0, count)))
        };
        Self {
            registered: counter("registered", "Entries that this server added"),
            duplicates: counter("duplicates", "Statements that were in the log already"),
            refused: counter("refused", "Statements and payloads that were not taken"),
            responses: family("http_responses", "Answers of the routes, by status"),
            batch_entries: histogram("batch_entries", "Entries under each new head", 1.0, 7),
            commit_seconds: histogram("commit_seconds", "Time to store and sync a batch", 1e-4, 9),
            size: gauge("tree_size", "Entries in the log"),
            issuer_trees_size: gauge("issuer_trees_size", "Entries that the issuers' trees cover"),
            head_time: gauge("head_time_seconds", "Unix time of the newest head"),
            clock_offset: gauge("clock_offset_seconds", "The log's time minus the system's"),
            queued_bytes: gauge("queued_bytes", "Memory that requests in flight take"),
            halted: gauge("halted", "1 if the log has stopped signing"),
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
