"""Sending what is left when SIGTERM ends the process, which skips Python's exit handlers."""

import os
import signal
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol

from ._threads import off_loop

# Docker kills a container 10 seconds after SIGTERM.
_SECONDS = 5.0
_RETRY_SECONDS = 0.002


class Stoppable(Protocol):
    def is_busy_here(self) -> bool: ...

    def stop_opening(self) -> None: ...

    def wind_up(self, timeout: float) -> None: ...


def on_sigterm(workers: Sequence[Stoppable]) -> None:
    """Has `workers`, as they are by then, wound up. A program's own handler is left alone."""
    handler = signal.getsignal(signal.SIGTERM)
    server = getattr(handler, "__self__", None)
    if handler == signal.SIG_DFL:
        # Only the main thread of the main interpreter may.
        with suppress(ValueError):
            signal.signal(signal.SIGTERM, _handler(workers))
    elif hasattr(server, "_captured_signals") and not hasattr(server, "_tallylog"):
        _follow_uvicorn(server, workers)


def _handler(workers: Sequence[Stoppable]) -> Callable[[int, object], None]:
    def handle(number: int, frame: object) -> None:
        # Called from a later handler, which is the one to say whether the process ends.
        if signal.getsignal(number) is not handle:
            return
        if any(worker.is_busy_here() for worker in workers):
            # The transaction that this handler interrupts must end first.
            threading.Timer(_RETRY_SECONDS, os.kill, (os.getpid(), number)).start()
            return
        signal.signal(number, signal.SIG_DFL)
        if workers:
            for worker in workers:
                worker.stop_opening()
            # In a thread, since the interrupted code may hold any lock.
            thread = threading.Thread(target=_wind_up, args=(workers,), daemon=True)
            thread.start()
            thread.join(_SECONDS + 1)
        signal.raise_signal(number)
        # A container's first process survives that.
        raise SystemExit(128 + number)

    return handle


def _follow_uvicorn(server: Any, workers: Sequence[Stoppable]) -> None:
    """After its shutdown, uvicorn puts back the handler that it found and raises the signal again.
    So a handler that is set while it runs would never be called."""
    shutdown = server.shutdown

    async def shut_down(*args: object, **kwargs: object) -> None:
        try:
            await shutdown(*args, **kwargs)
        finally:
            if signal.SIGTERM in server._captured_signals:
                await off_loop(lambda: _wind_up(workers))

    server.shutdown, server._tallylog = shut_down, True


def _wind_up(workers: Sequence[Stoppable]) -> None:
    for worker in (all_of_them := list(workers)):
        worker.wind_up(_SECONDS / len(all_of_them))
