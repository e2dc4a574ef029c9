"""Recording a method that returns a whole reply, or an iterator over its pieces."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import aclosing, closing
from typing import Any

from ._call import Call


def begin(call: Call, ask: Callable[[], Any]) -> Any:
    call.attempt.start()
    try:
        return ask()
    except BaseException as error:
        call.end(error)
        raise


async def abegin(call: Call, ask: Callable[[], Awaitable[Any]]) -> Any:
    await call.attempt.astart()
    try:
        return await ask()
    except BaseException as error:
        await call.aend(error)
        raise


def whole(call: Call, ask: Callable[[], Any]) -> object:
    reply = begin(call, ask)
    call.see(reply)
    call.end()
    return reply


async def awhole(call: Call, ask: Callable[[], Awaitable[Any]]) -> object:
    reply = await abegin(call, ask)
    call.see(reply)
    await call.aend()
    return reply


def stream(call: Call, ask: Callable[[], Any]) -> Iterator[object]:
    """Like the clients' own generators, this asks nothing until it is first read."""
    yield from relay(call, begin(call, ask))


async def astream(call: Call, ask: Callable[[], Awaitable[Any]]) -> AsyncIterator[object]:
    return _arelay(call, await abegin(call, ask))


def relay(call: Call, pieces: Any) -> Iterator[object]:
    try:
        with closing(pieces):
            for piece in pieces:
                call.see(piece)
                yield piece
    except BaseException as error:
        call.end(error)
        raise
    call.end()


async def _arelay(call: Call, pieces: Any) -> AsyncIterator[object]:
    try:
        async with aclosing(pieces):
            async for piece in pieces:
                call.see(piece)
                yield piece
    except BaseException as error:
        await call.aend(error)
        raise
    await call.aend()
