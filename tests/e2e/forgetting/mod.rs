//! The operator's side of forgetting: erasure, expiry and holds.

mod audits;
mod erase;
mod expire;
mod servers;

use serde_json::Value;
use tallylog_scrapi::{Statement, cbor};

use crate::support::{Log, TRIAL, attempt, wait_for};

/// Text that was never meant for the log.
const SECRET: &str = "Jane Roe asked about her diagnosis";

/// A new ATTEMPT, and a DENY that has the secret where the dashboard keeps text.
fn leaking_pair(log: &Log) -> [Statement; 2] {
    let attempt = attempt(TRIAL);
    let deny = attempt.deny().claim("risk-category", SECRET).build().unwrap();
    [attempt, deny].map(|event| event.sign(&log.trial_key()).unwrap())
}

/// The entries whose statements answer 410.
fn gone(log: &Log) -> Vec<u64> {
    let is_gone = |index: &u64| match log.get(&format!("/entries/{index}/statement")) {
        reply if reply.status == 410 => true,
        reply => reply.is(200).body.is_empty(),
    };
    (0..log.size()).filter(is_gone).collect()
}

fn page(log: &Log, path: &str) -> Vec<Vec<u8>> {
    cbor::parse_byte_strings(&log.get(path).is(200).body, "a page").unwrap()
}

fn figures(log: &Log) -> Value {
    wait_for("the dashboard to count", || {
        let figures = log.get("/dashboard/figures?grace=0").is(200).json();
        (figures["counted"] == figures["size"]).then_some(figures)
    })
}
