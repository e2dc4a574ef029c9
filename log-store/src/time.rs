//! Times as a store keeps them.
//!
//! A store's times never go back, yet an operator can set a log's clock back. So a stored time is
//! Unix seconds in its low 40 bits, and the number of such resets before it in the rest. On a log
//! that has had none, it is simply Unix seconds.

const BITS: u32 = 40;
const LAST_SECOND: u64 = (1 << BITS) - 1;

/// The stored form of the Unix time `seconds`, on a clock that has been reset `resets` times.
pub fn stored(resets: usize, seconds: u64) -> u64 {
    (resets as u64) << BITS | seconds.min(LAST_SECOND)
}

/// The Unix seconds of a stored time.
pub fn seconds(stored: u64) -> u64 {
    stored & LAST_SECOND
}

/// How often the clock had been reset before a stored time.
pub fn resets(stored: u64) -> usize {
    (stored >> BITS) as usize
}
