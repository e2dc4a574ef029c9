"""The recorder: the one object that a service holds."""

import asyncio
import atexit
import os
import ssl
import time
from collections.abc import Mapping, Sequence
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Self
from uuid import UUID

from . import _events as events
from ._actors import ActorKeys
from ._attempt import Attempt, OpenAttempt
from ._endpoint import Log, parse_url
from ._errors import AlreadySettledError, ConfigError, UsageError
from ._hashing import Hasher, as_bytes
from ._reports import LogStatus, Receipt, RefusedEvent
from ._signer import Signer
from ._text import Source
from ._threads import off_loop
from ._trust import Trust
from ._worker import Worker, no_fork


class Recorder:
    """Signs an issuer's events, keeps them in an outbox, and sends them in the background.

    Threads, tasks and forked children may share a recorder, and processes may share an outbox.

    Args:
        url: The log's address.
        issuer: The name under which the log knows the key.
        key: The issuer's PEM private key: a path, or the file's contents as bytes.
        trust: The log's trust file, likewise.
        outbox: A folder on a local disk, made if need be. It belongs to this issuer.
        prompt_secret: A file with a secret, likewise. With it, every hash is keyed.
        strict: Whether each attempt waits for its ATTEMPT's receipts before it starts.
        strict_timeout: How many seconds it waits before it raises `NotRegisteredError`.
        mirrors: More logs that get every event: each one's URL and trust file.
        tls: For a private certificate authority or a client certificate.
        actor_keys: A folder, made if need be, with a key for each actor. See `forget`.
    """

    def __init__(
        self,
        url: str,
        *,
        issuer: str,
        key: Source,
        trust: Source,
        outbox: str | os.PathLike[str],
        prompt_secret: Source | None = None,
        strict: bool = False,
        strict_timeout: float = 10.0,
        mirrors: Mapping[str, Source] | None = None,
        tls: ssl.SSLContext | None = None,
        actor_keys: str | os.PathLike[str] | None = None,
    ) -> None:
        pinned = [(url, trust), *(mirrors or {}).items()]
        self._logs = [Log(parse_url(url), Trust.load(file), tls) for url, file in pinned]
        if len({log.trust.checkpoint_key for log in self._logs}) < len(self._logs):
            raise ConfigError("two of the trust files are for one log; give each mirror its own")
        if not (isinstance(strict_timeout, int | float) and strict_timeout > 0):
            raise ConfigError("strict_timeout must be a number of seconds above 0")
        self._signer = Signer(issuer, key)
        self._hash = Hasher(prompt_secret)
        self._actors = None if actor_keys is None else ActorKeys(actor_keys)
        self._folder = Path(outbox).absolute()
        self._strict_timeout = strict_timeout if strict else None
        self._closed = False
        with no_fork:
            self._current = Worker(self._folder, self._signer, self._logs)
        atexit.register(self.close)
        self.resend()

    def attempt(
        self,
        prompt: object,
        *,
        input_type: events.InputType = "text",
        model_id: str | None = None,
        policy_id: str | None = None,
        session_id: str | UUID | None = None,
        actor: object = None,
        references: Sequence[object] = (),
    ) -> Attempt:
        """The record of a request. Enter it before any safety check looks at the request.

        `prompt`, `actor` and each of `references` are hashed: bytes as they are, text as UTF-8,
        anything else as compact JSON with sorted keys.
        """
        inputs = references if isinstance(references, list | tuple | None) else [references]
        claims: dict[str, object] = {
            "prompt-hash": self._hash(prompt),
            "input-type": input_type,
            "reference-input-hashes": [self._hash(item) for item in inputs] if inputs else None,
            "session-id": session_id,
            "model-id": model_id,
            "policy-id": policy_id,
        }
        draft = events.draft("ATTEMPT", claims)
        naming = partial(self._with_actor, draft, None if actor is None else as_bytes(actor))
        return Attempt(self._worker, self._hash, naming, prompt, self._strict_timeout)

    def actor_hash(self, actor: object) -> str | None:
        """The `actor-hash` of this actor's attempts, or None if the actor has no key."""
        hasher = self._actors.find(as_bytes(actor)) if self._actors else self._hash
        return hasher(actor) if hasher else None

    def forget(self, actor: object) -> bool:
        """Destroys the actor's key, and tells whether there was one. It needs `actor_keys`.

        Nobody can then compute the `actor-hash` or `session-id` of the actor's attempts so far.
        """
        if not self._actors:
            raise UsageError("without `actor_keys`, an actor has no key that could be destroyed")
        return self._actors.destroy(as_bytes(actor))

    def deferred(self) -> list[str]:
        """The ids of the deferred attempts that have no outcome yet, oldest first."""
        return self._worker().outbox.deferred()

    def resume(self, attempt_id: str | UUID) -> OpenAttempt:
        """A deferred attempt, to give it its outcome. Any process with this outbox can."""
        attempt = _attempt_id(attempt_id)
        micros, count = self._worker().outbox.find(attempt)
        if micros is not None:
            return OpenAttempt(self._worker, self._hash, attempt, micros)
        if count > 1:
            raise AlreadySettledError(f"attempt {attempt} has an outcome already")
        raise UsageError(f"attempt {attempt} is not {'deferred' if count else 'in this outbox'}")

    def flush(self, timeout: float = 30.0) -> bool:
        """Waits until every event so far has a verified receipt from every log.

        Returns False if one is refused, or time runs out. `status` tells which.
        """
        worker = self._worker()
        newest = worker.outbox.newest()
        pauses = worker.pauses(timeout)
        while (counts := worker.count(1, newest))[0] and (pause := next(pauses, None)):
            time.sleep(pause)
        return not any(counts)

    async def aflush(self, timeout: float = 30.0) -> bool:
        worker = await off_loop(self._worker)
        newest = await off_loop(worker.outbox.newest)
        pauses = worker.pauses(timeout)
        while True:
            counts = await off_loop(lambda: worker.count(1, newest))
            if not (counts[0] and (pause := next(pauses, None))):
                return not any(counts)
            await asyncio.sleep(pause)

    def status(self) -> list[LogStatus]:
        """How far each log has got: the first log, then the mirrors."""
        worker = self._worker()
        newest = worker.outbox.newest()
        counts = [(sender, *sender.deliveries.count(1, newest)) for sender in worker.senders]
        return [
            LogStatus(url=sender.url, pending=pending, refused=refused, error=sender.error)
            for sender, pending, refused in counts
        ]

    def refused(self) -> list[RefusedEvent]:
        """The events that a log refused, or whose receipt did not verify."""
        return [
            RefusedEvent(
                url=sender.url, attempt_id=attempt, event_type=kind, reason=why, statement=statement
            )
            for sender in self._worker().senders
            for attempt, kind, why, statement in sender.deliveries.refused()
        ]

    def resend(self) -> int:
        """Has the refused events sent again, and returns their number. Each start does this too."""
        return sum(sender.deliveries.resend() for sender in self._worker().senders)

    def receipts(self, attempt_id: str | UUID) -> list[Receipt]:
        """The receipts so far for an attempt and its outcome. Each is verified again."""
        attempt = _attempt_id(attempt_id)
        return [
            Receipt(
                url=sender.url,
                attempt_id=attempt,
                event_type=kind,
                index=sender.deliveries.verifier().verify(statement, receipt).entry,
                statement=statement,
                receipt=receipt,
            )
            for sender in self._worker().senders
            for kind, statement, receipt in sender.deliveries.receipts(attempt)
        ]

    def prune(self, older_than: timedelta) -> int:
        """Deletes old attempts that are settled and have all their receipts, and counts them."""
        worker = self._worker()
        before = time.time_ns() // 1000 - older_than // timedelta(microseconds=1)
        return worker.outbox.prune(before, [sender.deliveries.id for sender in worker.senders])

    def close(self, timeout: float = 2.0) -> None:
        """Closes this process's open attempts as ERROR, and sends for up to `timeout` seconds.

        What is left stays in the outbox for the next start. The program's exit calls this.
        """
        with no_fork:
            was_closed, self._closed = self._closed, True
        atexit.unregister(self.close)
        if not was_closed and self._current.pid == os.getpid():
            self._current.close(timeout)

    async def aclose(self, timeout: float = 2.0) -> None:
        await off_loop(lambda: self.close(timeout))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()

    def _with_actor(self, draft: events.Draft, actor: bytes | None) -> events.Draft:
        """Called when the attempt starts, since an actor's key is on the disk."""
        if actor is not None:
            hasher = self._actors.find_or_make(actor) if self._actors else self._hash
            draft.claims["actor-hash"] = hasher(actor)
            if self._actors and "session-id" in draft.claims:
                draft.claims["session-id"] = hasher(draft.claims["session-id"])
        return draft

    def _worker(self) -> Worker:
        if self._closed:
            raise UsageError("the recorder is closed")
        if self._current.pid != os.getpid():
            with no_fork:
                if self._current.pid != os.getpid():
                    self._current = Worker(self._folder, self._signer, self._logs)
        return self._current


def _attempt_id(text: str | UUID) -> str:
    try:
        return str(UUID(str(text).strip()))
    except ValueError:
        raise UsageError("an attempt's id is a UUID, such as `defer` returns") from None
