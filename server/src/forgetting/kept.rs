//! The events that an expiry leaves, so that no pair is cut in two. They go with a later one.
//!
//! The choice rests on the entries before the notice. It is stored before the first of them is
//! dropped, since it could not be made again from half of them.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use tallylog_evidence::Payload;
use tallylog_evidence::refusal::{Event, EventId, Kind};
use tallylog_scrapi::{Expiry, Notice, Notices, Statement};
use tallylog_store::Store;

use crate::Error;
use crate::attempts::Attempts;
use crate::follower::{STEP_BYTES, STEP_ENTRIES, rest};
use crate::log::Log;
use crate::problem::Failure;

/// The topic of the notes that hold the choice. The key is the notice's entry.
const TOPIC: &str = "expiry-kept";
/// For this long, an attempt without an outcome may still get one.
const DAY: u64 = 86_400;
const FOUND_AT_ONCE: usize = 256;

pub(super) type Kept = BTreeSet<u64>;

/// An issuer and the id of one of its attempts.
type Name = (String, EventId);

/// The events of one attempt among some entries.
#[derive(Default)]
struct Group {
    entries: Vec<u64>,
    has_outcome: bool,
    has_young_attempt: bool,
}

struct Choice {
    attempts: Arc<Attempts>,
    /// The first entry that stays, and the notice's own.
    size: u64,
    notice: u64,
    /// The first entry that was registered in the last day.
    young: u64,
    /// Erased events are partners too: each one's entry, and whether it is an outcome.
    erased: HashMap<Name, Vec<(u64, bool)>>,
}

/// What the expiry whose notice is entry `notice` leaves. It is durable when this returns.
pub(super) async fn settle(
    log: &Arc<Log>,
    attempts: &Arc<Attempts>,
    notice: u64,
    expiry: Expiry,
) -> Result<Kept, Failure> {
    if let Some(kept) = log.blocking(move |log| Ok(stored(&*log.store, notice)?)).await? {
        return Ok(kept);
    }
    let kept = choose(log, attempts, notice, expiry).await?;
    log.blocking(move |log| {
        // If another server has begun to drop entries meanwhile, its choice is there.
        if let Some(theirs) = stored(&*log.store, notice)? {
            return Ok(theirs);
        }
        let note: Vec<u8> = kept.iter().flat_map(|entry| entry.to_be_bytes()).collect();
        log.store.put_note(TOPIC, notice, &note)?;
        Ok(kept)
    })
    .await
}

/// The size of the newest expiry before entry `end` whose choice is made, and that choice. Blocks.
pub(super) fn before(store: &dyn Store, notices: &Notices, end: u64) -> Result<(u64, Kept), Error> {
    let earlier: Vec<_> = notices.expiries().collect();
    for (notice, expiry, _) in earlier.into_iter().rev().filter(|(notice, ..)| *notice < end) {
        if let Some(kept) = stored(store, notice)? {
            return Ok((expiry.size, kept));
        }
    }
    Ok((0, Kept::new()))
}

/// What `expiry` would leave if its notice were entry `notice`.
pub(super) async fn choose(
    log: &Arc<Log>,
    attempts: &Arc<Attempts>,
    notice: u64,
    expiry: Expiry,
) -> Result<Kept, Failure> {
    let attempts = attempts.clone();
    attempts.catch_up(notice).await;
    let opening = log.blocking(move |log| {
        let view = log.view();
        let old = log.stored_head_at(expiry.time.saturating_sub(DAY), &view)?;
        let (young, erased) =
            (old.map_or(0, |head| head.size), erased_events(view.rules.policy.notices(), notice));
        let choice = Choice { attempts, size: expiry.size, notice, young, erased };
        Ok((Arc::new(choice), before(&*log.store, view.rules.policy.notices(), notice)?))
    });
    let (choice, (mut start, left_before)) = opening.await?;

    let mut kept = Kept::new();
    for some in Vec::from_iter(left_before).chunks(STEP_ENTRIES as usize).map(<[u64]>::to_vec) {
        let choice = choice.clone();
        let step = log.blocking(move |log| {
            let read = some.into_iter().map(|index| Ok((index, log.entry(index)?.statement)));
            choice.among(log, read.collect::<Result<Vec<_>, Error>>()?)
        });
        kept.extend(step.await?);
    }
    while start < expiry.size {
        let (choice, started, size) = (choice.clone(), Instant::now(), log.view().size());
        let step = log.blocking(move |log| {
            let count = (choice.size - start).min(STEP_ENTRIES) as usize;
            let entries = log.entries(start, count, STEP_BYTES)?;
            let next = start + entries.len().max(1) as u64;
            let statements = entries.into_iter().map(|entry| entry.statement);
            Ok((next, choice.among(log, (start..).zip(statements).collect())?))
        });
        let (next, more) = step.await?;
        kept.extend(more);
        start = next;
        rest(log.view().size() - size, started.elapsed()).await;
    }
    Ok(kept)
}

