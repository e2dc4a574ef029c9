"""Waiting for the disk without holding up an event loop."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


async def off_loop(work: Callable[[], T]) -> T:
    """Runs `work` in a thread. It runs to its end even if the caller is cancelled."""
    future = asyncio.get_running_loop().run_in_executor(None, work)
    # An error that a cancelled caller never saw is not worth a warning from asyncio.
    future.add_done_callback(lambda done: done.cancelled() or done.exception())
    return await asyncio.shield(future)
