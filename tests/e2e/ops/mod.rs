//! Keys, access, limits and operation.

mod access;
mod client_bounds;
mod clock;
mod hsm;
mod issuers;
mod keys;
mod limits;
mod overload;
mod passwords;
mod peer;
mod scopes;
mod serving;
mod tls;
mod wire;
mod x509;

use tallylog_scrapi::Statement;

use crate::support::{Log, Reply, TRIAL, attempt};

const COSE: &str = "application/cose";

/// A new statement of the trial issuer.
fn statement(log: &Log) -> Statement {
    attempt(TRIAL).sign(&log.trial_key()).unwrap()
}

/// A statement of the trial issuer with `size` bytes of payload. Each `number` gives another.
fn bulky(key: &tallylog_scrapi::SigningKey, number: usize, size: usize) -> Statement {
    Statement::sign(key, TRIAL, &number.to_string(), "text/plain", &vec![b'x'; size]).unwrap()
}

/// Registers a new statement, and keeps it with its receipt in the file `name`.
fn keep(log: &Log, name: &str) {
    log.write(name, log.register(&statement(log)).statement.to_bytes());
}

/// Posts a new bare event.
fn post_bare(log: &Log, issuer: &str, token: &str) -> Reply {
    let event = attempt(issuer).to_json().to_string();
    Reply::to(log.posting("/entries", "application/json", event).bearer_auth(token))
}

/// The entries that an audit finds unauthorized. The whole log must match its head.
fn invalid_entries(log: &Log) -> Vec<u64> {
    let report = log.cli(&["audit", "--json"]).json();
    assert_ne!(report["verdict"].as_str().unwrap(), "unverifiable", "{report}");
    let findings = report["findings"].as_array().unwrap().iter();
    let invalid = findings.filter(|finding| finding["kind"] == "invalid_entry");
    invalid.map(|finding| finding["entries"][0].as_u64().unwrap()).collect()
}

/// A series in `/metrics`; 0 if it has not appeared yet.
fn metric(log: &Log, series: &str) -> f64 {
    let text = log.get("/metrics").is(200).text();
    let value = text.lines().find_map(|line| line.strip_prefix(&format!("tallylog_{series} ")));
    value.map_or(0.0, |value| value.parse().unwrap())
}
