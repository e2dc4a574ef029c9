"""The events in the outbox, and which attempts are open."""

import contextlib
import os
from collections.abc import Sequence
from sqlite3 import Connection

from . import _events as events
from ._database import Database
from ._errors import ConfigError, OutboxError, logger
from ._filelock import FileLock
from ._signer import Signer
from ._text import printable

_PRUNE_AT_ONCE = 500


class Outbox:
    """One worker's use of an outbox that others may share.

    A worker is alive for as long as it holds the lock on its file under `workers`. Those files
    are made and probed only inside a write transaction, so none is seen before it is locked.
    """

    def __init__(self, database: Database, signer: Signer) -> None:
        self._database = database
        self._signer = signer
        self._workers = database.folder / "workers"
        self._name = f"{os.getpid()}-{os.urandom(8).hex()}"
        self.is_stopping = False
        self.alive = database.write(self._join)

    def open(self, attempt: events.Draft) -> tuple[events.Event, int]:
        """Stores an ATTEMPT, and returns it with its place in the outbox."""
        event = events.sign_attempt(self._signer, attempt)

        def store(db: Connection) -> int:
            if self.is_stopping:
                raise OutboxError("the process is stopping, so no attempt can begin")
            row = (event.attempt, event.micros, self._name)
            db.execute("INSERT INTO open_attempts VALUES (?, ?, ?)", row)
            return _append(db, event)

        return event, self._database.write(store)

    def settle(self, attempt: str, micros: int, outcome: events.Draft) -> bool:
        """Stores the outcome, unless the attempt has one."""
        event = events.sign_outcome(self._signer, outcome, attempt, micros)
        return self._database.write(lambda db: _settle(db, event))

    def defer(self, attempt: str) -> bool:
        change = "UPDATE open_attempts SET worker = NULL WHERE attempt = ?"
        return self._database.write(lambda db: db.execute(change, (attempt,)).rowcount == 1)

    def deferred(self) -> list[str]:
        query = "SELECT attempt FROM open_attempts WHERE worker IS NULL ORDER BY micros"
        return self._database.read(lambda db: [attempt for (attempt,) in db.execute(query)])

    def find(self, attempt: str) -> tuple[int | None, int]:
        """The attempt's time if it is deferred, and how many events it has."""
        query = """SELECT
            (SELECT micros FROM open_attempts WHERE attempt = :id AND worker IS NULL),
            (SELECT count(*) FROM events WHERE attempt = :id)"""
        micros, count = self._database.read(
            lambda db: db.execute(query, {"id": attempt}).fetchone()
        )
        return micros, count

    def newest(self) -> int:
        query = "SELECT coalesce(max(seq), 0) FROM events"
        return int(self._database.read(lambda db: db.execute(query).fetchone()[0]))

    def recover(self) -> None:
        """Closes as ERROR what dead workers left open."""
        if count := self._database.write(self._recover):
            logger.warning("closed %d attempt(s) that a dead process left open as ERROR", count)

    def abandon(self) -> None:
        """Closes as ERROR what this worker has open."""
        self._database.write(lambda db: self._close_all(db, self._name, "recorder_closed"))

    def leave(self) -> None:
        self.alive.close()
        with contextlib.suppress(OSError):
            (self._workers / self._name).unlink()

    def prune(self, before_micros: int, logs: Sequence[int]) -> int:
        """Deletes the older attempts whose two events have a receipt from each of `logs`."""
        # The newest event stays, or SQLite would use its number again.
        query = f"""SELECT attempt FROM events WHERE attempt > ? AND attempt < ? GROUP BY attempt
            HAVING max(seq) < (SELECT max(seq) FROM events) AND sum((
                SELECT count(receipt) FROM deliveries
                WHERE log IN ({",".join(map(str, logs))}) AND seq = events.seq
            )) = {2 * len(logs)} ORDER BY attempt LIMIT {_PRUNE_AT_ONCE}"""
        after, before = "", events.new_id(max(before_micros, 0))[:13]

        def delete(db: Connection) -> list[tuple[str]]:
            attempts = db.execute(query, (after, before)).fetchall()
            db.executemany(
                "DELETE FROM deliveries WHERE log IN (SELECT id FROM logs)"
                " AND seq IN (SELECT seq FROM events WHERE attempt = ?)",
                attempts,
            )
            db.executemany("DELETE FROM events WHERE attempt = ?", attempts)
            return attempts

        count = 0
        while deleted := self._database.write(delete):
            count, (after,) = count + len(deleted), deleted[-1]
        return count

    def _join(self, db: Connection) -> FileLock:
        issuer = self._signer.issuer
        db.execute("INSERT INTO outbox SELECT ? WHERE NOT EXISTS (SELECT * FROM outbox)", (issuer,))
        (owner,) = db.execute("SELECT issuer FROM outbox").fetchone()
        if owner != issuer:
            raise ConfigError(
                f"the outbox {self._database.folder} belongs to issuer {printable(owner)}; "
                f"give {issuer} a folder of its own"
            )
        self._workers.mkdir(exist_ok=True)
        lock = FileLock(self._workers / self._name)
        if not lock.try_lock():
            lock.close()
            raise OSError("its file system does not grant locks; use a local disk")
        return lock

    def _recover(self, db: Connection) -> int:
        alive = {name for name in os.listdir(self._workers) if self._is_alive(name)}
        rows = db.execute("SELECT DISTINCT worker FROM open_attempts WHERE worker IS NOT NULL")
        dead = {name for (name,) in rows} - alive - {self._name}
        return sum(self._close_all(db, name, "process_died") for name in dead)

    def _is_alive(self, name: str) -> bool:
        path = self._workers / name
        with contextlib.closing(FileLock(path)) as lock:
            if not lock.try_lock():
                return True
        path.unlink(missing_ok=True)
        return False

    def _close_all(self, db: Connection, worker: str, code: str) -> int:
        query = "SELECT attempt, micros FROM open_attempts WHERE worker = ?"
        attempts = db.execute(query, (worker,)).fetchall()
        for attempt, micros in attempts:
            _settle(db, events.sign_outcome(self._signer, events.error(code), attempt, micros))
        return len(attempts)


def _settle(db: Connection, outcome: events.Event) -> bool:
    if not db.execute("DELETE FROM open_attempts WHERE attempt = ?", (outcome.attempt,)).rowcount:
        return False
    _append(db, outcome)
    return True


def _append(db: Connection, event: events.Event) -> int:
    row = (event.attempt, event.type, event.statement)
    return db.execute("INSERT INTO events VALUES (NULL, ?, ?, ?)", row).lastrowid or 0
