//! Keeping a busy server from shutting the others out.
//!
//! The server that wrote last knows the new head first, so under load it would win every race. One
//! that has lost twice in a row therefore asks the others for a short pause. This is only manners:
//! the order of the log does not depend on it, and nobody waits for the one that asked.

use std::time::{Duration, Instant};

use super::Postgres;
use super::rows::bigint;
use crate::Error;

const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// The attempt under way is lost already, and the next one needs room to spare.
const ATTEMPTS_PER_PAUSE: u32 = 3;

/// What an attempt to append came to. Times are milliseconds on the database's clock.
pub(crate) struct Attempt {
    pub won: bool,
    pub now: u64,
    /// The end of the pause that was last asked for.
    pub pause_ends: u64,
}

#[derive(Default)]
pub(crate) struct Turns {
    /// When the last attempt ended, if it lost.
    lost_at: Option<Instant>,
    /// The end of the last pause that this server asked for.
    asked: u64,
    resume_at: Option<Instant>,
}

impl Postgres {
    /// Makes an attempt when it is polite to, and gives whether it won.
    pub(super) fn take_turn(
        &self,
        attempt: impl FnOnce() -> Result<Attempt, Error>,
    ) -> Result<bool, Error> {
        let resume_at = self.turns.lock().resume_at.take();
        let pause =
            resume_at.map_or(Duration::ZERO, |at| at.saturating_duration_since(Instant::now()));
        std::thread::sleep(pause);
        let Attempt { won, now, pause_ends } = attempt()?;

        let mut turns = self.turns.lock();
        let lost_before = std::mem::replace(&mut turns.lost_at, (!won).then(Instant::now));
        if pause_ends > now && pause_ends != turns.asked {
            let left = Duration::from_millis(pause_ends - now);
            turns.resume_at = Some(Instant::now() + left.min(LONGEST_PAUSE));
        } else if let Some(lost_before) = lost_before.filter(|_| !won) {
            let wanted = lost_before.elapsed().saturating_sub(pause) * ATTEMPTS_PER_PAUSE;
            turns.asked = now + 1 + wanted.min(LONGEST_PAUSE).as_millis() as u64;
            let asked = bigint(turns.asked);
            drop(turns);
            self.pool.query("SELECT setval('tallylog_pause', $1)", &[&asked])?;
        }
        Ok(won)
    }
}
