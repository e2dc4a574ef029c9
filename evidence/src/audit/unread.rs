//! Entries that could be outcomes, and that the audit cannot read as such.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::table::Name;
use super::window::Reach;
use super::{Finding, FindingKind};
use crate::refusal::EventId;

/// An attempt, or an entry that may speak of one.
#[derive(Debug, Clone, Copy)]
pub struct Place {
    pub entry: u64,
    pub is_judged: bool,
}

/// Matches such entries with attempts, whichever comes first.
#[derive(Debug, Default)]
pub struct Unread {
    /// The subjects of attempts that are not filed under their own id. Attempts may share one.
    subjects: HashMap<Name, Place>,
    /// Entries by the names that they hold, until a judged attempt has that name.
    waiting: HashMap<Name, Vec<Place>>,
    found: BTreeMap<u64, Finding>,
    /// Judged entries under a subject like an attempt's, which no attempt so far has.
    unmatched: BTreeSet<u64>,
    /// The first entry that a match rests on.
    first_needed: Option<u64>,
}

impl Place {
    pub fn new(entry: u64, reach: Reach) -> Self {
        Self { entry, is_judged: reach > Reach::Outside }
    }
}

impl Unread {
    /// Takes in an entry that is unread whatever it names.
    pub fn add_certain(&mut self, issuer: &Arc<str>, entry: u64) {
        self.found.entry(entry).or_insert_with(|| Finding {
            kind: FindingKind::UnreadEntry,
            issuer: Some(issuer.clone()),
            event_id: None,
            entries: vec![entry],
            detail: None,
        });
    }

    /// Call it before the entry's names are added.
    pub fn expect_match(&mut self, entry: u64) {
        self.unmatched.insert(entry);
    }

    /// Takes in one name that an entry holds. `attempt` is the attempt that has it as its id.
    pub fn add_name(
        &mut self,
        (issuer, id, name): (&Arc<str>, &EventId, Name),
        mention: Place,
        attempt: Option<Place>,
    ) {
        let mut is_found = false;
        for attempt in attempt.into_iter().chain(self.subjects.get(&name).copied()) {
            is_found |= self.meet(issuer, id, mention, attempt);
        }
        if !is_found {
            self.waiting.entry(name).or_insert_with(|| Vec::with_capacity(1)).push(mention);
        }
    }

    pub fn add_attempt(&mut self, (issuer, id, name): (&Arc<str>, &EventId, Name), attempt: Place) {
        let Some(mut mentions) = self.waiting.remove(&name) else { return };
        mentions.retain(|mention| !self.meet(issuer, id, *mention, attempt));
        if !mentions.is_empty() {
            self.waiting.insert(name, mentions);
        }
    }

    pub fn add_subject(&mut self, subject: (&Arc<str>, &EventId, Name), attempt: Place) {
        let known = self.subjects.get(&subject.2);
        if known.is_none_or(|known| attempt.is_judged && !known.is_judged) {
            self.subjects.insert(subject.2, attempt);
            self.add_attempt(subject, attempt);
        }
    }

    pub fn found(&self) -> impl Iterator<Item = &Finding> {
        self.found.values()
    }

    pub fn unmatched(&self) -> u64 {
        self.unmatched.iter().filter(|entry| !self.found.contains_key(entry)).count() as u64
    }

    pub fn first_needed(&self) -> Option<u64> {
        // Only the whole log shows that no attempt has the subject.
        if self.unmatched() > 0 { Some(0) } else { self.first_needed }
    }

    fn meet(&mut self, issuer: &Arc<str>, id: &EventId, mention: Place, attempt: Place) -> bool {
        let is_judged = mention.is_judged || attempt.is_judged;
        if is_judged {
            self.add_certain(issuer, mention.entry);
            self.found.entry(mention.entry).and_modify(|found| {
                found.event_id.get_or_insert_with(|| id.clone());
            });
            let first = mention.entry.min(attempt.entry);
            self.first_needed = Some(self.first_needed.map_or(first, |known| known.min(first)));
        }
        is_judged
    }
}
