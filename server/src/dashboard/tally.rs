//! Each issuer's figures and findings, within fixed limits.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tallylog_evidence::audit::FindingKind;

use super::figures::Figures;

/// Further issuers count only towards the total.
const MAX_ISSUERS: usize = 1000;
const MAX_UNPAIRED: usize = 20_000;
const MAX_SETTLED: usize = 1000;
const SHOWN_FINDINGS: usize = 50;
const UNPAIRED: [FindingKind; 2] = [FindingKind::MissingOutcome, FindingKind::OrphanOutcome];

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    all: Figures,
    issuers: BTreeMap<String, Figures>,
    /// Events that wait for their other half, by entry. Once it is full, newer ones are only counted.
    unpaired: BTreeMap<u64, Finding>,
    last_unlisted: Option<u64>,
    /// The newest of the findings that no later entry can undo.
    settled: VecDeque<Finding>,
    /// The newest unread entries. They are no findings, and must not crowd any out.
    unread: VecDeque<Finding>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    pub kind: FindingKind,
    pub issuer: String,
    pub event_id: Option<String>,
    pub entries: Vec<u64>,
}

impl Tally {
    /// Changes an issuer's figures, and the total with them.
    pub fn update(&mut self, issuer: &str, change: impl Fn(&mut Figures)) {
        change(&mut self.all);
        if let Some(figures) = self.issuers.get_mut(issuer) {
            change(figures);
        } else if self.issuers.len() < MAX_ISSUERS {
            change(self.issuers.entry(issuer.to_owned()).or_default());
        }
    }

    /// Records a finding, an unread entry, or an unpaired event that will become one.
    pub fn raise(&mut self, finding: Finding) {
        self.update(&finding.issuer, |figures| {
            *figures.faults.entry(finding.kind).or_default() += 1;
        });
        match finding.entries[..] {
            [entry] if UNPAIRED.contains(&finding.kind) => {
                if self.unpaired.len() < MAX_UNPAIRED {
                    self.unpaired.insert(entry, finding);
                } else {
                    self.last_unlisted = Some(entry);
                }
            }
            _ => {
                let is_unread = finding.kind == FindingKind::UnreadEntry;
                let list = if is_unread { &mut self.unread } else { &mut self.settled };
                list.push_front(finding);
                list.truncate(MAX_SETTLED);
            }
        }
    }

    /// The unpaired event at `entry` has met its other half.
    pub fn resolve(&mut self, issuer: &str, kind: FindingKind, entry: u64) {
        self.unpaired.remove(&entry);
        self.update(issuer, |figures| {
            figures.faults.entry(kind).and_modify(|count| *count = count.saturating_sub(1));
        });
    }

    pub fn issuers(&self) -> impl Iterator<Item = &str> {
        self.issuers.keys().map(String::as_str)
    }

    /// A line for each issuer, and the details of the `chosen` one or of all. The grace period is
    /// over for the entries below `overdue`.
    pub fn report(&self, chosen: Option<&str>, overdue: u64) -> Value {
        // Unlisted events have no known index, so they are findings only once all of them are old.
        let all_are_listed_or_old = self.last_unlisted.is_none_or(|entry| entry < overdue);
        let (young, old) = (self.unpaired.range(overdue..), self.unpaired.range(..overdue));
        let mut listed = BTreeMap::<_, u64>::new();
        for (_, finding) in if all_are_listed_or_old { young } else { old.clone() } {
            for scope in [None, Some(finding.issuer.as_str())] {
                *listed.entry((scope, finding.kind)).or_default() += 1;
            }
        }
        let line = |issuer: Option<&str>, figures: &Figures| {
            let (mut findings, mut pending) = (figures.faults.clone(), 0);
            for (kind, count) in findings.iter_mut().filter(|(kind, _)| UNPAIRED.contains(kind)) {
                let listed = listed.get(&(issuer, *kind)).copied().unwrap_or(0).min(*count);
                let waiting = if all_are_listed_or_old { listed } else { *count - listed };
                pending += waiting;
                *count -= waiting;
            }
            let unread = findings.remove(&FindingKind::UnreadEntry).unwrap_or(0);
            findings.retain(|_, count| *count > 0);
            json!({
                "issuer": issuer,
                "counts": figures.counts,
                "refusal_rate": figures.refusal_rate(),
                "pending": pending,
                "unread": unread,
                "erased": figures.erased,
                "findings": findings,
            })
        };

        let none = Figures::default();
        let figures = chosen.map_or(&self.all, |name| self.issuers.get(name).unwrap_or(&none));
        let newest = |mut all: Vec<&Finding>| {
            all.retain(|finding| chosen.is_none_or(|name| finding.issuer == name));
            all.sort_by_key(|finding| std::cmp::Reverse(finding.entries.last()));
            json!(all[..all.len().min(SHOWN_FINDINGS)])
        };
        let issuers = self.issuers.iter().map(|(name, figures)| line(Some(name), figures));
        json!({
            "issuers": issuers.collect::<Value>(),
            "chosen": line(chosen, figures),
            "chosen_is_uncounted": self.issuers.len() == MAX_ISSUERS
                && chosen.is_some_and(|name| !self.issuers.contains_key(name)),
            "risk_categories": figures.risk_categories,
            "timelines": figures.timelines.all(),
            "newest_findings": newest(old.map(|(_, finding)| finding).chain(&self.settled).collect()),
            "newest_unread": newest(self.unread.iter().collect()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unanswered(count: u64) -> Tally {
        let mut tally = Tally::default();
        for entry in 0..count {
            let (kind, issuer) = (FindingKind::MissingOutcome, format!("issuer {}", entry % 1500));
            tally.raise(Finding { kind, issuer, event_id: None, entries: vec![entry] });
        }
        tally
    }

    #[test]
    fn past_its_limits_it_counts_everything_and_accuses_no_one_early() {
        let tally = unanswered(25_000);
        assert_eq!((tally.issuers.len(), tally.unpaired.len()), (MAX_ISSUERS, MAX_UNPAIRED));
        let is_uncounted = |name| tally.report(Some(name), 0)["chosen_is_uncounted"].clone();
        assert_eq!(["issuer 999", "issuer 1000"].map(is_uncounted), [false, true]);
        for (overdue, findings) in [(10, 10), (22_000, 20_000), (25_000, 25_000)] {
            let chosen = &tally.report(None, overdue)["chosen"];
            assert_eq!(chosen["findings"]["missing_outcome"], findings);
            assert_eq!(chosen["pending"], 25_000 - findings);
        }
    }
}
