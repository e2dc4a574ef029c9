"""Waiting for the disk without holding up an event loop."""

import asyncio
import contextlib
import os
import threading
from collections.abc import Callable
from functools import cache
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


async def off_loop(work: Callable[[], T]) -> T:
    """Runs `work` in a thread. It runs to its end even if the caller is cancelled.

    A shielded `asyncio.to_thread` would do the same, but takes longer than the work itself, and
    queues behind whatever the application gives its own threads.
    """
    loop = asyncio.get_running_loop()
    future: asyncio.Future[T] = loop.create_future()

    def deliver(setter: Callable[[Any], None], value: object) -> None:
        if not future.cancelled():
            setter(value)

    def run() -> None:
        ending: tuple[Callable[[Any], None], object]
        try:
            ending = future.set_result, work()
        except BaseException as error:
            ending = future.set_exception, error
        # The loop may have been closed meanwhile.
        with contextlib.suppress(RuntimeError):
            loop.call_soon_threadsafe(deliver, *ending)

    try:
        _pool(os.getpid()).put(run)
    except RuntimeError:
        # No thread starts once the main thread has ended, but other threads' loops go on.
        return work()
    return await future


@cache
def _pool(pid: int) -> SimpleQueue[Callable[[], None]]:
    """A forked child has none of its parent's threads, so each process has its own."""
    jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()

    def serve() -> None:
        while True:
            jobs.get()()

    for _ in range(4):
        threading.Thread(target=serve, name="tallylog-disk", daemon=True).start()
    return jobs
