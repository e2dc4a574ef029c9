//! All of a log's notices, and the promises that they make.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use crate::Error;
use crate::error::malformed;
use crate::notice::{ErasedEntry, Erasure, Expiry, Hold, Notice, Release, Retention};
use crate::text::quoted;

/// The notices in a policy. Only a verified policy or issuer's proof fills it.
#[derive(Debug, Clone, Default)]
pub struct Notices {
    all: Vec<(u64, Arc<Notice>)>,
    /// For each erased entry, the position of its notice in `all`.
    erased: BTreeMap<u64, usize>,
    expiries: Vec<(u64, Expiry, Option<Breach>)>,
    periods: Vec<(u64, u64)>,
    holds: BTreeMap<String, Hold>,
}

/// The promise that an expiry breaks.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Breach {
    /// Its entries are younger than this many seconds.
    Retention(u64),
    /// It reaches the period of the hold with this name.
    Hold(String),
}

impl Notices {
    /// Each notice with the index of its own entry, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (u64, &Notice)> {
        self.all.iter().map(|(index, notice)| (*index, &**notice))
    }

    /// If entry `index` is erased: the index of the notice, the notice, and what it says of the entry.
    pub fn erased(&self, index: u64) -> Option<(u64, &Erasure, &ErasedEntry)> {
        let (at, notice) = &self.all[*self.erased.get(&index)?];
        let Notice::Erased(erasure) = &**notice else { return None };
        let position = erasure.entries.binary_search_by_key(&index, |one| one.entry).ok()?;
        Some((*at, erasure, &erasure.entries[position]))
    }

    /// The entries below this index may have expired.
    pub fn expired(&self) -> u64 {
        self.expiries.last().map_or(0, |(_, expiry, _)| expiry.size)
    }

    /// The first expiry that covers entry `index`, with the index of its notice.
    pub fn expiry_of(&self, index: u64) -> Option<(u64, &Expiry)> {
        let position = self.expiries.partition_point(|(_, expiry, _)| expiry.size <= index);
        self.expiries.get(position).map(|(at, expiry, _)| (*at, expiry))
    }

    /// Each expiry with the index of its notice, and the promise that it broke, if any.
    pub fn expiries(&self) -> impl Iterator<Item = (u64, &Expiry, Option<&Breach>)> {
        self.expiries.iter().map(|(at, expiry, breach)| (*at, expiry, breach.as_ref()))
    }

    /// The period that was announced last, in seconds.
    pub fn retention(&self) -> Option<u64> {
        self.periods.last().map(|(_, seconds)| *seconds)
    }

    /// The period that binds the next expiry: the longest that was in force for an entry which has
    /// not expired. So a shorter period does not free what was promised a longer one.
    pub fn binding_retention(&self) -> Option<u64> {
        let in_force = self.periods.partition_point(|(at, _)| *at < self.expired());
        self.periods[in_force.saturating_sub(1)..].iter().map(|(_, seconds)| *seconds).max()
    }

    /// The holds that have not been released, by name.
    pub fn holds(&self) -> impl Iterator<Item = &Hold> {
        self.holds.values()
    }

    /// The promise that `expiry` would break, if it came next.
    pub fn breach(&self, expiry: &Expiry) -> Option<Breach> {
        let age = expiry.time.saturating_sub(expiry.registered);
        let period = self.binding_retention().filter(|seconds| age < *seconds);
        let hold = || self.holds().find(|hold| hold.from <= expiry.reaches());
        period.map(Breach::Retention).or_else(|| Some(Breach::Hold(hold()?.name.clone())))
    }

    /// Takes in the notice at `index`, or changes nothing.
    pub(crate) fn add(&mut self, index: u64, notice: Notice) -> Result<(), Error> {
        notice.check()?;
        match &notice {
            Notice::Erased(Erasure { entries, .. }) => {
                let mut indexes = entries.iter().map(|one| one.entry);
                if let Some(entry) = indexes.find(|at| *at >= index || self.erased.contains_key(at))
                {
                    return Err(malformed!("entry {entry} is erased already, or not yet logged"));
                }
                self.erased.extend(entries.iter().map(|one| (one.entry, self.all.len())));
            }
            Notice::Expired(expiry) => {
                if !(self.expired() + 1..=index).contains(&expiry.size) {
                    return Err(malformed!(
                        "an expiry must go past the one before it, and not past its own notice"
                    ));
                }
                self.expiries.push((index, *expiry, self.breach(expiry)));
            }
            Notice::Retention(Retention { seconds }) => self.periods.push((index, *seconds)),
            Notice::Hold(hold) if self.holds.contains_key(&hold.name) => {
                return Err(malformed!("there is a hold named {} already", quoted(&hold.name)));
            }
            Notice::Hold(hold) => drop(self.holds.insert(hold.name.clone(), hold.clone())),
            Notice::Release(Release { name }) => {
                let unknown = || malformed!("there is no hold named {}", quoted(name));
                self.holds.remove(name).ok_or_else(unknown)?;
            }
        }
        self.all.push((index, Arc::new(notice)));
        Ok(())
    }
}

impl fmt::Display for Breach {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Retention(seconds) if seconds % 86_400 == 0 => {
                write!(out, "the announced retention period of {} day(s)", seconds / 86_400)
            }
            Self::Retention(seconds) => {
                write!(out, "the announced retention period of {seconds} s")
            }
            Self::Hold(name) => write!(out, "the hold {}", quoted(name)),
        }
    }
}
