//! Reading. No answer reaches past a head that is known to be durable.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;

use tallylog_merkle::{Hash, Node};
use tokio_postgres::Row;

use super::Postgres;
use super::rows::{self, bigint, column, node_id, number};
use crate::backend::{Derived, Item, Source};
use crate::tree::{LOWEST_KEPT, over_digests, page, under};
use crate::{Error, Head, NewEntry};

/// The most rows that one query is asked for.
const ROWS_AT_ONCE: u64 = 4096;
/// The statements that a walk asks for at once.
const BYTES_AT_ONCE: usize = 16 << 20;

impl Postgres {
    /// Up to `count` indexes from `start`, as far as the log has them.
    pub(super) fn page(&self, start: u64, count: usize) -> Result<Range<u64>, Error> {
        Ok(page(start, count, self.reach(start.saturating_add(count as u64))?))
    }

    /// Adds the entries in `wanted` to `out`, up to the one that passes `max_bytes` or is damaged.
    pub(super) fn read_entries(
        &self,
        mut wanted: Range<u64>,
        max_bytes: usize,
        out: &mut VecDeque<NewEntry>,
    ) -> Result<(), Error> {
        let mut bytes = 0;
        while !wanted.is_empty() && bytes <= max_bytes {
            let end = wanted.end.min(wanted.start + ROWS_AT_ONCE);
            let rows = self.pool.query(
                "SELECT index, digest_check, digest, row_check, subject, annex, statement
                 FROM (SELECT *, sum(octet_length(statement)) OVER (ORDER BY index) AS bytes
                       FROM tallylog_entries WHERE index >= $1 AND index < $2) page
                 WHERE bytes - octet_length(statement) <= $3 ORDER BY index",
                &[&bigint(wanted.start), &bigint(end), &bigint((max_bytes - bytes) as u64)],
            )?;
            if rows.is_empty() {
                return Err(self.lacking(rows::missing(wanted.start)));
            }
            for row in &rows {
                let new = rows::entry(row, wanted.start)?;
                bytes += new.entry.statement.len();
                wanted.start += 1;
                out.push_back(new);
            }
        }
        Ok(())
    }

    pub(super) fn read_head_covering(&self, size: u64) -> Result<Option<Head>, Error> {
        self.head_rows(size, 1)?.first().map(rows::head).transpose()
    }

    /// Makes sure that a head that was read is durable.
    pub(super) fn released(&self, head: Option<Head>) -> Result<Option<Head>, Error> {
        self.reach(head.as_ref().map_or(0, |head| head.size)).map(|_| head)
    }

    fn head_rows(&self, size: u64, count: u64) -> Result<Vec<Row>, Error> {
        let sql = "SELECT size, time, row_check, root, signed FROM tallylog_heads
                   WHERE size >= $1 ORDER BY size LIMIT $2";
        self.pool.query(sql, &[&bigint(size), &bigint(count)])
    }

    /// Rows that were seen before are gone: either the whole database went back, or it is `damage`.
    fn lacking(&self, damage: Error) -> Error {
        self.refresh().err().unwrap_or(damage)
    }
}

impl Derived for Postgres {
    fn size(&self) -> u64 {
        self.seen().frontier.size()
    }

    fn digests(&self, start: u64, count: usize) -> Result<Vec<Hash>, Error> {
        let wanted = self.page(start, count)?;
        let sql = "SELECT index, digest_check, digest FROM tallylog_entries
                   WHERE index >= $1 AND index < $2 ORDER BY index";
        let rows = self.pool.query(sql, &[&bigint(wanted.start), &bigint(wanted.end)])?;
        let digests = wanted.zip(0..).map(|(index, place)| match rows.get(place) {
            Some(row) if number(row, 0)? == index => rows::hash(row),
            _ => Err(self.lacking(rows::missing(index))),
        });
        digests.collect()
    }

    fn find(&self, digests: &[Hash]) -> Result<Vec<Option<u64>>, Error> {
        let wanted: Vec<&[u8]> = digests.iter().map(|digest| &digest[..]).collect();
        let sql = "SELECT index, digest_check, digest FROM tallylog_entries WHERE digest = ANY($1)";
        let rows = self.pool.query(sql, &[&wanted])?;
        let found = rows.iter().map(|row| Ok((rows::hash(row)?, number(row, 0)?)));
        let found: HashMap<Hash, u64> = found.collect::<Result<_, Error>>()?;
        self.reach(found.values().max().map_or(0, |index| index + 1))?;
        Ok(digests.iter().map(|digest| found.get(digest).copied()).collect())
    }

