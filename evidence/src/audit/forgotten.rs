//! Entries that the log has erased or expired, and whether they could matter to the question.
//!
//! A notice is the operator's word. It pairs erased events, so that an honest erasure raises no
//! alarm and a violation still shows, but by itself it never makes a verdict `complete`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tallylog_scrapi::{ErasedEvent, Expiry, Notices};

use super::as_text::Text;
use super::observation::{Content, Facts};
use super::window::{MAX_SECONDS_AHEAD, Registered, to_micros};
use super::{Finding, FindingKind, Scope, Summary};
use crate::refusal::{EventId, Kind, Timestamp};

#[derive(Debug, Default)]
pub struct Forgotten {
    pub notices: Arc<Notices>,
    /// Whether entries count as forgotten although their statements were read.
    pub counts_read: bool,
    /// The erased entries that could matter.
    erased: BTreeSet<u64>,
    expired: u64,
    /// Those of them that are registered or dated late enough to matter.
    expired_near: u64,
    /// Whether an event in the window may belong with an expired one of any age.
    reaches_back: bool,
    /// The last expiry that took an entry which was not read.
    lost: Option<Expiry>,
    false_notices: BTreeMap<u64, Finding>,
    is_unexplained: bool,
}

impl Forgotten {
    /// Takes in the next entry, and gives what to audit in its place.
    pub fn see(
        &mut self,
        entry: u64,
        registered: Option<Registered>,
        holds: Content,
        scope: &Scope,
    ) -> Content {
        let notices = self.notices.clone();
        let (is_gone, from) = (holds == Content::Gone, scope.from.map(Timestamp::earliest_micros));
        let is_near = |dated: i64| {
            let latest = registered.map_or(0, |registered| to_micros(registered.latest));
            from.is_none_or(|from| latest.max(dated) >= from)
        };
        if holds == Content::Policy {
            let own = notices.expiries().find(|(at, ..)| *at == entry).zip(registered);
            if own.is_some_and(|(one, when)| one.1.time > when.latest + MAX_SECONDS_AHEAD) {
                self.refute(entry, entry, "it is dated after its own registration");
            }
        } else if let Some((notice, erasure, erased)) = notices.erased(entry) {
            let told = erased.event.as_ref().map(|event| Facts::told(&erasure.issuer, event));
            let agrees = match (&told, &holds) {
                (Some(None), _) => false,
                (Some(Some(told)), Content::Event(facts)) => told.pairs_like(facts),
                (None, Content::Event(_)) => false,
                (Some(_), Content::GoldSeal | Content::CertnodeReceipt | Content::Other) => false,
                _ => true,
            };
            if !agrees {
                self.refute(notice, entry, "it does not describe the erased entry as it is");
            }
            let told = told.flatten();
            let dated = told.as_ref().map_or(0, |facts| facts.time.earliest_micros());
            // The notice may lie about the date, which only the log's own rule bounds.
            let admitted =
                registered.map_or(0, |when| to_micros(when.latest + MAX_SECONDS_AHEAD) - 1);
            if (is_gone || self.counts_read) && is_near(dated.max(admitted)) {
                self.erased.insert(entry);
            }
            if let Some(facts) = told.filter(|_| is_gone) {
                return Content::Event(facts);
            }
        } else if let Some((notice, expiry)) = notices.expiry_of(entry) {
            let latest = to_micros(expiry.latest) + 999_999;
            if registered.is_some_and(|when| when.earliest > expiry.registered)
                || matches!(&holds, Content::Event(facts) if facts.time.earliest_micros() > latest)
            {
                self.refute(notice, entry, "an expired entry is younger than it says");
            }
            if is_gone || self.counts_read {
                self.expired += 1;
                self.expired_near += u64::from(is_near(latest));
            }
            self.lost = is_gone.then_some(*expiry).or(self.lost);
        } else {
            self.is_unexplained |= is_gone;
        }
        holds
    }

    /// Notes that the verdict rests on the erased `entry`.
    pub fn rely_on(&mut self, entry: u64) {
        self.erased.insert(entry);
    }

    /// Notes a late attempt. If an expired one could be as old, this may be that one, sent again.
    pub fn see_late(&mut self, micros: i64) {
        self.reaches_back |= self.lost.is_some_and(|last| micros < to_micros(last.latest + 1));
    }

    /// Whether the partner of an unpaired event may have expired. The log keeps the partners of the
    /// events that it keeps.
    pub fn may_have_partner(&self, entry: u64, is_erased: bool) -> bool {
        self.lost.is_some_and(|last| is_erased || entry < last.size)
    }

    /// Whether an entry is missing that no notice accounts for.
    pub fn is_unexplained(&self) -> bool {
        self.is_unexplained
    }

    pub fn findings(&self, scope: &Scope) -> impl Iterator<Item = Finding> {
        let is_asked = |expiry: &Expiry| {
            let end = to_micros(expiry.reaches() + 1);
            scope.from.is_none_or(|from| from.earliest_micros() < end)
                || scope.contains(to_micros(expiry.time))
        };
        let early = self.notices.expiries().filter(move |(_, expiry, _)| is_asked(expiry));
        let early = early.filter_map(|(notice, expiry, breach)| {
            let detail = format!("entries before {} expired against {}", expiry.size, breach?);
            Some(Finding::of_log(FindingKind::EarlyExpiry, vec![notice], detail))
        });
        early.chain(self.false_notices.values().cloned())
    }

    /// `needs_partner` says that something judged may belong with an expired entry.
    pub fn count(&self, needs_partner: bool, summary: &mut Summary) {
        let all_matter = self.reaches_back || needs_partner && self.lost.is_some();
        summary.erased = self.erased.len() as u64;
        summary.expired = if all_matter { self.expired } else { self.expired_near };
    }

    fn refute(&mut self, notice: u64, entry: u64, why: &str) {
        let entries = BTreeSet::from([entry, notice]).into_iter().collect();
        let finding = || Finding::of_log(FindingKind::FalseNotice, entries, why.into());
        self.false_notices.entry(notice).or_insert_with(finding);
    }
}

impl Facts {
    /// `None` if no event could be as the notice says.
    fn told(issuer: &str, event: &ErasedEvent) -> Option<Self> {
        let kind =
            Kind::read(Some(&event.event_type)).filter(|one| one.name() == event.event_type)?;
        let attempt = event.attempt_id.as_deref().map(EventId::from);
        (kind.is_outcome() == attempt.is_some()).then_some(Self {
            issuer: issuer.to_owned(),
            kind,
            id: event.event_id.as_str().into(),
            attempt,
            subject: None,
            time: event.timestamp.parse().ok()?,
            label: None,
            fingerprint: Self::ERASED,
            prompt: None,
        })
    }

    fn pairs_like(&self, other: &Self) -> bool {
        (&self.issuer, &self.id, self.outline()) == (&other.issuer, &other.id, other.outline())
    }
}
