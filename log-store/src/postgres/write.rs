//! Writing. Each write is one statement that changes nothing unless the log is as it was read.

use std::sync::Arc;

use tallylog_merkle::{Frontier, Hash};

use super::rows::{bigint, checksum, column, head_checksum, node_id, note_key, number, only};
use super::tip::LogRow;
use super::turns::Attempt;
use super::{Postgres, schema};
use crate::backend::held;
use crate::tree::{Growth, Subject, is_stub, size_before};
use crate::{Error, Head, NewEntry};

/// Of two servers that extend the same tree, the second waits for the first one's row lock, finds
/// the row changed, and so inserts nothing.
const EXTEND: &str = "
    WITH moved AS (
        UPDATE tallylog_log SET size = $5, frontier = $6, clock = $7
        WHERE id AND size = $1 AND frontier = $2 AND clock <= $3 AND hold IS NOT DISTINCT FROM $4
              AND (current_setting('fsync')::boolean OR current_setting('tallylog.trust_storage')::boolean)
        RETURNING id
    ), entries AS (
        INSERT INTO tallylog_entries
        SELECT unnest($8::bigint[]), unnest($9::integer[]), unnest($10::integer[]),
               unnest($11::bytea[]), unnest($12::bytea[]), unnest($13::bytea[]), unnest($14::bytea[])
        FROM moved
    ), nodes AS (
        INSERT INTO tallylog_nodes
        SELECT unnest($15::bigint[]), unnest($16::integer[]), unnest($17::bytea[]) FROM moved
    ), heads AS (
        INSERT INTO tallylog_heads
        SELECT unnest($18::bigint[]), unnest($19::bigint[]), unnest($20::integer[]),
               unnest($21::bytea[]), unnest($22::bytea[])
        FROM moved
    )
    SELECT EXISTS (SELECT FROM moved), (extract(epoch FROM clock_timestamp()) * 1000)::bigint,
           (SELECT last_value FROM tallylog_pause)";

pub(crate) type Batch<'a> = (&'a [NewEntry], &'a Head);

impl Postgres {
    /// Appends batches to a log that is under `hold`, all or none.
    pub(super) fn extend(&self, hold: Option<&str>, batches: &[Batch]) -> Result<(), Error> {
        let (Some((entries, first)), Some((_, last))) = (batches.first(), batches.last()) else {
            return Ok(());
        };
        let before = self.end_at(size_before(entries, first)?)?;
        let mut frontier = before.frontier.clone();
        let mut nodes: Vec<(i64, Hash)> = Vec::new();
        for (entries, head) in batches {
            let growth = Growth::of(&frontier, entries);
            if !growth.leads_to(head) {
                return Err(self.explain_refusal(hold));
            }
            nodes.extend(growth.nodes.iter().map(|(node, hash)| (node_id(*node), *hash)));
            frontier = growth.frontier;
        }
        match self.take_turn(|| self.send(hold, &before.frontier, &frontier, batches, &nodes)) {
            Ok(true) => {}
            Ok(false) => return Err(self.explain_refusal(hold)),
            // The answer was lost, but the commit may not have been. If it is not found it may yet
            // arrive, which is harmless: it extends the tree that it read, or does nothing.
            Err(Error::Unavailable(_)) if self.look_up(last)? => {}
            Err(error) => return Err(error),
        }
        let (head, hold) = (Some(Head::clone(last)), hold.map(str::to_owned));
        self.remember(LogRow { head, frontier, clock: last.time, hold, synced: true });
        Ok(())
    }

    pub(super) fn move_clock(&self, hold: Option<&str>, size: u64, time: u64) -> Result<(), Error> {
        let frontier = self.end_at(size)?.frontier.hashes().concat();
        let moved = self.pool.query(
            "UPDATE tallylog_log SET clock = $3
             WHERE id AND size = $1 AND frontier = $2 AND clock <= $3
                   AND hold IS NOT DISTINCT FROM $4
                   AND (current_setting('fsync')::boolean
                        OR current_setting('tallylog.trust_storage')::boolean)
             RETURNING id",
            &[&bigint(size), &frontier, &bigint(time), &hold],
        )?;
        if moved.is_empty() { Err(self.explain_refusal(hold)) } else { Ok(()) }
    }

