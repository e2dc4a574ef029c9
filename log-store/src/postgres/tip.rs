//! The end of the log: reading it, making sure that it is durable, and that it never goes back.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tallylog_merkle::Frontier;
use tokio_postgres::Row;

use super::rows::{self, bigint, column, number, only};
use super::{Access, Postgres};
use crate::{Error, Head};

/// The last column is the root of the head whose size is `$1`.
const READ: &str = "
    SELECT head.size, head.time, head.row_check, head.root, head.signed,
           log.size, log.frontier, log.clock, log.hold,
           current_setting('synchronous_standby_names') <> '',
           (current_setting('fsync')::boolean OR current_setting('tallylog.trust_storage')::boolean),
           (SELECT root FROM tallylog_heads WHERE size = $1)
    FROM tallylog_log log
    LEFT JOIN LATERAL (SELECT * FROM tallylog_heads WHERE size = log.size LIMIT 1) head ON true
    WHERE log.id";

/// Waits for any append that is under way. Its commit is later in the write-ahead log than all that
/// was read before, so once it is confirmed, all of that is on every synchronous standby.
const BARRIER: &str = "UPDATE tallylog_log SET clock = clock WHERE id";

const WENT_BACK: &str = "the database lost a head that the log had signed, as after a restore from \
    a stale backup or a failover to a replica that lagged";

/// The row of `tallylog_log`.
#[derive(Default)]
pub(crate) struct LogRow {
    pub head: Option<Head>,
    pub frontier: Frontier,
    pub clock: u64,
    pub hold: Option<String>,
    /// Whether PostgreSQL has `fsync` on, or is trusted to do without.
    pub synced: bool,
}

impl Postgres {
    /// The newest durable end that this process has seen.
    pub(super) fn seen(&self) -> Arc<LogRow> {
        self.seen.lock().clone()
    }

    pub(super) fn remember(&self, end: LogRow) -> Arc<LogRow> {
        let end = Arc::new(end);
        let mut seen = self.seen.lock();
        if end.frontier.size() >= seen.frontier.size() {
            *seen = end.clone();
        }
        end
    }

    /// Reads the end anew.
    pub(super) fn refresh(&self) -> Result<Arc<LogRow>, Error> {
        self.check_not_behind()?;
        // Taken first, so that a sound database can only be level with it or ahead.
        let seen = self.seen();
        let rows = self.pool.query(READ, &[&bigint(seen.frontier.size())])?;
        let row = only(&rows)?;
        let end = parse(row)?;
        let root_then: Option<&[u8]> = column(row, 11)?;
        if let Some(head) = &seen.head
            && (end.frontier.size() < head.size || root_then != Some(&head.root))
        {
            let size = head.size;
            // A flipped bit can be mended, so it must fail here and not stop the log for good.
            self.read_head_covering(size)?;
            self.went_back.get_or_init(|| format!("the database lacks the head of size {size}"));
            self.check_not_behind()?;
        }
        // With a standby, a commit can show before the standby has it: after a restart, or when
        // its wait was cancelled.
        let is_new = (end.frontier.size(), end.clock) > (seen.frontier.size(), seen.clock);
        let has_standby = column::<bool>(row, 9)? && self.access != Access::Read;
        if self.had_standby.swap(has_standby, Ordering::Relaxed) && !has_standby {
            tracing::warn!(
                "PostgreSQL no longer has a synchronous standby, as after a failover: new entries \
                 are on one machine only. Set synchronous_standby_names before the next failover"
            );
        }
        if is_new && has_standby {
            self.confirm(&end)?;
        }
        Ok(self.remember(end))
    }

    /// The size of the log, read anew only if what was seen is below `wanted`.
    pub(super) fn reach(&self, wanted: u64) -> Result<u64, Error> {
        let size = self.seen().frontier.size();
        if size >= wanted { Ok(size) } else { Ok(self.refresh()?.frontier.size()) }
    }

    /// Whether `head`, whose commit had no clear answer, is durably in the log.
    pub(super) fn look_up(&self, head: &Head) -> Result<bool, Error> {
        self.pool.query(BARRIER, &[])?;
        Ok(self.read_head_covering(head.size)?.as_ref() == Some(head))
    }

    /// Fails for good once the database has been found behind.
    pub(super) fn check_not_behind(&self) -> Result<(), Error> {
        let Some(what) = self.went_back.get() else { return Ok(()) };
        // Servers that did not see the lost head, or start later, must not go on either.
        if self.access != Access::Read {
            let hold = "UPDATE tallylog_log SET hold = $1 WHERE id AND hold IS NULL AND NOT EXISTS
                        (SELECT FROM tallylog_heads WHERE size = $2 AND root = $3 AND size <= tallylog_log.size)";
            let lost = &self.seen().frontier;
            let held =
                self.pool.query(hold, &[&WENT_BACK, &bigint(lost.size()), &&lost.root()[..]]);
            if let Err(error) = held {
                tracing::error!(%error, "stop every server of this log: it could not be marked");
            }
        }
        Err(Error::Behind(what.clone()))
    }

    /// The barrier, on a database that still has `end`: there may have been a failover since.
    fn confirm(&self, end: &LogRow) -> Result<(), Error> {
        let Some(head) = &end.head else { return Ok(()) };
        let barrier = "UPDATE tallylog_log SET clock = clock WHERE id AND clock >= $3 AND EXISTS
                       (SELECT FROM tallylog_heads WHERE size = $1 AND root = $2) RETURNING id";
        let rows =
            self.pool.query(barrier, &[&bigint(head.size), &&head.root[..], &bigint(end.clock)])?;
        let changed = || Error::Unavailable("the database changed while it was read".into());
        rows.first().map(drop).ok_or_else(changed)
    }
}

fn parse(row: &Row) -> Result<LogRow, Error> {
    let size = number(row, 5)?;
    let head = column::<Option<i64>>(row, 0)?.map(|_| rows::head(row)).transpose()?;
    let frontier = Frontier::new(size, column::<&[u8]>(row, 6)?.as_chunks().0.to_vec()).ok();
    let frontier = frontier
        .filter(|frontier| head.as_ref().map_or(size == 0, |head| head.root == frontier.root()))
        .ok_or_else(|| {
            Error::Damaged(format!("the database has no head for its {size} entries"))
        })?;
    let (clock, hold, synced) = (number(row, 7)?, column(row, 8)?, column(row, 10)?);
    Ok(LogRow { head, frontier, clock, hold, synced })
}
