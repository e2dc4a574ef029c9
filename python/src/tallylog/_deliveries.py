"""What the outbox knows of one log: what it was sent, and what it answered."""

from collections.abc import Sequence
from sqlite3 import Connection
from typing import Any, NamedTuple

import cbor2

from . import _cose as cose
from ._database import Database
from ._errors import OutboxError, VerificationError
from ._receipts import Verifier
from ._trust import Trust

# Left to itself, SQLite walks all of a log's deliveries by the primary key.
_WITHOUT_RECEIPT = "deliveries INDEXED BY without_receipt"


class Answer(NamedTuple):
    """With neither a problem nor a receipt, the event is to be sent again later."""

    seq: int
    problem: str | None = None
    kid: str | None = None
    receipt: bytes | None = None


class Deliveries:
    def __init__(self, database: Database, pinned: Trust) -> None:
        self._database = database
        self._pinned = pinned
        self.id = database.write(self._add_log)

    def verifier(self) -> Verifier:
        """The pinned trust, after the key changes that any worker has seen.

        The signed changes are stored, not the keys, so trust still comes from the trust file alone.
        """
        [(changes,)] = self._query("SELECT key_changes FROM logs WHERE id = :log")
        verifier = Verifier(self._pinned)
        try:
            if changes:
                verifier.follow(cose.as_list(cose.decode(changes), bytes, "key changes"))
        except VerificationError as error:
            raise OutboxError(
                f"the key changes in the outbox {self._database.folder} do not follow from the "
                f"trust file ({error}); fetch a new trust file"
            ) from None
        return verifier

    def waiting(self, limit: int) -> list[tuple[int, bytes]]:
        """The oldest events that are to be sent."""
        again = self._query(
            f"""SELECT seq, statement FROM {_WITHOUT_RECEIPT} CROSS JOIN events USING (seq)
            WHERE log = :log AND receipt IS NULL AND due = 1 ORDER BY seq LIMIT :limit""",
            limit=limit,
        )
        return again + self._query(
            """SELECT seq, statement FROM events
            WHERE seq > (SELECT sent FROM logs WHERE id = :log) ORDER BY seq LIMIT :limit""",
            limit=limit - len(again),
        )

    def store(self, answers: Sequence[Answer], verifier: Verifier) -> None:
        """Takes the answers to a first part of `waiting`, and the key changes that they carried."""
        rows = [
            (self.id, not (problem or receipt), problem, kid, receipt, seq)
            for seq, problem, kid, receipt in answers
        ]

        def change(db: Connection) -> None:
            db.executemany(
                "INSERT OR REPLACE INTO deliveries (log, due, seq, problem, kid, receipt)"
                " SELECT ?, ?, seq, ?, ?, ? FROM events WHERE seq = ?",
                rows,
            )
            newest = max(answer.seq for answer in answers)
            db.execute("UPDATE logs SET sent = max(sent, ?) WHERE id = ?", (newest, self.id))
            self._learn(db, verifier)

        self._database.write(change)

    def resend(self) -> int:
        change = f"""UPDATE {_WITHOUT_RECEIPT} SET due = 1
            WHERE log = ? AND receipt IS NULL AND problem IS NOT NULL"""
        return self._database.write(lambda db: db.execute(change, (self.id,)).rowcount)

    def count(self, first: int, last: int) -> tuple[int, int]:
        """How many of these events are pending, and how many are refused."""
        [(unsent, due, refused)] = self._query(
            f"""SELECT
                (SELECT count(*) FROM events WHERE seq <= :last
                    AND seq > max(:first - 1, (SELECT sent FROM logs WHERE id = :log))),
                total(due), total(NOT due)
            FROM {_WITHOUT_RECEIPT} WHERE log = :log AND receipt IS NULL AND due IN (0, 1)
                AND seq BETWEEN :first AND :last""",
            first=first,
            last=last,
        )
        return unsent + int(due), int(refused)

    def refused(self) -> list[tuple[str, str, str, bytes]]:
        return self._query(
            f"""SELECT attempt, type, problem, statement
            FROM {_WITHOUT_RECEIPT} CROSS JOIN events USING (seq)
            WHERE log = :log AND receipt IS NULL AND problem IS NOT NULL ORDER BY seq"""
        )

    def problem(self, seq: int) -> str | None:
        rows = self._query("SELECT problem FROM deliveries WHERE log = :log AND seq = :n", n=seq)
        return rows[0][0] if rows else None

    def receipts(self, attempt: str) -> list[tuple[str, bytes, bytes]]:
        return self._query(
            """SELECT type, statement, receipt FROM events CROSS JOIN deliveries USING (seq)
            WHERE log = :log AND attempt = :attempt AND receipt IS NOT NULL ORDER BY seq""",
            attempt=attempt,
        )

    def _add_log(self, db: Connection) -> int:
        name = (self._pinned.checkpoint_key,)
        db.execute("INSERT OR IGNORE INTO logs (checkpoint_key) VALUES (?)", name)
        (self.id,) = db.execute("SELECT id FROM logs WHERE checkpoint_key = ?", name).fetchone()
        self._learn(db, Verifier(self._pinned))
        return int(self.id)

    def _learn(self, db: Connection, verifier: Verifier) -> None:
        """Keeps newer key changes, and has the receipts of revoked keys fetched afresh."""
        trust = verifier.trust
        changes = cbor2.dumps(list(verifier.changes)) if verifier.changes else None
        is_newer = db.execute(
            """UPDATE logs SET key_sequence = :sequence,
                key_changes = coalesce(:changes, key_changes)
            WHERE id = :log AND (key_sequence < :sequence OR key_sequence = :sequence
                AND key_changes IS NOT coalesce(:changes, key_changes))""",
            {"log": self.id, "sequence": trust.sequence, "changes": changes},
        ).rowcount
        if is_newer:
            db.executemany(
                "UPDATE deliveries SET receipt = NULL, kid = NULL, due = 1"
                " WHERE log = ? AND kid = ?",
                [(self.id, kid) for kid in trust.revoked],
            )

    def _query(self, query: str, **values: object) -> list[Any]:
        values["log"] = self.id
        return self._database.read(lambda db: db.execute(query, values).fetchall())
