"""The clients of OpenAI and Anthropic, which come from one generator and share their plumbing.

Every call goes through the client's `request`, with its retries inside. So that is the one method
to replace, and a call that is retried is one attempt.
"""

import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from .._recorder import Recorder
from ._call import Call
from ._fields import field, items, text
from ._routes import api_at
from ._subclass import class_of, override
from ._tap import Tap
from ._unrecorded import Unrecorded

Client = TypeVar("Client")

# A POST that is neither recorded nor listed here is taken to reach a model.
_NO_MODEL_CALL = re.compile(
    r"""(v1/)?(
        (assistants | audio/voice\w+ | compliance | containers | content_provenance_checks
        | conversations | embeddings | environments | files | fine_tuning | memory_stores
        | moderations | organizations? | projects | skills | tunnels | uploads | user_profiles
        | vaults | vector_stores | webhook_endpoints) (/.*)?
        | .*/(archive | cancel | count_tokens | hangup | input_tokens | pause | reject)
        | chat/completions/[^/]+
        | (agents | deployments | evals | threads) (?!.*/(invocations | runs? | sessions)) (/.*)?
    )""",
    re.VERBOSE,
)


def wrap_openai(
    client: Client,
    recorder: Recorder,
    *,
    policy_id: str | None = None,
    unrecorded: Iterable[str] = (),
) -> Client:
    """Makes an OpenAI or Azure client, sync or async, record its calls, and returns it."""
    return _wrap(client, "openai", recorder, policy_id, Unrecorded(recorder, unrecorded))


def wrap_anthropic(
    client: Client,
    recorder: Recorder,
    *,
    policy_id: str | None = None,
    unrecorded: Iterable[str] = (),
) -> Client:
    """Makes an Anthropic client, sync or async, record its calls, and returns it."""
    return _wrap(client, "anthropic", recorder, policy_id, Unrecorded(recorder, unrecorded))


def _wrap(
    client: Client, package: str, recorder: Recorder, policy_id: str | None, guard: Unrecorded
) -> Client:
    original = class_of(client, package, "request")

    def call_for(options: Any) -> Call | None:
        if text(options, "method").lower() != "post":
            return None
        route = text(options, "url").partition("?")[0].strip("/")
        if not (api := api_at(f"/{route}")):
            if not _NO_MODEL_CALL.fullmatch(route):
                guard.check(_name(route))
            return None
        call = Call(recorder, api.read_request(_body(options)), api.read_reply, policy_id)
        _see_before_parsing(options, call)
        return call

    recording = _async_request if inspect.iscoroutinefunction(original.request) else _sync_request
    override(
        client, {"request": recording(original.request, call_for), **_sockets(original, guard)}
    )
    return client


def _name(route: str) -> str:
    """The route's family, such as `audio` or `batches`, and never an id."""
    route = re.sub(r"^(https?://[^/]*/)?(v1/)?", "", route)
    return "batches" if "batches" in route.split("/") else route.partition("/")[0]


def _sockets(original: Any, guard: Unrecorded) -> dict[str, object]:
    """A WebSocket does not go through `request`, but asks these methods for its address."""

    def checking(name: str, is_socket: Callable[[object], bool]) -> object:
        def method(client: object, first: object, *args: object, **kwargs: object) -> object:
            if is_socket(first):
                guard.check("websockets")
            return getattr(original, name)(client, first, *args, **kwargs)

        return method

    tests: dict[str, Callable[[object], bool]] = {
        "_prepare_options": lambda options: text(options, "url").startswith(("ws:", "wss:")),
        "_websocket_query_params": lambda url: True,
        "_configure_realtime": lambda model: True,
        "_configure_realtime_with_api_key": lambda model: True,
    }
    return {name: checking(name, test) for name, test in tests.items() if hasattr(original, name)}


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
    for member in ("messages", "input"):
        if isinstance(options.json_data, Mapping) and member in options.json_data:
            options.json_data = {**options.json_data, member: _listed(options.json_data[member])}
    given = (options.json_data, options.extra_json)
    body = {k: v for part in given if isinstance(part, Mapping) for k, v in part.items()}
    files = options.files.items() if isinstance(options.files, Mapping) else items(options.files)
    return body | {"image": [file for name, file in files if name in ("image", "image[]")]}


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
