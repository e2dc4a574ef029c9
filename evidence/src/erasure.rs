//! What an erasure notice keeps of a statement.

use tallylog_scrapi::{ErasedEntry, ErasedEvent, Statement};

use crate::Payload;

/// The description of the statement at `index` in a notice that erases it.
pub fn erased_entry(index: u64, statement: &Statement) -> ErasedEntry {
    let event = match Payload::parse(statement.payload()) {
        Ok(Payload::Event(event)) => {
            let mut kept = ErasedEvent::default();
            // The name of an unknown type is the issuer's free text, and may be what has to go.
            kept.event_type = event.kind().name().to_owned();
            kept.event_id = event.id().to_string();
            kept.timestamp = event.timestamp().as_written();
            kept.attempt_id = event.attempt_id().map(ToString::to_string);
            Some(kept)
        }
        _ => None,
    };
    ErasedEntry::new(index, *statement.digest(), event)
}
