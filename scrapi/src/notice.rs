//! What an operator announces before a log forgets anything.

use serde::{Deserialize, Serialize};

use crate::error::malformed;
use crate::text::printable;
use crate::{Error, Hash};

/// A policy change about forgetting. It comes with no other change.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Notice {
    /// The bytes of some entries go.
    Erased(Erasure),
    /// The bytes of the oldest entries go.
    Expired(Expiry),
    /// How long entries are kept.
    Retention(Retention),
    /// Expiry stops before a period.
    Hold(Hold),
    /// A hold ends.
    Release(Release),
}

/// Entries of one issuer that are erased.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Erasure {
    /// Whose they are.
    pub issuer: String,
    /// Why they go. It stays on the log for ever.
    pub reason: String,
    /// The entries, ascending.
    pub entries: Vec<ErasedEntry>,
}

/// All that is left of an erased entry.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ErasedEntry {
    /// Its index.
    pub entry: u64,
    /// Its statement's digest.
    #[serde(with = "hex")]
    pub digest: Hash,
    /// If it held a refusal event.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub event: Option<ErasedEvent>,
}

/// The claims of an erased event that pair it with others. Start from `default()`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct ErasedEvent {
    /// One of the four types, or `UNKNOWN`.
    pub event_type: String,
    /// Its id.
    pub event_id: String,
    /// Its time, in RFC 3339.
    pub timestamp: String,
    /// For an outcome, its attempt's id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attempt_id: Option<String>,
}

/// The entries below `size` may go. Times are Unix seconds. Start from `default()`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Expiry {
    /// The index of the first entry that stays.
    pub size: u64,
    /// When the notice was made.
    pub time: u64,
    /// None of them was registered later.
    pub registered: u64,
    /// No event among them is dated in a later second.
    pub latest: u64,
}

/// The promise to keep each entry for a time after its registration.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Retention {
    /// That time.
    pub seconds: u64,
}

/// The promise that no entry of a period expires. Times are Unix seconds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Hold {
    /// The name by which it is released.
    pub name: String,
    /// The period's start. Expiry drops the oldest entries first, so it stops here.
    pub from: u64,
    /// The period's end, if it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<u64>,
    /// Why. It stays on the log for ever.
    pub reason: String,
}

/// The end of a [`Hold`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Release {
    /// The hold's name.
    pub name: String,
}

impl Notice {
    /// The most bytes in a reason, or in the name of a hold.
    pub const MAX_TEXT_BYTES: usize = 256;
    /// The most entries in one [`Erasure`].
    pub const MAX_ERASED: usize = 1000;

    /// Checks what can be checked without the notices before it.
    ///
    /// # Errors
    /// Naming the member at fault.
    pub fn check(&self) -> Result<(), Error> {
        match self {
            Self::Erased(Erasure { reason, entries, .. }) => {
                let ascends = entries.is_sorted_by(|one, next| one.entry < next.entry);
                if !ascends || !(1..=Self::MAX_ERASED).contains(&entries.len()) {
                    let most = Self::MAX_ERASED;
                    return Err(malformed!("an erasure lists 1 to {most} entries, ascending"));
                }
                check_text("reason", reason)
            }
            Self::Hold(Hold { from, to: Some(to), .. }) if to <= from => {
                Err(malformed!("a hold's period must end after it starts"))
            }
            Self::Hold(Hold { name, reason, .. }) => {
                check_text("name", name).and(check_text("reason", reason))
            }
            Self::Release(Release { name }) => check_text("name", name),
            Self::Retention(Retention { seconds: 0 }) => {
                Err(malformed!("a retention period is at least a second"))
            }
            Self::Retention(_) | Self::Expired(_) => Ok(()),
        }
    }
}

impl Erasure {
    /// An erasure with these fields.
    pub fn new(issuer: &str, reason: &str, entries: Vec<ErasedEntry>) -> Self {
        Self { issuer: issuer.to_owned(), reason: reason.to_owned(), entries }
    }
}

impl ErasedEntry {
    /// An entry with these fields.
    pub fn new(entry: u64, digest: Hash, event: Option<ErasedEvent>) -> Self {
        Self { entry, digest, event }
    }
}

impl Expiry {
    /// The last second in which one of its entries is registered or dated.
    pub fn reaches(&self) -> u64 {
        self.registered.max(self.latest)
    }
}

impl Retention {
    /// A period of `seconds`.
    pub fn new(seconds: u64) -> Self {
        Self { seconds }
    }
}

impl Hold {
    /// A hold with these fields.
    pub fn new(name: &str, from: u64, to: Option<u64>, reason: &str) -> Self {
        Self { name: name.to_owned(), from, to, reason: reason.to_owned() }
    }
}

impl Release {
    /// The end of the hold `name`.
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned() }
    }
}

fn check_text(member: &str, text: &str) -> Result<(), Error> {
    let most = Notice::MAX_TEXT_BYTES;
    if text.trim().is_empty() || text.len() > most || printable(text) != text {
        return Err(malformed!("a notice's {member} must be 1 to {most} bytes of printable text"));
    }
    Ok(())
}
