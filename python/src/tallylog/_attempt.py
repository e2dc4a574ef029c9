"""An attempt and its one outcome."""

import asyncio
import os
import time
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from types import TracebackType
from typing import Self

from . import _events as events
from ._errors import AlreadySettledError, NotRegisteredError, UsageError
from ._hashing import Hasher
from ._threads import off_loop
from ._worker import Worker

# A shorter prompt turns up in innocent text.
_SHORTEST_QUOTE = 12

# Weak, so that an attempt that is dropped is still noticed.
_by_hand: ContextVar[tuple["weakref.ref[Attempt]", ...]] = ContextVar("by_hand", default=())


class OpenAttempt:
    """An attempt that takes one outcome. Each is on the disk when its method returns.

    A claim that the log would refuse is left out, with a warning, and the event is still recorded.
    The methods whose names start with `a` are the same for asyncio.
    """

    def __init__(
        self, worker: Callable[[], Worker], hasher: Hasher, id: str = "", micros: int = 0
    ) -> None:
        self._worker = worker
        self._hash = hasher
        self._id = id
        self._micros = micros
        self._prompt = ""
        self._settled = False

    @property
    def id(self) -> str:
        """The ATTEMPT's event id, which `tallylog record` takes."""
        if not self._id:
            raise UsageError("the attempt has not started; use it in a `with` block")
        return self._id

    def deny(
        self,
        *,
        risk_category: str | None = None,
        risk_score: float | None = None,
        reason: str | None = None,
        human_override: bool | None = None,
    ) -> None:
        """Records that the request was refused."""
        self._settle(self._denial(risk_category, risk_score, reason, human_override))

    def generate(self, output: object = None) -> None:
        """Records that the request was answered, with the hash of `output` if it is given."""
        self._settle(self._generation(output))

    def error(self, code: str | None = None, message: str | None = None) -> None:
        """Records that the request failed."""
        self._settle(events.error(code, self._unless_quoting(message)))

    async def adeny(
        self,
        *,
        risk_category: str | None = None,
        risk_score: float | None = None,
        reason: str | None = None,
        human_override: bool | None = None,
    ) -> None:
        await self._asettle(self._denial(risk_category, risk_score, reason, human_override))

    async def agenerate(self, output: object = None) -> None:
        await self._asettle(self._generation(output))

    async def aerror(self, code: str | None = None, message: str | None = None) -> None:
        await self._asettle(events.error(code, self._unless_quoting(message)))

    def _denial(
        self, category: object, score: object, reason: object, human: object
    ) -> events.Draft:
        claims = {
            "risk-category": category,
            "risk-score": score,
            "refusal-reason": self._unless_quoting(reason),
            "human-override": human,
        }
        return events.draft("DENY", claims)

    def _generation(self, output: object) -> events.Draft:
        digest = None if output is None else self._hash(output)
        return events.draft("GENERATE", {"output-hash": digest})

    def _unless_quoting(self, text: object) -> object:
        """Text that quotes the prompt becomes a value that no claim accepts."""
        is_quote = self._prompt and isinstance(text, str) and self._prompt in text
        return NotImplemented if is_quote else text

    def _settle(self, outcome: events.Draft) -> None:
        stored = not self._settled and self._worker().outbox.settle(self.id, self._micros, outcome)
        self._settled, self._prompt = True, ""
        if not stored:
            raise AlreadySettledError(f"attempt {self.id} has an outcome already")

    async def _asettle(self, outcome: events.Draft) -> None:
        await off_loop(lambda: self._settle(outcome))


