"""Google's google-genai client. Its chats call these same methods."""

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import aclosing, closing
from functools import wraps
from typing import Any, TypeVar

from .._errors import UsageError
from .._recorder import Recorder
from ._call import Call
from ._fields import field
from ._replies import read_gemini
from ._requests import read_gemini_request

Client = TypeVar("Client")
_CallFor = Callable[[object], Call]


def wrap_genai(client: Client, recorder: Recorder, *, policy_id: str | None = None) -> Client:
    """Makes a `google.genai.Client` record its calls, those of `aio` too, and returns it."""
    models, async_models = field(client, "models"), field(client, "aio", "models")
    if not hasattr(async_models, "generate_content_stream"):
        raise UsageError(f"expected a google.genai.Client, not {type(client).__name__}")
    if "generate_content" in vars(models):
        raise UsageError("this client is wrapped already; for a second log, use `mirrors`")

    def call_for(arguments: object) -> Call:
        return Call(recorder, read_gemini_request(arguments), read_gemini, policy_id)

    for owner, name, recording in [
        (models, "generate_content", _whole),
        (models, "generate_content_stream", _stream),
        (async_models, "generate_content", _async_whole),
        (async_models, "generate_content_stream", _async_stream),
    ]:
        method = getattr(owner, name)
        setattr(owner, name, wraps(method)(recording(method, call_for)))
    return client


def _whole(method: Any, call_for: _CallFor) -> Any:
    def recording(**arguments: object) -> object:
        call = call_for(arguments)
        call.attempt.start()
        try:
            reply = method(**arguments)
        except BaseException as error:
            call.end(error)
            raise
        call.see(reply)
        call.end()
        return reply

    return recording


def _stream(method: Any, call_for: _CallFor) -> Any:
    # Like the client's own, this generator asks nothing until it is first read.
    def recording(**arguments: object) -> Iterator[object]:
        call = call_for(arguments)
        call.attempt.start()
        try:
            with closing(method(**arguments)) as pieces:
                for piece in pieces:
                    call.see(piece)
                    yield piece
        except BaseException as error:
            call.end(error)
            raise
        call.end()

    return recording


def _async_whole(method: Any, call_for: _CallFor) -> Any:
    async def recording(**arguments: object) -> object:
        call = call_for(arguments)
        reply = await _begin(call, method, arguments)
        call.see(reply)
        await call.aend()
        return reply

    return recording


def _async_stream(method: Any, call_for: _CallFor) -> Any:
    async def recording(**arguments: object) -> AsyncIterator[object]:
        call = call_for(arguments)
        return _relay(call, await _begin(call, method, arguments))

    return recording


async def _begin(call: Call, method: Any, arguments: dict[str, object]) -> Any:
    await call.attempt.astart()
    try:
        return await method(**arguments)
    except BaseException as error:
        await call.aend(error)
        raise


async def _relay(call: Call, pieces: Any) -> AsyncIterator[object]:
    try:
        async with aclosing(pieces):
            async for piece in pieces:
                call.see(piece)
                yield piece
    except BaseException as error:
        await call.aend(error)
        raise
    await call.aend()
