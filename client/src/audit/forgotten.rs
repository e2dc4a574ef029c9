//! Entries that a log serves as their digest alone, because it has erased or expired them.

use tallylog_scrapi::{Hash, Notices};

/// The digest that stands for `entry`, if `bytes` are that and a notice accounts for the entry.
pub fn announced(notices: &Notices, entry: u64, bytes: &[u8]) -> Option<Hash> {
    let digest = Hash::try_from(bytes).ok()?;
    let is_erased = notices.erased(entry).is_some_and(|(.., erased)| erased.digest == digest);
    let is_expired = notices.erased(entry).is_none() && entry < notices.expired();
    (is_erased || is_expired).then_some(digest)
}

/// Whether `bytes` are a digest that no notice accounts for. No statement is that short.
pub fn is_unannounced(notices: &Notices, entry: u64, bytes: &[u8]) -> bool {
    bytes.len() == size_of::<Hash>() && announced(notices, entry, bytes).is_none()
}

pub fn unannounced(entry: u64) -> String {
    format!("entry {entry} is missing, and no notice says that it was erased or has expired")
}
