"""The ollama package's clients, whose every call goes through `_request`."""

import inspect
from functools import partial
from typing import Any, TypeVar

from .._recorder import Recorder
from . import _recording as recording
from ._call import Call
from ._readers import read_ollama
from ._requests import read_ollama_request
from ._subclass import class_of, override

Client = TypeVar("Client")


def wrap_ollama(client: Client, recorder: Recorder, *, policy_id: str | None = None) -> Client:
    """Makes an Ollama client, sync or async, record its calls, and returns it."""
    original = class_of(client, "ollama", "_request")._request
    is_async = inspect.iscoroutinefunction(original)
    whole: Any = recording.awhole if is_async else recording.whole
    stream: Any = recording.astream if is_async else recording.stream

    def request(self: object, *args: object, **kwargs: object) -> object:
        ask = partial(original, self, *args, **kwargs)
        if "/api/chat" not in args and "/api/generate" not in args:
            return ask()
        call = Call(recorder, read_ollama_request(kwargs.get("json")), read_ollama, policy_id)
        return (stream if kwargs.get("stream") else whole)(call, ask)

    override(client, {"_request": request})
    return client
