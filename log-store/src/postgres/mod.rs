//! The store in a PostgreSQL database, which any number of servers share.

mod forget;
mod pool;
mod read;
mod rows;
mod schema;
mod target;
mod tip;
mod tls;
mod turns;
mod write;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tallylog_merkle::{Hash, Node};
use tokio_postgres::config::TargetSessionAttrs;

use self::pool::Pool;
pub(crate) use self::read::Walk;
use self::rows::{bigint, note_key, number};
use self::target::Target;
use self::tip::LogRow;
use self::turns::Turns;
use crate::backend::{self, Backend, HALT, Item};
use crate::tree::{expect_whole, is_stub, shorten};
use crate::{Choose, Entry, Error, Head, NewEntry, Store, Tip};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    /// Changes nothing, so a standby will do.
    Read,
    /// Writes to a log that is there.
    Write,
    /// Also makes the tables.
    Create,
}

pub(crate) struct Postgres {
    pool: Pool,
    access: Access,
    seen: Mutex<Arc<LogRow>>,
    turns: Mutex<Turns>,
    /// Whether the last read of the tip found a synchronous standby configured.
    had_standby: AtomicBool,
    /// Set once the database has been found without a head that was seen.
    went_back: OnceLock<String>,
}

impl Postgres {
    pub fn open(url: &str, access: Access) -> Result<Self, Error> {
        let mut target = Target::parse(url)?;
        if access != Access::Read {
            target.config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        }
        let pool = Pool::new(target, schema::prepare_session)?;
        pool.check_sessions()?;
        pool.with(|connection| schema::prepare_tables(connection, access))?;
        Ok(Self {
            pool,
            access,
            seen: Mutex::default(),
            turns: Mutex::default(),
            had_standby: false.into(),
            went_back: OnceLock::new(),
        })
    }
}

impl Store for Postgres {
    fn is_shared(&self) -> bool {
        true
    }

    fn tip(&self) -> Result<Option<Tip>, Error> {
        let end = self.refresh()?;
        Ok(end.head.clone().map(|head| Tip { head, clock: end.clock }))
    }

    fn append(&self, entries: &[NewEntry], head: &Head) -> Result<(), Error> {
        expect_whole(entries)?;
        self.extend(None, &[(entries, head)])
    }

    fn advance_clock(&self, size: u64, time: u64) -> Result<(), Error> {
        self.move_clock(None, size, time)
    }

    fn entries(&self, start: u64, count: usize, max_bytes: usize) -> Result<Vec<Entry>, Error> {
        let mut entries = VecDeque::new();
        self.read_entries(self.page(start, count)?, max_bytes, &mut entries)?;
        Ok(entries.into_iter().map(|new| new.entry).collect())
    }

    fn digests(&self, start: u64, count: usize) -> Result<Vec<Hash>, Error> {
        backend::Derived::digests(self, start, count)
    }

    fn find(&self, digests: &[Hash]) -> Result<Vec<Option<u64>>, Error> {
        backend::Derived::find(self, digests)
    }

    fn by_subject(&self, subject: &Hash, start: u64, count: usize) -> Result<Vec<u64>, Error> {
        // Written so that only the index on both columns can give the order.
        let rows = self.pool.query(
            "SELECT index FROM tallylog_entries WHERE (subject, index) >= ($1, $2) AND subject <= $1
             ORDER BY subject, index LIMIT $3",
            &[&&shorten(subject)[..], &bigint(start), &bigint(count as u64)],
        )?;
        let found: Vec<u64> = rows.iter().map(|row| number(row, 0)).collect::<Result<_, _>>()?;
        self.reach(found.last().map_or(0, |index| index + 1)).map(|_| found)
    }

    fn nodes(&self, nodes: &[Node]) -> Result<Vec<Hash>, Error> {
        backend::Derived::nodes(self, nodes)
    }

    fn head_covering(&self, size: u64) -> Result<Option<Head>, Error> {
        self.released(self.read_head_covering(size)?)
    }

    fn head_at(&self, time: u64) -> Result<Option<Head>, Error> {
        let sql = "SELECT size, time, row_check, root, signed FROM tallylog_heads
                   WHERE time <= $1 ORDER BY time DESC, size DESC LIMIT 1";
        self.released(self.pool.query(sql, &[&bigint(time)])?.first().map(rows::head).transpose()?)
    }

    fn put_note(&self, topic: &str, key: u64, value: &[u8]) -> Result<(), Error> {
        self.put_notes(&[(topic, key, value)])
    }

    fn notes(&self, topic: &str, start: u64, count: usize) -> Result<Vec<(u64, Vec<u8>)>, Error> {
        let sql = "SELECT topic, key, row_check, value FROM tallylog_notes
                   WHERE topic = $1 AND key >= $2 ORDER BY key LIMIT $3";
        let rows = self.pool.query(sql, &[&topic, &note_key(start), &bigint(count as u64)])?;
        rows.iter().map(|row| rows::note(row).map(|note| (note.key, note.value))).collect()
    }

    fn last_note(&self, topic: &str) -> Result<Option<(u64, Vec<u8>)>, Error> {
        if topic == HALT
            && let Some(reason) = self.hold()?
        {
            return Ok(Some((u64::MAX, reason.into_bytes())));
        }
        let sql = "SELECT topic, key, row_check, value FROM tallylog_notes
                   WHERE topic = $1 ORDER BY key DESC LIMIT 1";
        let note = self.pool.query(sql, &[&topic])?.first().map(rows::note).transpose()?;
        Ok(note.map(|note| (note.key, note.value)))
    }

    fn forget(&self, ranges: &[Range<u64>], choose: Choose) -> Result<u64, Error> {
        self.forget_in(ranges, choose)
    }
}

impl Backend for Postgres {
    fn hold(&self) -> Result<Option<String>, Error> {
        rows::column(
            rows::only(&self.pool.query("SELECT hold FROM tallylog_log WHERE id", &[])?)?,
            0,
        )
    }

    fn swap_hold(&self, old: Option<&str>, new: Option<&str>) -> Result<(), Error> {
        let sql = "UPDATE tallylog_log SET hold = $2 WHERE id AND hold IS NOT DISTINCT FROM $1
                   RETURNING id";
        self.pool.query(sql, &[&old, &new])?.first().map(drop).ok_or(Error::Conflict)
    }

    fn import(&self, hold: &str, items: &[Item], clock: u64) -> Result<(), Error> {
        let (mut batches, mut notes) = (Vec::new(), BTreeMap::new());
        for item in items {
            match item {
                Item::Batch(entries, head) => batches.push((&entries[..], head)),
                Item::Note(note) => {
                    notes.insert((&note.topic[..], note.key), &note.value[..]);
                }
            }
        }
        if batches.iter().any(|(entries, _)| entries.iter().any(is_stub)) {
            self.raise_version()?;
        }
        self.extend(Some(hold), &batches)?;
        let notes: Vec<_> =
            notes.into_iter().map(|((topic, key), value)| (topic, key, value)).collect();
        self.put_notes(&notes)?;
        let end = self.refresh()?;
        self.move_clock(Some(hold), end.frontier.size(), clock.max(end.clock))
    }
}
