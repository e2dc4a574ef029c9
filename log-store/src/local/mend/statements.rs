//! Finding a damaged entry among statements that were saved elsewhere.
//!
//! This only guesses. Whether the guess is right shows in the root of the entry's batch.

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use tallylog_merkle::Hash;

use crate::local::codec::Salt;
use crate::local::disk::File;
use crate::local::index::{INDEX, LEAVES, read_leaves};
use crate::local::item::{Item, Kind, encode_entry};
use crate::local::recent::Leaf;
use crate::local::segment::{Cursor, Way};
use crate::{Error, NewEntry, Sources};

/// The entries whose statements are kept from one reading of the sources.
const AT_ONCE: u64 = 1 << 15;
/// How much of a damaged entry is compared with a statement.
const COMPARED: usize = 64 << 10;

pub(super) struct Statements {
    leaves: Option<File>,
    salt: Salt,
    /// The entries that were last looked for, and the forms in which each was found.
    sought: Range<u64>,
    found: HashMap<Hash, Vec<NewEntry>>,
}

impl Statements {
    pub fn new(dir: &Path, salt: Salt) -> Self {
        let leaves = File::read_only(dir.join(INDEX).join(LEAVES)).ok();
        Self { leaves, salt, sought: 0..0, found: HashMap::new() }
    }

    /// `own` reads what is left of the entry.
    pub fn item(
        &mut self,
        sources: &mut Sources,
        position: u64,
        index: u64,
        own: Option<&mut Cursor>,
    ) -> Result<Option<Item>, Error> {
        let Some(each_statement) = &mut sources.statements else { return Ok(None) };
        let remains = match own.map(|cursor| &mut cursor.way) {
            Some(Way::Plain(window)) => window.read(position + 4, COMPARED)?,
            _ => Bytes::new(),
        };
        let next = self.leaf(index + 1).map(|leaf| leaf.position);
        let mut best: Option<((bool, usize), Item)> = None;
        let mut consider = |new: &NewEntry| {
            let item =
                Item::new(Kind::Entry, position, encode_entry(new, |parts| parts.concat()).into());
            let alike = item.payload.iter().zip(&remains).filter(|(one, other)| one == other);
            let fit = (Some(item.end()) == next, alike.count());
            if best.as_ref().is_none_or(|(best, _)| fit > *best) {
                best = Some((fit, item));
            }
        };
        let Some(leaf) = self.leaf(index) else {
            // The index never had it, so its digest is not known.
            each_statement(&mut |new| consider(&new))?;
            return Ok(best.map(|(_, item)| item));
        };
        if !self.sought.contains(&index) {
            self.sought = index..index + AT_ONCE;
            let leaves = self.sought.clone().filter_map(|index| self.leaf(index));
            self.found = leaves.map(|leaf| (leaf.digest, Vec::new())).collect();
            each_statement(&mut |new| {
                if let Some(forms) =
                    self.found.get_mut(&new.digest).filter(|all| !all.contains(&new))
                {
                    forms.push(new);
                }
            })?;
        }
        self.found.get(&leaf.digest).into_iter().flatten().for_each(&mut consider);
        Ok(best.map(|(_, item)| item))
    }

    fn leaf(&self, index: u64) -> Option<Leaf> {
        read_leaves(self.leaves.as_ref()?, self.salt, index..index + 1).ok()?.pop()
    }
}
