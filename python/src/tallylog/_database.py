"""The outbox's SQLite file: its format, and one connection that threads share."""

import sqlite3
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ._errors import OutboxError

T = TypeVar("T")

_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"Tlyo")
_BUSY_SECONDS = 30
_SCHEMA = (
    "CREATE TABLE outbox (issuer TEXT NOT NULL)",
    """CREATE TABLE events (
        seq INTEGER PRIMARY KEY, attempt TEXT NOT NULL, type TEXT NOT NULL, statement BLOB NOT NULL
    )""",
    "CREATE INDEX events_by_attempt ON events (attempt)",
    # An outcome is stored only by the transaction that deletes this row, so there is just one.
    # A deferred attempt has no worker.
    """CREATE TABLE open_attempts (
        attempt TEXT PRIMARY KEY, micros INTEGER NOT NULL, worker TEXT
    ) WITHOUT ROWID""",
    # Each event up to `sent` has a delivery.
    """CREATE TABLE logs (
        id INTEGER PRIMARY KEY, checkpoint_key TEXT NOT NULL UNIQUE,
        sent INTEGER NOT NULL DEFAULT 0, key_sequence INTEGER NOT NULL DEFAULT 0, key_changes BLOB
    )""",
    # A delivery has a receipt, or else is due to be sent again, has a problem, or both.
    """CREATE TABLE deliveries (
        log INTEGER NOT NULL, seq INTEGER NOT NULL, due INTEGER NOT NULL,
        problem TEXT, kid TEXT, receipt BLOB, PRIMARY KEY (log, seq)
    )""",
    "CREATE INDEX without_receipt ON deliveries (log, due, seq) WHERE receipt IS NULL",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {_VERSION}",
)


class Database:
    """What `write` has returned from is on the disk."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._lock = threading.RLock()
        self.user: int | None = None
        """The thread that is in a transaction."""
        self._closed = False
        self._connection: sqlite3.Connection | None = None

    def read(self, query: Callable[[sqlite3.Connection], T]) -> T:
        return self._run("BEGIN", query)

    def write(self, change: Callable[[sqlite3.Connection], T]) -> T:
        return self._run("BEGIN IMMEDIATE", change)

    def suspend(self) -> None:
        """Disconnects until `resume`. A connection that crosses a fork can corrupt the file."""
        self._lock.acquire()
        self._disconnect()

    def resume(self) -> None:
        self._lock.release()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._disconnect()

    def _run(self, begin: str, work: Callable[[sqlite3.Connection], T]) -> T:
        with self._lock:
            # A finalizer or a signal handler can run in the middle of this thread's transaction.
            if self._closed or self.user:
                state = "closed" if self._closed else "in use by this thread"
                raise OutboxError(f"the outbox {self.folder} is {state}")
            try:
                self.user = threading.get_ident()
                self._connection = connection = self._connection or self._connect()
                with connection:
                    connection.execute(begin)
                    return work(connection)
            except (sqlite3.Error, OSError) as error:
                raise OutboxError(f"cannot use the outbox {self.folder}: {error}") from error
            finally:
                self.user = None

    def _connect(self) -> sqlite3.Connection:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        path = self.folder / "outbox.sqlite3"
        connection = sqlite3.connect(
            path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False
        )
        try:
            is_new = self._is_new(connection)
            _use_wal(connection)
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute("PRAGMA fullfsync = ON")
            if is_new:
                self._create(connection)
        except BaseException:
            connection.close()
            raise
        return connection

    def _is_new(self, connection: sqlite3.Connection) -> bool:
        application, version, tables = connection.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if (application, version, tables) == (0, 0, 0):
            return True
        if application != _APPLICATION_ID:
            raise OutboxError(f"{self.folder} holds a database that is not a Tallylog outbox")
        if version != _VERSION:
            raise OutboxError(
                f"the outbox {self.folder} has format version {version}, and this release reads "
                f"only {_VERSION}; upgrade the tallylog package"
            )
        return False

    def _create(self, connection: sqlite3.Connection) -> None:
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            # Another worker may have got here first.
            if self._is_new(connection):
                for statement in _SCHEMA:
                    connection.execute(statement)

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None


def _use_wal(connection: sqlite3.Connection) -> None:
    """SQLite does not wait for the lock that this takes, so workers that start together must."""
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL").fetchone()
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)
