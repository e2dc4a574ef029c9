//! Where a log that the outbox has not met before starts.

use std::collections::BTreeSet;

use crate::Error;
use crate::outbox::{Mark, Outbox, Saved};

const BATCH: usize = 1000;

/// The place from which it gets events, and the attempts before that place whose outcomes come after
/// it. It must not get those, since an outcome with no attempt would fail its audit.
///
/// Starting once with the wrong log must not cost the right one its events. So it takes over what
/// a log that is no longer `set` did not get.
pub fn start(
    outbox: &Outbox,
    saved: &Saved,
    is_set: impl Fn(&str) -> bool,
) -> Result<(Mark, BTreeSet<String>), Error> {
    let end = outbox.end();
    let unfinished = saved.logs.iter().filter(|(id, log)| {
        !is_set(id) && log.delivered.sequence < log.until.unwrap_or(end).sequence
    });
    let first = unfinished.map(|(_, log)| log.delivered).min_by_key(|mark| mark.position);
    let start = first.unwrap_or(end);

    let (mut from, mut open, mut missed) = (start, BTreeSet::new(), BTreeSet::new());
    loop {
        let batch = outbox.read(from, BATCH)?;
        for event in batch.events {
            if event.is_attempt {
                open.insert(event.attempt.id);
            } else if !open.remove(&event.attempt.id) {
                missed.insert(event.attempt.id_text());
            }
        }
        if batch.is_last {
            break;
        }
        from = batch.end;
    }
    let earlier = outbox.open_attempts().into_iter().filter(|attempt| !open.contains(&attempt.id));
    missed.extend(earlier.map(|attempt| attempt.id_text()));
    Ok((start, missed))
}
