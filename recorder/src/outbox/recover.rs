//! Opening an outbox as the last process left it.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::Path;

use tallylog_client::file;

use super::record::Records;
use super::saved::{self, Checkpoint, Saved};
use super::segments::{self, SIZE, Segments};

/// Makes the folder if need be, and takes it for this process.
pub fn lock(folder: &Path) -> io::Result<File> {
    fs::create_dir_all(folder)?;
    file::sync_name(folder)?;
    let lock = File::options().create(true).append(true).open(folder.join("lock"))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => {
            Err(io::Error::other("another recorder is using it; give each an outbox of its own"))
        }
        Err(TryLockError::Error(cause)) => Err(cause),
    }
}

/// The saved state, with its checkpoint moved to the start of a segment that holds no event. New
/// events go there, so nothing is ever written next to half a record.
pub fn recover(segments: &Segments, issuer: &str) -> io::Result<Saved> {
    let numbers = segments.list()?;
    let mut saved = match Saved::read(segments.folder(), issuer)? {
        Some(saved) => saved,
        None if numbers.is_empty() => Saved::new(issuer),
        None => return Err(io::Error::other(format!("it has events, but no {}", saved::NAME))),
    };
    let from = saved.checkpoint.at.position;
    let mut end = saved.checkpoint.at;
    let mut open = BTreeMap::from_iter(saved.checkpoint.open.iter().map(|open| (open.id, *open)));
    for number in numbers.into_iter().filter(|number| *number >= from / SIZE) {
        // A process that was killed leaves events that are written but not synced. They must be
        // synced before a log gets them, or a power cut could bring their attempts a second outcome.
        segments.sync(number)?;
        let start = from.max(number * SIZE);
        for (record, offset) in Records::new(&segments.read(start..segments::end_of(start))?) {
            if record.is_attempt {
                open.insert(record.attempt.id, record.attempt);
            } else {
                open.remove(&record.attempt.id);
            }
            (end.position, end.sequence) = (start + offset as u64, record.sequence + 1);
        }
    }
    // If segments were lost, new events must still come after all that a log has got.
    for log in saved.logs.values() {
        end.position = end.position.max(log.delivered.position);
        end.sequence = end.sequence.max(log.delivered.sequence);
    }
    end.position = end.position.next_multiple_of(SIZE);
    saved.checkpoint = Checkpoint { at: end, open: open.into_values().collect() };
    Ok(saved)
}
