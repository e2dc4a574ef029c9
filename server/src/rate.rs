//! A rate for each of many keys, in bounded memory.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How much unused allowance a key can save up.
const BURST: Duration = Duration::from_secs(1);
/// Past this many busy keys, new ones share one allowance.
const MAX_KEYS: usize = 1 << 16;

/// The generic cell rate algorithm: each key has only the time at which its use so far is paid off.
pub(crate) struct RateLimiter<K> {
    per_second: u32,
    started: Instant,
    state: Mutex<Allowances<K>>,
}

struct Allowances<K> {
    paid_at: HashMap<K, Duration>,
    others_paid_at: Duration,
    swept_at: Duration,
}

impl<K: Hash + Eq> RateLimiter<K> {
    /// A rate of 0 admits everything.
    pub(crate) fn new(per_second: u32) -> Self {
        let state = Allowances {
            paid_at: HashMap::new(),
            others_paid_at: Duration::ZERO,
            swept_at: Duration::ZERO,
        };
        Self { per_second, started: Instant::now(), state: Mutex::new(state) }
    }

    /// Takes `count` from the allowance of `key`, or says how long to wait. More than a second's
    /// worth passes when the allowance is whole, and is paid off afterwards.
    pub(crate) fn admit<Q>(&self, key: &Q, count: u32) -> Result<(), Duration>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        if self.per_second == 0 {
            return Ok(());
        }
        self.admit_at(key, count, self.started.elapsed())
    }

    /// Takes `count` for what has been done already, however little allowance is left.
    pub(crate) fn charge_afterwards(&self, key: K, count: u32)
    where
        K: Clone,
    {
        if self.admit(&key, count).is_err()
            && let Some(paid_at) = self.state.lock().paid_at.get_mut(&key)
        {
            *paid_at += Duration::from_secs(count.into()) / self.per_second;
        }
    }

    fn admit_at<Q>(&self, key: &Q, count: u32, now: Duration) -> Result<(), Duration>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let cost = Duration::from_secs(count.into()) / self.per_second;
        let state = &mut *self.state.lock();
        if let Some(paid_at) = state.paid_at.get_mut(key) {
            return charge(paid_at, cost, now);
        }
        if now >= state.swept_at + BURST {
            state.paid_at.retain(|_, paid_at| *paid_at > now);
            state.swept_at = now;
        }
        if state.paid_at.len() == MAX_KEYS {
            return charge(&mut state.others_paid_at, cost, now);
        }
        charge(state.paid_at.entry(key.to_owned()).or_default(), cost, now)
    }
}

fn charge(paid_at: &mut Duration, cost: Duration, now: Duration) -> Result<(), Duration> {
    let owed = paid_at.saturating_sub(now);
    match (owed + cost.min(BURST)).saturating_sub(BURST) {
        Duration::ZERO => {
            *paid_at = now + owed + cost;
            Ok(())
        }
        wait => Err(wait),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn each_key_gets_a_burst_and_then_its_rate() {
        let limiter = RateLimiter::<String>::new(10);
        assert_eq!(limiter.admit_at("a", 10, MS), Ok(()));
        assert_eq!(limiter.admit_at("a", 1, MS), Err(100 * MS));
        assert_eq!(limiter.admit_at("b", 1, MS), Ok(()));
        let admitted = (2..=5001).filter(|at| limiter.admit_at("a", 1, *at * MS).is_ok());
        assert_eq!(admitted.count(), 50);
    }

    #[test]
    fn a_batch_above_the_rate_passes_once_and_is_paid_off() {
        let limiter = RateLimiter::<u8>::new(10);
        assert_eq!(limiter.admit_at(&0, 30, Duration::ZERO), Ok(()));
        assert_eq!(limiter.admit_at(&0, 30, 1000 * MS), Err(2000 * MS));
        assert_eq!(limiter.admit_at(&0, 30, 3000 * MS), Ok(()));
    }

    #[test]
    fn a_flood_of_keys_is_bounded_and_then_forgotten() {
        let limiter = RateLimiter::<usize>::new(1);
        let admitted = (0..MAX_KEYS + 100).filter(|key| limiter.admit_at(key, 1, MS).is_ok());
        assert_eq!(admitted.count(), MAX_KEYS + 1);
        assert_eq!(limiter.state.lock().paid_at.len(), MAX_KEYS);
        assert_eq!(limiter.admit_at(&usize::MAX, 1, 2000 * MS), Ok(()));
        assert_eq!(limiter.state.lock().paid_at.len(), 1);
    }
}
