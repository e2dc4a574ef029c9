//! Which events a window judges: those dated in it, and those registered in it.
//!
//! An issuer chooses its own dates. If they alone decided, an event dated in a period whose audit
//! is over would never be judged.

use serde::{Deserialize, Serialize};

use super::Scope;

const MICROS: i64 = 1_000_000;
/// A log admits events dated up to 300 s ahead, and its clock counts whole seconds.
pub(super) const MAX_SECONDS_AHEAD: u64 = 301;

/// When an entry was registered, in Unix seconds on the log's clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Registered {
    pub earliest: u64,
    pub latest: u64,
}

/// Whether something belongs to the window.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reach {
    Outside,
    /// The heads at hand do not show whether it was registered before the window's end.
    Doubtful,
    Inside,
}

/// What is known of the entries that an audit will be given. Start from `default()`: a whole log.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Excerpt {
    /// The index of the first entry.
    pub start: u64,
    /// A time by which every entry before `start` was registered, in Unix seconds.
    pub earlier_entries_by: Option<u64>,
    /// For how many seconds before the window an event's date is believed, where the heads at hand
    /// do not show that it was registered in the window.
    pub believed_seconds: u64,
}

impl Excerpt {
    /// The last second at which a log could not yet have admitted an event dated `micros`.
    pub fn too_early_for(micros: i64) -> Option<u64> {
        u64::try_from(micros / MICROS).ok()?.checked_sub(MAX_SECONDS_AHEAD)
    }

    /// Whether an entry before the start could hold an event dated `micros`.
    pub(super) fn could_omit(&self, micros: i64) -> bool {
        let times = self.earlier_entries_by.zip(Self::too_early_for(micros));
        self.start > 0 && times.is_none_or(|(registered, too_early)| registered > too_early)
    }

    /// Whether its registration draws an event dated `micros` into the window.
    pub(super) fn reach(
        &self,
        scope: &Scope,
        registered: Registered,
        micros: i64,
        is_attempt: bool,
    ) -> Reach {
        let from = scope.from.map_or(0, |from| from.earliest_micros());
        let believed = from.saturating_sub(to_micros(self.believed_seconds))..from;
        let is_believed = believed.contains(&micros) && to_micros(registered.earliest) < from;
        // An attempt that is dated a little ahead is the next window's.
        let is_ahead = Self::too_early_for(micros).is_some_and(|time| registered.latest <= time);
        if is_believed || is_attempt && micros >= from && !is_ahead {
            return Reach::Outside;
        }
        registered.reach(scope)
    }
}

impl Registered {
    pub fn reach(self, scope: &Scope) -> Reach {
        let (earliest, latest) = (to_micros(self.earliest), to_micros(self.latest));
        if scope.contains(latest) {
            Reach::Inside
        } else if scope.to.is_some_and(|to| (earliest + 1..=latest).contains(&to.earliest_micros()))
        {
            Reach::Doubtful
        } else {
            Reach::Outside
        }
    }

    /// The least and the most microseconds that passed between `micros` and the registration.
    pub fn lag(self, micros: i64) -> [u64; 2] {
        [self.earliest, self.latest].map(|time| (to_micros(time) - micros).max(0).unsigned_abs())
    }
}

/// Far from overflowing, whatever a head says.
pub(super) fn to_micros(seconds: u64) -> i64 {
    seconds.min(1 << 40) as i64 * MICROS
}
