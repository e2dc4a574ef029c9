//! The tables' versions, and the settings on which durability rests.

use super::Access;
use super::pool::Connection;
use super::rows::{column, only};
use super::target::Target;
use crate::Error;

/// Version n is made by the first n of these. One that has been released is never edited.
const MIGRATIONS: [&str; 1] = [include_str!("migrations/1.sql")];
/// The same tables, once some entry in them is forgotten.
pub(super) const FORGETTING: i32 = 2;

/// Every query is a look-up by index. A plan made while a table was small must not say otherwise.
/// A commit that no standby confirmed shows only as a warning, so warnings must arrive.
const SESSION: &str = "
    SET default_transaction_isolation = 'read committed';
    SET statement_timeout = '10s';
    SET idle_in_transaction_session_timeout = '10s';
    SET enable_seqscan = off;
    SET jit = off;
    SET client_min_messages = warning;
    SET plan_cache_mode = force_generic_plan;
    SELECT set_config('synchronous_commit', CASE current_setting('synchronous_commit')
        WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, false)";

/// Sets up a new connection, which after a failover may lead to another machine.
pub(crate) fn prepare_session(connection: &mut Connection, target: &Target) -> Result<(), Error> {
    let trust = target.is_storage_trusted;
    connection.script(&format!("{SESSION}; SET tallylog.trust_storage = {trust}"))?;
    version(connection).map(drop)
}

/// Makes sure that the tables are there as this release wants them.
pub(crate) fn prepare_tables(connection: &mut Connection, access: Access) -> Result<(), Error> {
    if access != Access::Read {
        check_settings(connection)?;
    }
    if version(connection)? >= MIGRATIONS.len() {
        return Ok(());
    }
    if access != Access::Create {
        return Err(Error::Refused("that database holds no log; check the URL".into()));
    }
    // Servers that start together take turns. The number is "tallylog" in ASCII.
    connection.script("BEGIN; SELECT pg_advisory_xact_lock(8386103194290188135)")?;
    connection
        .script("CREATE TABLE IF NOT EXISTS tallylog_migrations (version integer PRIMARY KEY)")?;
    for (sql, number) in MIGRATIONS.iter().zip(1..).skip(version(connection)?) {
        connection.script(&format!("{sql}; INSERT INTO tallylog_migrations VALUES ({number})"))?;
    }
    connection.script("COMMIT")
}

pub(crate) fn unsynced() -> Error {
    Error::Refused(
        "PostgreSQL runs with fsync = off, so a power cut would take back signed heads. Set fsync = \
         on. Only if its storage is durable by other means, add trust_storage=true to the URL"
            .into(),
    )
}

fn version(connection: &mut Connection) -> Result<usize, Error> {
    let exists = connection.query("SELECT to_regclass('tallylog_migrations') IS NOT NULL", &[])?;
    if !column::<bool>(only(&exists)?, 0)? {
        return Ok(0);
    }
    let rows =
        connection.query("SELECT coalesce(max(version), 0) FROM tallylog_migrations", &[])?;
    let version: i32 = column(only(&rows)?, 0)?;
    usize::try_from(version).ok().filter(|_| version <= FORGETTING).ok_or_else(|| {
        Error::Refused(format!(
            "the database has format version {version}, and this release reads only up to version \
             {FORGETTING}. Use the release that wrote it, or a later one; nothing was changed"
        ))
    })
}

fn check_settings(connection: &mut Connection) -> Result<(), Error> {
    let rows = connection.query(
        "SELECT current_setting('fsync')::boolean OR current_setting('tallylog.trust_storage')::boolean,
                EXISTS (SELECT FROM pg_class WHERE relname LIKE 'tallylog\\_%'
                        AND relpersistence <> 'p' AND pg_table_is_visible(oid)),
                current_setting('full_page_writes')::boolean,
                current_setting('synchronous_standby_names') <> '',
                coalesce(current_setting('log_parameter_max_length', true), '') <> '0'
                    AND (current_setting('log_statement') IN ('mod', 'all')
                        OR current_setting('log_min_duration_statement') <> '-1')
                    OR coalesce(current_setting('log_parameter_max_length_on_error', true), '0') <> '0'",
        &[],
    )?;
    let is = |place: usize| column::<bool>(only(&rows)?, place);
    if !is(0)? {
        return Err(unsynced());
    }
    if is(1)? {
        return Err(Error::Refused(
            "one of the log's tables is unlogged, so a crash would empty it. Run ALTER TABLE … SET \
             LOGGED on it"
                .into(),
        ));
    }
    if !is(2)? {
        tracing::warn!(
            "PostgreSQL runs with full_page_writes = off: unless its file system never tears a \
             page, a power cut can damage the log"
        );
    }
    if !is(3)? {
        tracing::warn!(
            "PostgreSQL has no synchronous standby: do not fail over to a replica, which may lack \
             signed heads (see docs/postgresql.md)"
        );
    }
    if is(4)? {
        tracing::warn!(
            "PostgreSQL may log statements' parameters, among them heads that lost a race and would \
             pass for a fork. Set log_parameter_max_length and log_parameter_max_length_on_error to 0"
        );
    }
    Ok(())
}
