//! Connections, and blocking calls on them that always end.
//!
//! One thread drives all sockets. A caller waits on its own thread, which need not belong to any
//! runtime, and gives up at a deadline even if the database says nothing at all.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tokio::runtime::Runtime;
use tokio::task::AbortHandle;
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::types::ToSql;
use tokio_postgres::{
    AsyncMessage, Client, Config, NoTls, Row, SimpleQueryMessage, Socket, Statement,
};

use super::target::{Target, causes};
use crate::Error;

const CONNECTIONS: usize = 16;
/// Longer than the session's `statement_timeout`, so that a database that is there answers first.
const PATIENCE: Duration = Duration::from_secs(15);

pub(crate) type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

type Prepare = fn(&mut Connection, &Target) -> Result<(), Error>;

pub(crate) struct Pool {
    target: Target,
    /// Sets up each new connection.
    prepare: Prepare,
    /// Taken when the pool is dropped.
    runtime: Option<Runtime>,
    /// A place for each connection that is not in use; those that are open come last.
    idle: Mutex<Vec<Option<Connection>>>,
    returned: Condvar,
}

impl Pool {
    pub fn new(target: Target, prepare: Prepare) -> Result<Self, Error> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).thread_name("store-postgres").enable_all().build();
        let runtime = Some(runtime.map_err(|cause| Error::Unavailable(cause.to_string()))?);
        let idle = Mutex::new((0..CONNECTIONS).map(|_| None).collect());
        Ok(Self { target, prepare, runtime, idle, returned: Condvar::new() })
    }

    /// Runs one statement as a transaction of its own. The database never waits for this process
    /// while it holds a lock, so a server that is paused cannot block the others.
    pub fn query(&self, sql: &'static str, parameters: Parameters) -> Result<Vec<Row>, Error> {
        self.with(|connection| connection.query(sql, parameters))
    }

    pub fn with<T>(
        &self,
        work: impl FnOnce(&mut Connection) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut lease = self.lease()?;
        let open = lease.connection.take().filter(|connection| !connection.client.is_closed());
        let mut connection = open.map_or_else(|| self.connect(), Ok)?;
        let result = work(&mut connection);
        // After a failure the connection may be stuck, or lead to what is no longer the primary.
        lease.connection = result.is_ok().then_some(connection);
        result
    }

    /// Refuses a pooler that passes sessions from client to client, since the settings on which
    /// durability rests belong to the session. It shows by giving two connections the same session,
    /// or one connection another. This leaves nothing in a session that others may get.
    pub fn check_sessions(&self) -> Result<(), Error> {
        let pair = [self.connect_bare()?, self.connect_bare()?];
        let sessions = || Ok::<_, Error>([pair[0].session()?, pair[1].session()?]);
        let first = sessions()?;
        if first[0] == first[1] || sessions()? != first || sessions()? != first {
            return Err(Error::Refused(
                "the PostgreSQL URL leads to a pooler in transaction or statement mode, which would \
                 lose the settings that keep commits durable. Connect to the database directly, or \
                 set PgBouncer's pool_mode = session for it"
                    .into(),
            ));
        }
        Ok(())
    }

    fn lease(&self) -> Result<Lease<'_>, Error> {
        let mut idle = self.idle.lock();
        self.returned.wait_while_for(&mut idle, |idle| idle.is_empty(), PATIENCE);
        let busy = || Error::Unavailable("all connections to PostgreSQL are busy".into());
        Ok(Lease { pool: self, connection: idle.pop().ok_or_else(busy)? })
    }

    fn connect(&self) -> Result<Connection, Error> {
        let mut connection = self.connect_bare()?;
        (self.prepare)(&mut connection, &self.target)?;
        Ok(connection)
    }

    fn connect_bare(&self) -> Result<Connection, Error> {
        let runtime = self.runtime.as_ref().expect("the runtime lives as long as the pool");
        let Target { config, tls, .. } = self.target.clone();
        let task = runtime.spawn(async move {
            match tls {
                Some(tls) => Connection::open(config, tls).await,
                None => Connection::open(config, NoTls).await,
            }
        });
        let _abort = AbortOnDrop(task.abort_handle());
        let opened = wait(task)?.map_err(|cause| Error::Unavailable(cause.to_string()))?;
        opened.map_err(cannot_connect)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // A plain drop panics on another runtime's thread.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

struct Lease<'a> {
    pool: &'a Pool,
    connection: Option<Connection>,
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let mut idle = self.pool.idle.lock();
        let place = if self.connection.is_some() { idle.len() } else { 0 };
        idle.insert(place, self.connection.take());
        self.pool.returned.notify_one();
    }
}

