//! The time of day, held against a clock that no one can set.
//!
//! The log's time never goes back, so one head from next year would stop it for a year.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::SystemTime;

use rustix::time::{ClockId, clock_gettime};

/// How many seconds two clocks may differ by and still agree. Events may be this far ahead too.
pub(crate) const TOLERANCE: u64 = 300;

/// It goes on counting while the machine sleeps.
#[cfg(target_os = "linux")]
const MONOTONIC: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const MONOTONIC: ClockId = ClockId::Monotonic;

/// The system's clock, except that it does not follow a jump forward.
pub(super) struct Clock {
    /// The Unix time in milliseconds at which the monotonic clock was zero. A step back does not
    /// lower it, so that the step which mends that is no jump.
    origin: AtomicI64,
    has_jumped: AtomicBool,
}

impl Clock {
    /// At a start there is nothing to hold the system's clock against.
    pub fn new() -> Self {
        Self { origin: (system() - monotonic()).into(), has_jumped: false.into() }
    }

    /// Unix seconds.
    pub fn now(&self) -> u64 {
        self.judge(system(), monotonic())
    }

    /// From here on, holds the system's clock against this Unix time.
    pub fn set(&self, seconds: u64) {
        self.origin.store(seconds.cast_signed() * 1000 - monotonic(), Ordering::Relaxed);
    }

    fn judge(&self, system: i64, monotonic: i64) -> u64 {
        let known = self.origin.load(Ordering::Relaxed);
        let step = system - monotonic - known;
        let is_jump = step > TOLERANCE.cast_signed() * 1000;
        if is_jump != self.has_jumped.load(Ordering::Relaxed)
            && !self.has_jumped.swap(is_jump, Ordering::Relaxed)
            && is_jump
        {
            tracing::warn!(
                "the system's clock jumped {} s ahead, and the log does not follow it. If it is \
                 right now, restart the server",
                step / 1000
            );
        }
        if step > 0 && !is_jump {
            self.origin
                .compare_exchange(known, known + step, Ordering::Relaxed, Ordering::Relaxed)
                .ok();
        }
        (if is_jump { known + monotonic } else { system } / 1000).unsigned_abs()
    }
}

/// The system's own word, in Unix seconds.
pub(super) fn system_time() -> u64 {
    (system() / 1000).unsigned_abs()
}

fn system() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as i64)
}

fn monotonic() -> i64 {
    let time = clock_gettime(MONOTONIC);
    time.tv_sec * 1000 + time.tv_nsec / 1_000_000
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_small_steps_and_steps_back_but_no_jump() {
        const START: i64 = 1_800_000_000;
        const YEAR: i64 = 365 * 86_400;
        let clock = Clock { origin: (START * 1000).into(), has_jumped: false.into() };
        // Seconds since the start: what has passed, what the system says, and what the log takes.
        for (passed, system, taken) in [
            (10, 10, 10),
            (20, YEAR, 20),
            (5000, YEAR + 4980, 5000),
            (5010, 5010, 5010),
            (5020, 5320, 5320),
            (5030, 5631, 5330),
            (5040, -YEAR, -YEAR),
            (5050, 5350, 5350),
            (2 * YEAR, 2 * YEAR + 300, 2 * YEAR + 300),
        ] {
            let now = clock.judge((START + system) * 1000, passed * 1000);
            assert_eq!(now.cast_signed() - START, taken, "after {passed} s");
        }
    }

    #[test]
    fn once_set_back_it_does_not_return_to_a_system_that_is_ahead() {
        let clock = Clock::new();
        clock.set(1000);
        assert!((1000..1000 + TOLERANCE).contains(&clock.now()));
    }
}
