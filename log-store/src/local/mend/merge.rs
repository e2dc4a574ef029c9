//! Putting one record together from all its copies.

use std::path::Path;

use super::copies::{Copies, Open};
use super::statements::Statements;
use crate::local::item::{Item, Items};
use crate::local::journal::Bound;
use crate::local::segment::Way;
use crate::{Error, Sources};

pub(super) struct Merge<'a, 'b> {
    pub copies: Copies,
    statements: Statements,
    sources: &'a mut Sources<'b>,
    mends_bits: bool,
    /// Whether the store's own files had nothing in the place of the last record.
    pub is_past_own_end: bool,
}

impl<'a, 'b> Merge<'a, 'b> {
    pub fn new(copies: Copies, dir: &Path, sources: &'a mut Sources<'b>, mends_bits: bool) -> Self {
        let statements = Statements::new(dir, copies.salt);
        Self { copies, statements, sources, mends_bits, is_past_own_end: false }
    }

    /// The record that starts `at`, and whether the store's own is sound; `None` at the log's end.
    pub fn record(&mut self, at: Bound) -> Result<Option<(Items, bool)>, Error> {
        let (acknowledged, reach) = (self.copies.acknowledged, self.copies.reach);
        let open = self.copies.at(at.position)?;
        let mut damage = None;
        if let Some(Open { cursor, .. }) = open.iter_mut().find(|open| open.is_own) {
            let is_journal = cursor.segment.end.is_none() && matches!(cursor.way, Way::Plain(_));
            if is_journal || at.position < cursor.segment.reach()? {
                match sound(cursor.record(at, acknowledged))? {
                    Some(Ok(Some(items))) => {
                        self.is_past_own_end = false;
                        return Ok(Some((items, true)));
                    }
                    Some(Err((error, _))) => damage = Some(error),
                    Some(Ok(None)) | None => {}
                }
            }
        }
        // The store's own last write may be torn, which is no damage.
        let is_due = damage.is_some() || at.position < reach;
        let gathered = Items::gather(at.position, at.size, |position, index| {
            self.item(at, position, index, is_due)
        })?;
        match gathered {
            Ok(items) => {
                self.is_past_own_end = !matches!(damage, Some(Error::Damaged(_)));
                Ok(Some((items, false)))
            }
            Err(_) if !is_due => Ok(None),
            Err(flaw) => Err(match damage {
                Some(error @ Error::Behind(_)) => error,
                _ => Error::Damaged(format!("no copy that was given has {}", flaw.describe(at).0)),
            }),
        }
    }

    /// An entry that any copy has forgotten stays so.
    fn item(
        &mut self,
        record: Bound,
        position: u64,
        index: Option<u64>,
        is_due: bool,
    ) -> Result<Option<Item>, Error> {
        let open = self.copies.at(record.position)?;
        let mut found: Option<Item> = None;
        for Open { cursor, .. } in open.iter_mut().filter(|open| is_due || !open.is_own) {
            let item = sound(cursor.item(position, index.is_some()))?.flatten();
            if found.is_none() || item.as_ref().is_some_and(Item::is_forgotten) {
                found = item;
            }
        }
        for Open { cursor, .. } in open.iter().filter(|_| self.mends_bits && is_due) {
            if found.is_none() {
                let mut mending = cursor.segment.cursor(0).mending();
                found = sound(mending.item(position, index.is_some()))?.flatten();
            }
        }
        let Some(index) = index else { return Ok(found) };
        if found.is_none() && is_due {
            let own = open.iter_mut().find(|open| open.is_own).map(|open| &mut open.cursor);
            found = self.statements.item(self.sources, position, index, own)?;
        }
        let mut summaries = open.iter().filter_map(|open| open.cursor.segment.summary());
        if let Some(item) = found.as_mut().filter(|item| !item.is_forgotten())
            && summaries.any(|summary| summary.forgotten.contains(index))
        {
            let stub = self.sources.stub.zip(item.entry()).and_then(|(stub, entry)| stub(&entry));
            item.forget(&stub.unwrap_or_default());
        }
        Ok(found)
    }
}

/// Damage in one copy is no failure while there are others.
fn sound<T>(read: Result<T, Error>) -> Result<Option<T>, Error> {
    match read {
        Err(Error::Damaged(_)) => Ok(None),
        read => read.map(Some),
    }
}
