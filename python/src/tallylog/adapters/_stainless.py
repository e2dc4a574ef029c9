"""The clients of OpenAI and Anthropic, which come from one generator and share their plumbing.

Every call goes through the client's `request`, with its retries inside. So that is the one method
to replace, and a call that is retried is one attempt.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from .._errors import UsageError
from .._recorder import Recorder
from ._call import Call
from ._fields import field, text
from ._replies import Reader, read_chat, read_images, read_message, read_response
from ._requests import read_request
from ._tap import Tap

Client = TypeVar("Client")

_OPENAI: dict[str, Reader] = {
    "chat/completions": read_chat,
    "completions": read_chat,
    "responses": read_response,
    "images/generations": read_images,
    "images/edits": read_images,
}
_ANTHROPIC: dict[str, Reader] = {"v1/messages": read_message}


def wrap_openai(client: Client, recorder: Recorder, *, policy_id: str | None = None) -> Client:
    """Makes an OpenAI or Azure client, sync or async, record its calls, and returns it."""
    return _wrap(client, "openai", _OPENAI, recorder, policy_id)


def wrap_anthropic(client: Client, recorder: Recorder, *, policy_id: str | None = None) -> Client:
    """Makes an Anthropic client, sync or async, record its calls, and returns it."""
    return _wrap(client, "anthropic", _ANTHROPIC, recorder, policy_id)


def _wrap(
    client: Client,
    package: str,
    routes: Mapping[str, Reader],
    recorder: Recorder,
    policy_id: str | None,
) -> Client:
    original: Any = type(client)
    is_theirs = any(base.__module__.partition(".")[0] == package for base in original.__mro__)
    if not is_theirs or not hasattr(original, "request"):
        raise UsageError(f"expected a client of the {package} package, not {original.__name__}")
    if hasattr(original, "_tallylog"):
        raise UsageError("this client is wrapped already; for a second log, use `mirrors`")

    def call_for(options: Any) -> Call | None:
        route = text(options, "url").partition("?")[0].strip("/")
        if text(options, "method").lower() != "post" or route not in routes:
            return None
        request = read_request(_body(options))
        if route == "images/edits":
            request = replace(request, input_type="text+image")
        call = Call(recorder, request, routes[route], policy_id)
        _see_before_parsing(options, call)
        return call

    recording = _async_request if inspect.iscoroutinefunction(original.request) else _sync_request
    members = {"request": recording(original.request, call_for), "_tallylog": True}
    # A subclass, so that the copies which `with_options` makes record too.
    client.__class__ = type(original.__name__, (original,), members)
    return client


def _sync_request(request: Any, call_for: Callable[[Any], Call | None]) -> Any:
    def recording(client: object, cast_to: object, options: object, **kwargs: object) -> object:
        if not (call := call_for(options)):
            return request(client, cast_to, options, **kwargs)
        call.attempt.start()
        try:
            result = request(client, cast_to, options, **kwargs)
        except BaseException as error:
            call.end(_unless_answered(call, error))
            raise
        if not _is_still_coming(call, result):
            call.end()
        return result

    return recording


def _async_request(request: Any, call_for: Callable[[Any], Call | None]) -> Any:
    async def recording(
        client: object, cast_to: object, options: object, **kwargs: object
    ) -> object:
        if not (call := call_for(options)):
            return await request(client, cast_to, options, **kwargs)
        await call.attempt.astart()
        try:
            result = await request(client, cast_to, options, **kwargs)
        except BaseException as error:
            await call.aend(_unless_answered(call, error))
            raise
        if not _is_still_coming(call, result):
            await call.aend()
        return result

    return recording


def _body(options: Any) -> dict[str, object]:
    if isinstance(options.json_data, Mapping) and "messages" in options.json_data:
        messages = _listed(options.json_data["messages"])
        options.json_data = {**options.json_data, "messages": messages}
    given = (options.json_data, options.extra_json)
    return {k: v for part in given if isinstance(part, Mapping) for k, v in part.items()}


def _listed(value: object) -> object:
    """Messages and their content may be generators, which only one reader could have."""
    if isinstance(value, Iterator | list | tuple):
        return [_listed(item) for item in value]
    if isinstance(value, dict) and "content" in value:
        return {**value, "content": _listed(value["content"])}
    return value


def _see_before_parsing(options: Any, call: Call) -> None:
    """The `parse` methods raise for a reply that is refused or does not fit their schema."""
    parse = field(options, "post_parser")

    def see_and_parse(reply: object) -> object:
        call.see(reply)
        return parse(reply)

    if callable(parse):
        options.post_parser = see_and_parse


def _unless_answered(call: Call, error: BaseException) -> BaseException | None:
    return None if call.reply.choices else error


def _is_still_coming(call: Call, result: object) -> bool:
    for response in (field(result, "http_response"), field(result, "response"), result):
        if hasattr(response, "aiter_bytes"):
            return Tap(response, call).attach()
    if not call.reply.choices:
        call.see(result)
    return False