impl Choice {
    fn among(&self, log: &Log, entries: Vec<(u64, bytes::Bytes)>) -> Result<Vec<u64>, Failure> {
        let mut groups = HashMap::<Name, Group>::new();
        for (index, logged) in entries {
            let Some(event) = Statement::parse(&logged).ok().as_ref().and_then(event_in) else {
                continue;
            };
            let id = event.attempt_id().unwrap_or(event.id());
            let group = groups.entry((event.issuer().to_owned(), id.clone())).or_default();
            group.entries.push(index);
            group.has_outcome |= event.attempt_id().is_some();
            group.has_young_attempt |= event.kind() == Kind::Attempt && index >= self.young;
        }
        let mut kept = Vec::new();
        for (name, group) in groups {
            if self.keeps(log, &name, &group)? {
                kept.extend(group.entries);
            }
        }
        Ok(kept)
    }

    fn keeps(&self, log: &Log, name @ (issuer, id): &Name, group: &Group) -> Result<bool, Failure> {
        let erased = self.erased.get(name).map_or(&[][..], Vec::as_slice);
        if erased.iter().any(|(entry, _)| *entry >= self.size) {
            return Ok(true);
        }
        let is_answered = group.has_outcome || erased.iter().any(|(_, is_outcome)| *is_outcome);
        let mut is_waiting = group.has_young_attempt && !is_answered;
        let mut start = if is_waiting { 0 } else { self.size };
        loop {
            let found = self.attempts.look_up(id, start, FOUND_AT_ONCE, self.notice)?;
            for index in &found {
                // Anyone can file an entry under the attempt's subject.
                let own = log.statement(*index)?.filter(|other| other.issuer() == Some(issuer));
                let Some(own) = own else { continue };
                if *index >= self.size {
                    return Ok(true);
                }
                is_waiting &= event_in(&own).is_none_or(|event| event.attempt_id() != Some(id));
            }
            match found.get(FOUND_AT_ONCE - 1) {
                Some(last) => start = last + 1,
                None => return Ok(is_waiting),
            }
        }
    }
}

fn event_in(statement: &Statement) -> Option<Event> {
    match Payload::parse(statement.payload()) {
        Ok(Payload::Event(event)) if !statement.is_policy() => Some(event),
        _ => None,
    }
}

fn erased_events(notices: &Notices, end: u64) -> HashMap<Name, Vec<(u64, bool)>> {
    let mut found = HashMap::<_, Vec<_>>::new();
    for (_, notice) in notices.iter() {
        let Notice::Erased(erasure) = notice else { continue };
        for listed in erasure.entries.iter().filter(|listed| listed.entry < end) {
            let Some(event) = &listed.event else { continue };
            let id = event.attempt_id.as_deref().unwrap_or(&event.event_id);
            let events = found.entry((erasure.issuer.clone(), id.into())).or_default();
            events.push((listed.entry, event.attempt_id.is_some()));
        }
    }
    found
}

fn stored(store: &dyn Store, notice: u64) -> Result<Option<Kept>, Error> {
    let note = store.notes(TOPIC, notice, 1)?.pop().filter(|(key, _)| *key == notice);
    Ok(note.map(|(_, note)| note.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect()))
}
