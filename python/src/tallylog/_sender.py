"""The thread that takes the outbox's events to one log."""

import random
import threading
import time
from collections.abc import Mapping
from typing import Any

from . import _cose as cose
from ._database import Database
from ._deliveries import Answer, Deliveries
from ._endpoint import Endpoint, Log, SendError, describe
from ._errors import TallylogError, VerificationError, logger
from ._filelock import FileLock
from ._receipts import Verifier

_BATCH = 1000
_IDLE_SECONDS = 0.2
_MAX_BACKOFF_SECONDS = 30.0
_PATIENCE_SECONDS = 10.0


class Sender:
    """Sending the same bytes again is harmless, so a crash at any step loses nothing."""

    def __init__(self, database: Database, log: Log) -> None:
        self.url = log.url
        self.deliveries = Deliveries(database, log.trust)
        self.error: str | None = None
        self.failures = 0
        """How many tries in a row have failed."""
        self._endpoint = Endpoint(log)
        self.turn = FileLock(database.folder / f"sender-{self.deliveries.id}.lock")
        """Held while sending, so that workers do not all send the same events."""
        self._had_turn = time.monotonic()
        self._batch = _BATCH
        self._hurry = threading.Event()
        self._stop = threading.Event()
        self.thread = threading.Thread(target=self._run, name="tallylog-sender", daemon=True)

    def hurry(self) -> None:
        self._hurry.set()

    def stop(self) -> None:
        self._stop.set()
        self._hurry.set()

    def _run(self) -> None:
        while not self._stop.is_set():
            self._hurry.clear()
            try:
                is_full = self._take_turn()
            except Exception as error:
                self._back_off(error)
            else:
                if not is_full and not self._stop.is_set():
                    self._hurry.wait(_IDLE_SECONDS)
        self._endpoint.close()

    def _back_off(self, error: Exception) -> None:
        if self._stop.is_set():
            return
        message = str(error) if isinstance(error, SendError | TallylogError) else repr(error)
        if message != self.error:
            logger.warning("cannot send to %s, so events wait in the outbox: %s", self.url, message)
        self.error = message
        self.failures += 1
        # Those who wait for a receipt cut the backoff short, but not this first pause.
        if not self._stop.wait(max(self._endpoint.retry_after, _IDLE_SECONDS)):
            backoff = min(_IDLE_SECONDS * 2 ** min(self.failures, 16), _MAX_BACKOFF_SECONDS)
            self._hurry.wait(backoff * random.SystemRandom().uniform(0.5, 1))

    def _take_turn(self) -> bool:
        """Sends one batch, and tells whether more may be waiting."""
        # A worker that is frozen in its turn must not stop the others for good.
        if is_ours := self.turn.try_lock():
            self._had_turn = time.monotonic()
        elif time.monotonic() - self._had_turn < _PATIENCE_SECONDS:
            return False
        try:
            waiting = self.deliveries.waiting(self._batch)
            if waiting:
                self._send(waiting)
        finally:
            if is_ours:
                self.turn.unlock()
        self.error, self.failures = None, 0
        return len(waiting) >= self._batch

    def _send(self, events: list[tuple[int, bytes]]) -> None:
        try:
            results = self._endpoint.register([statement for _, statement in events])
        except SendError as error:
            if error.status != 413:
                raise
            if len(events) > 1:
                self._batch = len(events) // 2
                return
            # It was this event that made the batches too large.
            self._batch = _BATCH
            results = [{"status": 413, "title": "Too large", "detail": str(error)}]
        verifier = self.deliveries.verifier()
        answers = [_judge(verifier, *pair) for pair in zip(events, results, strict=True)]
        self.deliveries.store(answers, verifier)
        if problems := [answer.problem for answer in answers if answer.problem]:
            logger.error(
                "%d event(s) got no valid receipt from %s. They stay in the outbox: mend the cause "
                "and call resend(), or restart. The first: %s",
                len(problems),
                self.url,
                problems[0],
            )
        if later := next((result for result in results if _is_for_later(result)), None):
            raise SendError(_describe(later))


def _judge(verifier: Verifier, event: tuple[int, bytes], result: Mapping[Any, Any]) -> Answer:
    seq, statement = event
    if _is_for_later(result):
        return Answer(seq)
    if result["status"] != 201:
        return Answer(seq, problem=_describe(result))
    try:
        receipt = cose.exactly(result.get("receipt"), bytes, "it")
        return Answer(seq, kid=verifier.verify(statement, receipt).kid, receipt=receipt)
    except VerificationError as error:
        return Answer(seq, problem=f"the receipt does not verify: {error}")


def _is_for_later(result: Mapping[Any, Any]) -> bool:
    return bool(result["status"] in (408, 429) or result["status"] >= 500)


def _describe(result: Mapping[Any, Any]) -> str:
    return describe(result["status"], result.get("title", ""), result.get("detail", ""))
