"""What a recorder has in each process: a connection, locks and threads. None survives a fork."""

import os
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from ._database import Database
from ._endpoint import Log
from ._errors import OutboxError, logger
from ._events import Draft
from ._outbox import Outbox
from ._sender import Sender
from ._shutdown import on_sigterm
from ._signer import Signer

_UPKEEP_SECONDS = 2

no_fork = threading.RLock()
"""Held while a worker is made or unmade, and during a fork."""
_workers: list["Worker"] = []


class Worker:
    """Make one only while holding `no_fork`."""

    def __init__(self, folder: Path, signer: Signer, logs: Sequence[Log]) -> None:
        self.pid = os.getpid()
        self._database = Database(folder)
        self._unwritten: deque[tuple[str, int, Draft]] = deque()
        self._stop = threading.Event()
        self.senders: list[Sender] = []
        with ExitStack() as undo:
            undo.callback(self._database.close)
            self.outbox = Outbox(self._database, signer)
            undo.callback(self.outbox.leave)
            for log in logs:
                self.senders.append(Sender(self._database, log))
                undo.callback(self.senders[-1].turn.close)
            self.outbox.recover()
            self._release = undo.pop_all()
        _workers.append(self)
        on_sigterm(_workers)
        threading.Thread(target=self._keep_up, name="tallylog-upkeep", daemon=True).start()
        for sender in self.senders:
            sender.thread.start()

    def settle_surely(self, attempt: str, micros: int, outcome: Draft) -> None:
        """For callers that must not fail: an outcome that cannot be stored now is stored later."""
        try:
            self.outbox.settle(attempt, micros, outcome)
        except OutboxError as error:
            if not self._stop.is_set():
                logger.error("the outcome of attempt %s is not stored yet: %s", attempt, error)
                self._unwritten.append((attempt, micros, outcome))

    def count(self, first: int, last: int) -> tuple[int, int]:
        """How many deliveries of these events are pending, and how many are refused."""
        counts = [sender.deliveries.count(first, last) for sender in self.senders]
        return sum(pending for pending, _ in counts), sum(refused for _, refused in counts)

    def pauses(self, timeout: float) -> Iterator[float]:
        """The naps of someone who waits for receipts. Another process may be the one to store them,
        so there is nothing to be woken by."""
        start = time.monotonic()
        while (waited := time.monotonic() - start) < timeout:
            for sender in self.senders:
                sender.hurry()
            yield min(max(waited / 4, 0.002), 0.05, timeout - waited)

    def is_busy_here(self) -> bool:
        return self._database.user == threading.get_ident()

    def stop_opening(self) -> None:
        self.outbox.is_stopping = True

    def wind_up(self, timeout: float) -> None:
        """Closes the open attempts as ERROR, and sends what is left."""
        try:
            self._write_unwritten()
            self.outbox.abandon()
            self._drain(timeout)
        except OutboxError as error:
            logger.error("open attempts will be closed at the next start: %s", error)

    def close(self, timeout: float) -> None:
        try:
            self.wind_up(timeout)
        finally:
            self._stop.set()
            for sender in self.senders:
                sender.stop()
            for sender in self.senders:
                # One that waits for a log that hangs is left behind.
                sender.thread.join(0.05)
            with no_fork:
                _workers.remove(self)
                self._release.close()

    def _drain(self, timeout: float) -> None:
        """Sends what is left, but gives each log up at its first failure."""
        newest = self.outbox.newest()
        before = {sender: sender.failures for sender in self.senders}
        for pause in self.pauses(timeout):
            hopeful = [sender for sender in self.senders if sender.failures <= before[sender]]
            if not any(sender.deliveries.count(1, newest)[0] for sender in hopeful):
                break
            time.sleep(pause)
        for sender in self.senders:
            if left := sum(sender.deliveries.count(1, newest)):
                logger.warning("%d event(s) for %s wait for the next start", left, sender.url)

    def _keep_up(self) -> None:
        while not self._stop.wait(_UPKEEP_SECONDS):
            try:
                self._write_unwritten()
                self.outbox.recover()
            except OutboxError as error:
                if not self._stop.is_set():
                    logger.error("%s", error)

    def _write_unwritten(self) -> None:
        for item in self._unwritten.copy():
            self.outbox.settle(*item)
            # `close` may be here at the same time.
            with suppress(ValueError):
                self._unwritten.remove(item)


def _before_fork() -> None:
    no_fork.acquire()
    for worker in _workers:
        worker._database.suspend()


def _after_fork_in_parent() -> None:
    for worker in _workers:
        worker._database.resume()
    no_fork.release()


def _after_fork_in_child() -> None:
    # Were these files kept open, the parent would seem alive for as long as the child is.
    for worker in _workers:
        worker.outbox.alive.close()
        for sender in worker.senders:
            sender.turn.close()
    _workers.clear()
    no_fork.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=_after_fork_in_parent,
        after_in_child=_after_fork_in_child,
    )
