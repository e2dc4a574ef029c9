//! The auditor's tools.

mod audits;
mod cheating;
mod conformance;
mod demands;
mod files;
mod forged;
mod forged_notices;
mod forged_trees;
mod forgetting;
mod import;
mod monitor;
mod outsiders;
mod pack_folders;
mod pack_readers;
mod packs;
mod records;
mod register;
mod scoped;
mod tenants;
mod unread;
mod windows;

use serde_json::{Value, json};

use crate::support::Ran;

/// Each finding's kind and entries.
fn findings(ran: &Ran) -> Value {
    let report = ran.json();
    report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .map(|f| json!([f["kind"], f["entries"]]))
        .collect()
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}
