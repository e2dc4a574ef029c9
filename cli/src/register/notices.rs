//! What a person is told on standard error: each thing once, however many items it concerns.

use std::collections::{BTreeSet, HashMap};

use tallylog_evidence::import;
use tallylog_evidence::refusal::{Event, Kind};
use tallylog_scrapi::text::{printable, quoted};

/// Like failures past this many are summed up at the end.
const SHOWN_IN_FULL: usize = 3;
/// The most places or claims that one message lists.
const MAX_LISTED: usize = 30;

#[derive(Default)]
pub struct Notices {
    unknown_claims: BTreeSet<String>,
    unknown_types: BTreeSet<String>,
    /// By their words without digits, which differ from line to line.
    failures: HashMap<String, LikeFailures>,
}

struct LikeFailures {
    order: usize,
    words: String,
    count: usize,
    /// Of the first that were not shown in full.
    places: Vec<String>,
}

impl Notices {
    /// Says what is in these events that the draft does not define, before they are sent.
    pub fn announce<'a>(&mut self, events: impl Iterator<Item = &'a Event>) {
        let mut claims = Vec::new();
        for event in events {
            for claim in import::unknown_claims(event) {
                if self.unknown_claims.insert(claim.clone()) {
                    claims.push(quoted(&claim));
                }
            }
            if event.kind() == Kind::Unknown && self.unknown_types.insert(event.type_name().into())
            {
                note!(
                    "warning: audits count the type {}, but pair only ATTEMPT with DENY, GENERATE \
                     or ERROR; if it stands for one of those, say so with --event-type",
                    quoted(event.type_name())
                );
            }
        }
        if !claims.is_empty() {
            note!(
                "warning: these claims are not the draft's, and stay on the log for good: {}. \
                 --drop CLAIM leaves one out, and --dry-run shows their values",
                listed(&claims, claims.len())
            );
        }
    }

    pub fn unknown_claims(&self) -> &BTreeSet<String> {
        &self.unknown_claims
    }

    /// `item` names the item in full, and `place` only says where it is.
    pub fn fail(&mut self, item: &str, place: String, words: String) {
        let order = self.failures.len();
        let like = self.failures.entry(words.replace(|c: char| c.is_ascii_digit(), ""));
        let like = like.or_insert_with(|| LikeFailures {
            order,
            words: words.clone(),
            count: 0,
            places: vec![],
        });
        like.count += 1;
        if like.count <= SHOWN_IN_FULL {
            note!("{}: {}", printable(item), printable(&words));
        } else if like.places.len() < MAX_LISTED {
            like.places.push(place);
        }
    }

    pub fn sum_up_failures(&self) {
        let mut groups: Vec<_> = self.failures.values().filter(|f| !f.places.is_empty()).collect();
        groups.sort_by_key(|like| like.order);
        for LikeFailures { words, count, places, .. } in groups {
            let more = count - SHOWN_IN_FULL;
            note!("{more} more like this: {}", printable(words));
            note!("  They are at {}. --json lists each.", printable(&listed(places, more)));
        }
    }
}

/// The first of `count` things.
fn listed(things: &[String], count: usize) -> String {
    let shown = things[..things.len().min(MAX_LISTED)].join("; ");
    match count.saturating_sub(MAX_LISTED) {
        0 => shown,
        rest => format!("{shown}; and {rest} more"),
    }
}
