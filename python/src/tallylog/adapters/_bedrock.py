"""boto3's client for bedrock-runtime, whose every call goes through `_make_api_call`."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, TypeVar

from .._errors import UsageError
from .._recorder import Recorder
from . import _recording as recording
from ._call import Call
from ._readers import read_converse
from ._reply import Reply
from ._requests import read_converse_request
from ._subclass import class_of, override
from ._unrecorded import Unrecorded

Client = TypeVar("Client")


def wrap_bedrock(
    client: Client,
    recorder: Recorder,
    *,
    policy_id: str | None = None,
    unrecorded: Iterable[str] = (),
) -> Client:
    """Makes a boto3 `bedrock-runtime` client record its Converse calls, and returns it."""
    original = class_of(client, "botocore", "_make_api_call")
    if not hasattr(original, "converse"):
        raise UsageError(f"expected a client for bedrock-runtime, not {original.__name__}")
    guard = Unrecorded(recorder, unrecorded)

    def make_api_call(self: object, operation: str, arguments: object) -> object:
        ask = partial(original._make_api_call, self, operation, arguments)
        if operation == "Converse":
            call = Call(recorder, read_converse_request(arguments), read_converse, policy_id)
            return recording.whole(call, ask)
        if operation == "ConverseStream":
            call = Call(recorder, read_converse_request(arguments), _read_event, policy_id)
            result = recording.begin(call, ask)
            _watch(result["stream"], call)
            return result
        if operation.startswith(("Invoke", "Start")):
            guard.check(operation)
        return ask()

    override(client, {"_make_api_call": make_api_call})
    return client


def _read_event(reply: Reply, event: object) -> None:
    for content in event.values() if isinstance(event, Mapping) else ():
        read_converse(reply, content)


def _watch(stream: Any, call: Call) -> None:
    """The stream keeps its type, and can be read on after a `break`."""
    original = type(stream)
    events = recording.relay(call, original.__iter__(stream))

    def close(self: object) -> None:
        call.end(GeneratorExit())
        original.close(self)

    override(stream, {"__iter__": lambda self: events, "close": close})
