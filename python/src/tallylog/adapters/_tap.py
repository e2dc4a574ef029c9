"""Watching an httpx response as its owner reads it.

Streams, stream helpers and raw responses all read and close this one object, so the caller keeps
the client's own types.
"""

from collections.abc import AsyncIterator, Iterator
from typing import Any, Protocol

from ._body import Body
from ._reply import Reply


class Watcher(Protocol):
    reply: Reply

    def end(self, error: BaseException | None = None) -> None: ...

    async def aend(self, error: BaseException | None = None) -> None: ...


class Tap:
    def __init__(self, response: Any, call: Watcher) -> None:
        self._call = call
        self._response = response
        self._body = Body(call.reply)
        # httpx closes a response when its bytes run out, before the last of them are handed on.
        self._is_reading = False

    def attach(self) -> bool:
        """Returns False if the response has been read already, and the call can end."""
        response = self._response
        if response.is_closed:
            self._see(response.content)
            self._body.finish()
            return False
        self._iter_bytes, response.iter_bytes = response.iter_bytes, self.iter_bytes
        self._aiter_bytes, response.aiter_bytes = response.aiter_bytes, self.aiter_bytes
        self._close, response.close = response.close, self.close
        self._aclose, response.aclose = response.aclose, self.aclose
        return True

    def iter_bytes(self, *args: Any, **kwargs: Any) -> Iterator[bytes]:
        try:
            self._is_reading = True
            for piece in self._iter_bytes(*args, **kwargs):
                if self._see(piece):
                    self._call.end()
                self._is_reading = False
                yield piece
                self._is_reading = True
        except BaseException as error:
            self._call.end(error)
            raise
        self._body.finish()
        self._call.end()

    async def aiter_bytes(self, *args: Any, **kwargs: Any) -> AsyncIterator[bytes]:
        pieces = self._aiter_bytes(*args, **kwargs)
        try:
            self._is_reading = True
            async for piece in pieces:
                if self._see(piece):
                    await self._call.aend()
                self._is_reading = False
                yield piece
                self._is_reading = True
        except BaseException as error:
            await self._call.aend(error)
            await pieces.aclose()
            raise
        self._body.finish()
        await self._call.aend()

    def close(self) -> None:
        if not self._is_reading:
            self._call.end(GeneratorExit())
        self._close()

    async def aclose(self) -> None:
        if not self._is_reading:
            await self._call.aend(GeneratorExit())
        await self._aclose()

    def _see(self, piece: bytes) -> bool:
        """Tells whether the reply is over."""
        self._body.feed(piece)
        return self._call.reply.is_over