    /// Keeps notes, of which no two have the same topic and key.
    pub(super) fn put_notes(&self, notes: &[(&str, u64, &[u8])]) -> Result<(), Error> {
        let keys = each(notes, |note| note_key(note.1));
        let checks = each(notes, |note| checksum(note_key(note.1), &[note.0.as_bytes(), note.2]));
        let put = "INSERT INTO tallylog_notes
                   SELECT * FROM unnest($1::text[], $2::bigint[], $3::integer[], $4::bytea[])
                   ON CONFLICT (topic, key)
                   DO UPDATE SET row_check = excluded.row_check, value = excluded.value";
        let (topics, values) = (each(notes, |note| note.0), each(notes, |note| note.2));
        self.pool.query(put, &[&topics, &keys, &checks, &values]).map(drop)
    }

    /// The end of the log, which the caller takes to be at `size`.
    fn end_at(&self, size: u64) -> Result<Arc<LogRow>, Error> {
        self.check_not_behind()?;
        let seen = self.seen();
        let end = if seen.frontier.size() < size { self.refresh()? } else { seen };
        if end.frontier.size() == size { Ok(end) } else { Err(Error::Conflict) }
    }

    /// Runs [`EXTEND`].
    fn send(
        &self,
        hold: Option<&str>,
        before: &Frontier,
        after: &Frontier,
        batches: &[Batch],
        nodes: &[(i64, Hash)],
    ) -> Result<Attempt, Error> {
        let entries = batches.iter().flat_map(|batch| batch.0).zip(bigint(before.size())..);
        let entries: Vec<(i64, &[u8], &NewEntry)> =
            entries.map(|(new, index)| (index, subject(new), new)).collect();
        let heads = each(batches, |batch| batch.1);
        let rows = self.pool.query(
            EXTEND,
            &[
                &bigint(before.size()),
                &before.hashes().concat(),
                &bigint(heads[0].time),
                &hold,
                &bigint(after.size()),
                &after.hashes().concat(),
                &bigint(heads[heads.len() - 1].time),
                &each(&entries, |(index, ..)| *index),
                &each(&entries, |(index, _, new)| checksum(*index, &[&new.digest])),
                &each(&entries, |(index, subject, new)| {
                    checksum(*index, &[subject, &new.entry.annex])
                }),
                &each(&entries, |(.., new)| &new.digest[..]),
                &each(&entries, |(_, subject, _)| *subject),
                &each(&entries, |(.., new)| &new.entry.annex[..]),
                &each(&entries, |(.., new)| &new.entry.statement[..]),
                &each(nodes, |(id, _)| *id),
                &each(nodes, |(id, hash)| checksum(*id, &[hash])),
                &each(nodes, |(_, hash)| &hash[..]),
                &each(&heads, |head| bigint(head.size)),
                &each(&heads, |head| bigint(head.time)),
                &each(&heads, |head| head_checksum(head)),
                &each(&heads, |head| &head.root[..]),
                &each(&heads, |head| &head.signed[..]),
            ],
        )?;
        let row = only(&rows)?;
        Ok(Attempt { won: column(row, 0)?, now: number(row, 1)?, pause_ends: number(row, 2)? })
    }

    /// Why a write under `hold` changed nothing.
    fn explain_refusal(&self, hold: Option<&str>) -> Error {
        match self.refresh() {
            Err(error) => error,
            Ok(end) if !end.synced => schema::unsynced(),
            Ok(end) => match end.hold.as_deref() {
                Some(reason) if Some(reason) != hold => held(reason),
                _ => Error::Conflict,
            },
        }
    }
}

/// A forgotten entry's row is known by having no subject.
fn subject(new: &NewEntry) -> &[u8] {
    if is_stub(new) { &[] } else { &new.subject[..size_of::<Subject>()] }
}

/// One column of some rows.
fn each<'a, Row, Value>(rows: &'a [Row], value: impl Fn(&'a Row) -> Value) -> Vec<Value> {
    rows.iter().map(value).collect()
}