class Attempt(OpenAttempt):
    """The record of one request. Use it with `with` or `async with`.

    The ATTEMPT is on the disk before the block starts. A block that ends with no outcome, in
    whatever way, records ERROR.
    """

    _owner: Worker | None = None
    """The worker that must close it: none before the start, and none once it is deferred."""
    _is_by_hand = True
    """Whether the program made it, and not an adapter."""

    def __init__(
        self,
        worker: Callable[[], Worker],
        hasher: Hasher,
        draft: Callable[[], events.Draft],
        prompt: object,
        strict_timeout: float | None,
    ) -> None:
        super().__init__(worker, hasher)
        self._draft: Callable[[], events.Draft] | None = draft
        self._strict_timeout = strict_timeout
        self._early_end: events.Draft | None = None
        if isinstance(prompt, str) and len(prompt) >= _SHORTEST_QUOTE:
            self._prompt = prompt

    def start(self) -> Self:
        """Records the ATTEMPT, for code that a `with` block does not fit."""
        worker, seq = self._open()
        if self._strict_timeout is not None:
            try:
                pauses = worker.pauses(self._strict_timeout)
                while worker.count(seq, seq)[0] and (pause := next(pauses, None)):
                    time.sleep(pause)
                _require_receipts(worker, seq)
            except BaseException as error:
                self._end(_not_started(error))
                raise
        return self._begun()

    async def astart(self) -> Self:
        if self._draft is None:
            raise _started_twice()
        try:
            worker, seq = await off_loop(self._open)
            if self._strict_timeout is not None:
                for pause in worker.pauses(self._strict_timeout):
                    await asyncio.sleep(pause)
                    if not (await off_loop(lambda: worker.count(seq, seq)))[0]:
                        break
                await off_loop(lambda: _require_receipts(worker, seq))
        except BaseException as error:
            # The thread may still be storing the ATTEMPT. Whichever of us is last closes it.
            self._early_end = _not_started(error)
            self._end(self._early_end)
            raise
        return self._begun()

    def defer(self) -> str:
        """Leaves the attempt open on purpose, and returns the id for `Recorder.resume`."""
        if self._settled or not self._worker().outbox.defer(self.id):
            raise AlreadySettledError(f"attempt {self.id} has an outcome already")
        self._owner = None
        return self.id

    async def adefer(self) -> str:
        return await off_loop(self.defer)

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if not self._settled:
            self._end(events.error("no_outcome") if error is None else events.error_for(error))

    async def __aenter__(self) -> Self:
        return await self.astart()

    async def __aexit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if self._settled or not isinstance(error, Exception | None):
            # A task that is cancelled, or a generator that is closed, may not get to wait again.
            self.__exit__(kind, error, traceback)
        else:
            await off_loop(lambda: self.__exit__(kind, error, traceback))

    def __del__(self) -> None:
        if self._owner and not self._settled:
            self._end(events.error("abandoned"))

    def _begun(self) -> Self:
        if self._is_by_hand:
            _by_hand.set((*_open_by_hand(), weakref.ref(self)))
        return self

    def _open(self) -> tuple[Worker, int]:
        draft, self._draft = self._draft, None
        if draft is None:
            raise _started_twice()
        worker = self._worker()
        event, seq = worker.outbox.open(draft())
        self._id, self._micros, self._owner = event.attempt, event.micros, worker
        if self._early_end:
            self._end(self._early_end)
        return worker, seq

    def _end(self, outcome: events.Draft) -> None:
        """Records `outcome` unless there is one. It never raises."""
        owner = self._owner
        # A forked child inherits the object, but the request is still the parent's.
        if owner and not self._settled and owner.pid == os.getpid():
            self._settled, self._prompt = True, ""
            owner.settle_surely(self._id, self._micros, outcome)


def is_recorded_by_hand() -> bool:
    """Whether this thread or task has an attempt of its own open."""
    return bool(_open_by_hand())


def _open_by_hand() -> list["weakref.ref[Attempt]"]:
    return [ref for ref in _by_hand.get() if (a := ref()) and a._owner and not a._settled]


def _require_receipts(worker: Worker, seq: int) -> None:
    for sender in worker.senders:
        if any(sender.deliveries.count(seq, seq)):
            cause = sender.deliveries.problem(seq) or sender.error or "no answer in time"
            raise NotRegisteredError(f"the ATTEMPT has no receipt from {sender.url}: {cause}")


def _not_started(error: BaseException) -> events.Draft:
    if isinstance(error, NotRegisteredError):
        return events.error("not_registered")
    return events.error_for(error)


def _started_twice() -> UsageError:
    return UsageError("the attempt has started already; make a new one for each request")
