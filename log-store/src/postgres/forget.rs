//! Forgetting entries: each row keeps its index and its digest, and gets the stub as its annex.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

use super::Postgres;
use super::rows::{bigint, checksum};
use super::schema::FORGETTING;
use crate::ranges::Ranges;
use crate::{Choose, Error};

const ROWS_AT_ONCE: u64 = 1024;
const BYTES_AT_ONCE: usize = 16 << 20;

/// Release 1.0 would take such rows for damage, so the same transaction raises the format's version.
const FORGET: &str = "
    WITH raised AS (
        INSERT INTO tallylog_migrations SELECT $4::integer
        WHERE NOT EXISTS (SELECT FROM tallylog_migrations WHERE version = $4) ON CONFLICT DO NOTHING
    )
    UPDATE tallylog_entries SET statement = '', subject = '', annex = stub, row_check = stub_check
    FROM unnest($1::bigint[], $2::bytea[], $3::integer[]) chosen (entry, stub, stub_check)
    WHERE index = entry AND index >= $5 AND index <= $6 AND subject <> '' RETURNING index";

impl Postgres {
    pub(super) fn forget_in(&self, ranges: &[Range<u64>], choose: Choose) -> Result<u64, Error> {
        let size = self.reach(ranges.last().map_or(0, |last| last.end))?;
        let mut forgotten = 0;
        for mut range in Ranges::given(ranges, size)?.iter() {
            while !range.is_empty() {
                let (mut entries, first) = (VecDeque::new(), range.start);
                let page = first..range.end.min(first + ROWS_AT_ONCE);
                self.read_entries(page, BYTES_AT_ONCE, &mut entries)?;
                range.start += entries.len() as u64;
                let whole =
                    entries.iter().zip(first..).filter(|(new, _)| !new.entry.is_forgotten());
                let stubs =
                    whole.filter_map(|(new, at)| Some((bigint(at), choose(at, &new.entry)?)));
                // One transaction: a crash leaves all of these rows as they were, or none.
                forgotten += self.put_stubs(&Vec::from_iter(stubs))?;
            }
        }
        Ok(forgotten)
    }

    /// Gives the number of rows that no other server had changed first.
    fn put_stubs(&self, stubs: &[(i64, Bytes)]) -> Result<u64, Error> {
        let (Some((first, _)), Some((last, _))) = (stubs.first(), stubs.last()) else {
            return Ok(0);
        };
        let indexes = Vec::from_iter(stubs.iter().map(|(index, _)| *index));
        let values = Vec::from_iter(stubs.iter().map(|(_, stub)| &stub[..]));
        let checks = Vec::from_iter(stubs.iter().map(|(index, stub)| checksum(*index, &[stub])));
        let rows =
            self.pool.query(FORGET, &[&indexes, &values, &checks, &FORGETTING, first, last])?;
        Ok(rows.len() as u64)
    }

    /// For rows that arrive forgotten, from another store.
    pub(super) fn raise_version(&self) -> Result<(), Error> {
        let raise = "INSERT INTO tallylog_migrations VALUES ($1) ON CONFLICT DO NOTHING";
        self.pool.query(raise, &[&FORGETTING]).map(drop)
    }
}
