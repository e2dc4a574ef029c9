//! What the agent did, as a pure function of the events (section 4).

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use tallylog_scrapi::text::quoted;

use super::ledger::Ledger;
use crate::json::{self, Object};

#[derive(Default)]
pub struct Summary<'a> {
    agents: BTreeSet<&'a str>,
    by_tool: BTreeMap<&'a str, u64>,
    files: BTreeSet<&'a str>,
    seq_ids: BTreeSet<i64>,
    /// Events whose nested `event` keeps top-level members out of the summary.
    pub hiding: usize,
}

impl<'a> Summary<'a> {
    pub fn derive(ledger: &Ledger<'a>) -> Self {
        let mut summary = Self::default();
        for event in &ledger.events {
            let top: &'a Object = event.members;
            let view = top.get("event").and_then(Value::as_object).unwrap_or(top);
            let hidden =
                |name: &&str| top.get(*name).is_some_and(|own| view.get(*name) != Some(own));
            summary.hiding += usize::from(["source_agent", "tool_name", "args"].iter().any(hidden));
            summary.agents.extend(json::text(view, "source_agent"));
            if let Some(tool) = json::text(view, "tool_name") {
                *summary.by_tool.entry(tool).or_default() += 1;
            }
            let path = |name| view.get("args")?.get(name)?.as_str();
            summary.files.extend(["file_path", "path"].into_iter().filter_map(path));
            summary.seq_ids.extend(event.seq_id);
        }
        summary
    }

    pub fn to_json(&self) -> Value {
        serde_json::json!({
            "agents": self.agents,
            "by_tool": self.by_tool,
            "files": self.files,
            "seq_first": self.seq_ids.first().unwrap_or(&0),
            "seq_last": self.seq_ids.last().unwrap_or(&0),
        })
    }

    /// Without floats, equal values are those with equal canonical bytes.
    pub fn check(&self, claimed: Option<&Value>) -> Result<String, String> {
        let derived = self.to_json();
        if claimed == Some(&derived) {
            return Ok(self.describe());
        }
        let differs =
            |(name, value): &(&String, &Value)| claimed.and_then(|c| c.get(name)) != Some(value);
        Err(match derived.as_object().into_iter().flatten().find(differs) {
            Some((name, value)) => format!(
                "summary.{name} is {}, but the events give {}",
                json::shown(claimed.and_then(|claimed| claimed.get(name))),
                json::shown(Some(value))
            ),
            None => "the summary has members that the events do not give".into(),
        })
    }

    pub fn describe(&self) -> String {
        let tools = self.by_tool.iter().map(|(tool, count)| format!("{} ×{count}", quoted(tool)));
        format!(
            "agents {}; tools {}; files {}",
            listed(self.agents.iter().copied().map(quoted)),
            listed(tools),
            listed(self.files.iter().copied().map(quoted))
        )
    }
}

fn listed(items: impl ExactSizeIterator<Item = String>) -> String {
    const SHOWN: usize = 20;
    let count = items.len();
    let list = items.take(SHOWN).collect::<Vec<_>>().join(", ");
    match count {
        0 => "none".into(),
        1..=SHOWN => list,
        _ => format!("{list} and {} more", count - SHOWN),
    }
}