    fn nodes(&self, nodes: &[Node]) -> Result<Vec<Hash>, Error> {
        let needed = nodes.iter().map(|node| node.end()).max().unwrap_or(0);
        if self.reach(needed)? < needed {
            return Err(Error::OutOfRange);
        }
        let (kept, low): (Vec<Node>, Vec<Node>) =
            nodes.iter().partition(|node| node.level >= LOWEST_KEPT);
        let ids: Vec<i64> = kept.into_iter().map(node_id).collect();
        let indexes: Vec<i64> =
            low.into_iter().flat_map(|node| under(node, 0)).map(bigint).collect();
        let rows = self.pool.query(
            "SELECT id, row_check, hash, true FROM tallylog_nodes WHERE id = ANY($1) UNION ALL
             SELECT index, digest_check, digest, false FROM tallylog_entries WHERE index = ANY($2)",
            &[&ids, &indexes],
        )?;
        let found =
            rows.iter().map(|row| Ok(((column(row, 3)?, column(row, 0)?), rows::hash(row)?)));
        let found: HashMap<(bool, i64), Hash> = found.collect::<Result<_, Error>>()?;
        let hashes = nodes.iter().map(|node| {
            if node.level >= LOWEST_KEPT {
                return found.get(&(true, node_id(*node))).copied();
            }
            let digests = under(*node, 0).map(|index| found.get(&(false, bigint(index))));
            digests.collect::<Option<Vec<&Hash>>>().map(over_digests)
        });
        let lost = || self.lacking(Error::Damaged("the database has lost part of the tree".into()));
        hashes.collect::<Option<_>>().ok_or_else(lost)
    }

    /// The heads' table is where a walk found the head.
    fn has_head(&self, _: &Head) -> Result<bool, Error> {
        Ok(true)
    }
}

/// A row changes only by being forgotten, so a walk needs no long transaction, which would hold up vacuuming.
pub(crate) struct Walk<'a> {
    store: &'a Postgres,
    size: u64,
    damaged_entry: Option<u64>,
}

impl<'a> Walk<'a> {
    pub fn new(store: &'a Postgres) -> Self {
        Self { store, size: 0, damaged_entry: None }
    }

    fn batches(
        &mut self,
        size: u64,
        visit: &mut dyn FnMut(Item) -> Result<(), Error>,
    ) -> Result<(), Error> {
        // Entries that were read ahead, and the damage that stopped the reading.
        let (mut ahead, mut damage) = (VecDeque::new(), None);
        let mut heads = Vec::new().into_iter();
        while self.size < size {
            self.damaged_entry = Some(self.size);
            if heads.len() == 0 {
                heads = self.store.head_rows(self.size + 1, ROWS_AT_ONCE)?.into_iter();
            }
            let head = heads.next().as_ref().map(rows::head).transpose()?;
            let Some(head) = head.filter(|head| head.size <= size) else {
                return Err(Error::Damaged(format!("no head covers entry {}", self.size)));
            };
            let count = (head.size - self.size) as usize;
            while ahead.len() < count {
                let next = self.size + ahead.len() as u64;
                if let Some(error) = damage {
                    self.damaged_entry = Some(next);
                    return Err(error);
                }
                let wanted = next..size.min(next + ROWS_AT_ONCE);
                damage = self.store.read_entries(wanted, BYTES_AT_ONCE, &mut ahead).err();
            }
            (self.size, self.damaged_entry) = (head.size, None);
            visit(Item::Batch(ahead.drain(..count).collect(), head))?;
        }
        Ok(())
    }

    fn notes(&self, visit: &mut dyn FnMut(Item) -> Result<(), Error>) -> Result<(), Error> {
        let first = "SELECT topic, key, row_check, value FROM tallylog_notes
                     ORDER BY topic, key LIMIT 256";
        let next = "SELECT topic, key, row_check, value FROM tallylog_notes
                    WHERE (topic, key) > ($1, $2) ORDER BY topic, key LIMIT 256";
        let mut rows = self.store.pool.query(first, &[])?;
        while let Some(last) = rows.last() {
            rows.iter().try_for_each(|row| visit(Item::Note(rows::note(row)?)))?;
            let (topic, key): (String, i64) = (column(last, 0)?, column(last, 1)?);
            rows = self.store.pool.query(next, &[&topic, &key])?;
        }
        Ok(())
    }
}

impl Source for Walk<'_> {
    fn walk(&mut self, visit: &mut dyn FnMut(Item) -> Result<(), Error>) -> Result<u64, Error> {
        let end = self.store.refresh();
        let size = match &end {
            Ok(end) => end.frontier.size(),
            // The first damage may lie earlier.
            Err(Error::Damaged(_)) => {
                let rows = self.store.pool.query("SELECT size FROM tallylog_log WHERE id", &[])?;
                number(rows::only(&rows)?, 0)?
            }
            Err(_) => return end.map(|end| end.clock),
        };
        self.batches(size, visit)?;
        self.notes(visit)?;
        Ok(end?.clock)
    }

    fn damaged_entry(&self) -> Option<u64> {
        self.damaged_entry
    }
}