pub(crate) struct Connection {
    client: Client,
    prepared: HashMap<&'static str, Statement>,
    warned: Arc<AtomicBool>,
    _driver: AbortOnDrop,
}

impl Connection {
    async fn open<Tls>(config: Config, tls: Tls) -> Result<Self, tokio_postgres::Error>
    where
        Tls: MakeTlsConnect<Socket, Stream: Send + 'static>,
    {
        let (client, mut socket) = config.connect(tls).await?;
        let warned = Arc::new(AtomicBool::new(false));
        let flag = warned.clone();
        let driver = tokio::spawn(async move {
            while let Some(Ok(message)) = std::future::poll_fn(|cx| socket.poll_message(cx)).await {
                if let AsyncMessage::Notice(notice) = message
                    && notice.parsed_severity() == Some(Severity::Warning)
                {
                    tracing::warn!("PostgreSQL says: {}", notice.message());
                    flag.store(true, Ordering::SeqCst);
                }
            }
        });
        Ok(Self {
            client,
            prepared: HashMap::new(),
            warned,
            _driver: AbortOnDrop(driver.abort_handle()),
        })
    }

    pub fn query(&mut self, sql: &'static str, parameters: Parameters) -> Result<Vec<Row>, Error> {
        if !self.prepared.contains_key(sql) {
            self.prepared.insert(sql, wait(self.client.prepare(sql))?.map_err(failed)?);
        }
        self.warned.store(false, Ordering::SeqCst);
        let rows = wait(self.client.query(&self.prepared[sql], parameters))?.map_err(failed)?;
        // When the wait for a standby is cancelled, the commit is reported with only a warning.
        if self.warned.load(Ordering::SeqCst) {
            return Err(Error::Unavailable("PostgreSQL did not confirm the commit".into()));
        }
        Ok(rows)
    }

    /// What tells this connection's session from any other, on any of the URL's hosts.
    fn session(&self) -> Result<Option<String>, Error> {
        let sql =
            "SELECT pg_backend_pid() || ' ' || extract(epoch FROM pg_postmaster_start_time())";
        let answer = wait(self.client.simple_query(sql))?.map_err(failed)?;
        Ok(answer.iter().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
            _ => None,
        }))
    }

    /// Runs several statements as one transaction.
    pub fn script(&mut self, sql: &str) -> Result<(), Error> {
        wait(self.client.batch_execute(sql))?.map_err(failed)
    }
}

struct AbortOnDrop(AbortHandle);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.abort();
    }
}

fn wait<T>(future: impl Future<Output = T>) -> Result<T, Error> {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    // Unconstrained, because the budget of a task on this thread would never be renewed.
    let mut future = pin!(tokio::task::unconstrained(future));
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Ok(output);
        }
        let silent = || Error::Unavailable(format!("PostgreSQL gave no answer in {PATIENCE:?}"));
        thread::park_timeout(deadline.checked_duration_since(Instant::now()).ok_or_else(silent)?);
    }
}

/// Any write may be tried again, so whatever is not known to be lasting counts as passing.
fn failed(error: tokio_postgres::Error) -> Error {
    let said = format!("PostgreSQL: {}", causes(&error));
    match error.code() {
        Some(&SqlState::UNDEFINED_TABLE) => Error::Behind(said),
        Some(&SqlState::DATA_CORRUPTED | &SqlState::INDEX_CORRUPTED) => Error::Damaged(said),
        Some(&SqlState::UNIQUE_VIOLATION) => Error::Invalid(format!("a row that it has ({said})")),
        _ => Error::Unavailable(said),
    }
}

fn cannot_connect(error: tokio_postgres::Error) -> Error {
    let cause = causes(&error);
    let advice = if cause.contains("UnsupportedCertVersion") {
        "Its certificate is of X.509 version 1: put the certificate that signed it in sslrootcert's \
         file, and use TLS 1.3"
    } else if cause.contains("TLS") {
        "Name its CA's certificate with sslrootcert=FILE, or do without TLS by sslmode=disable"
    } else {
        "Check that it runs, and the URL's host, port, user, password and database"
    };
    Error::Unavailable(format!("cannot connect to PostgreSQL: {cause}. {advice}"))
}
