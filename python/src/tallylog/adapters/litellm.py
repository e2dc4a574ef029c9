"""A callback that records the requests of a LiteLLM proxy.

The proxy's own hooks begin and end an attempt. LiteLLM's logging hooks report each retry, and take
a disconnect for a success.
"""

import asyncio
import re
import secrets
from collections.abc import AsyncIterator, Iterable
from typing import Any
from weakref import WeakValueDictionary

import litellm
from litellm.integrations.custom_guardrail import CustomGuardrail
from litellm.integrations.custom_logger import CustomLogger

from .._recorder import Recorder
from . import _routes as routes
from ._body import Body
from ._fields import field, text
from ._litellm_call import METADATA, ProxiedCall, refusal_by
from ._litellm_upstream import trying, watch_httpx
from ._unrecorded import Unrecorded

__all__ = ["TallylogCallback"]

# Most call types also have a form with an `a` before it.
_RECORDED = {
    "completion": routes.CHAT,
    "text_completion": routes.CHAT,
    "responses": routes.RESPONSES,
    "compact_responses": routes.COMPACTION,
    "anthropic_messages": routes.MESSAGES,
    "image_generation": routes.IMAGES,
    "image_edit": routes.IMAGES,
    "generate_content": routes.GEMINI,
    "generate_content_stream": routes.GEMINI,
}
# A call type that is neither recorded nor matched here is taken to reach a model.
_NO_MODEL_CALL = re.compile(
    "embedding|moderation|rerank|search|vector_store|file|container|skill|fine_tuning|mcp_tool"
    "|apply_guardrail|cancel|delete|list|retrieve|update|get_|video_(status|content)"
    "|create_(agent|eval)"
)
_TICKET = "tallylog_ticket"
_STREAM_GRACE_SECONDS = 30


class TallylogCallback(CustomLogger):  # type: ignore[misc]
    """Name an instance of this under `litellm_settings.callbacks` in the proxy's config."""

    def __init__(
        self, recorder: Recorder, *, policy_id: str | None = None, unrecorded: Iterable[str] = ()
    ) -> None:
        super().__init__()
        self._recorder = recorder
        self._policy_id = policy_id
        self._unrecorded = Unrecorded(recorder, unrecorded)
        self._calls = _Calls()
        self._streams = _StreamWatcher(self._calls)
        watch_httpx()

    async def async_pre_call_hook(
        self, user_api_key_dict: object, cache: object, data: dict[str, Any], call_type: str
    ) -> None:
        if api := _RECORDED.get(call_type) or _RECORDED.get(call_type.removeprefix("a")):
            self._streams.stand_behind_guardrails()
            await self._begin(data, api)
        elif not _NO_MODEL_CALL.search(call_type):
            self._unrecorded.check(call_type)

    async def async_pre_call_deployment_hook(
        self, kwargs: dict[str, Any], call_type: object
    ) -> None:
        """Runs before each try at a provider, and for calls that a guardrail makes itself."""
        call = self._calls.find(kwargs) or trying.get()
        if call and call.owns(kwargs):
            call.upstream, call.is_asking = None, True
            trying.set(call)
        else:
            trying.set(None)
        # This route runs no other hook before it asks the model.
        path = text(kwargs, "proxy_server_request", "url").partition("?")[0]
        if path.endswith("/queue/chat/completions"):
            self._unrecorded.check("queue")

    async def async_post_call_success_hook(
        self, data: dict[str, Any], user_api_key_dict: object, response: object
    ) -> None:
        if call := self._calls.take(data):
            call.see(response)
            await call.aend()

    async def async_post_call_failure_hook(
        self,
        request_data: dict[str, Any],
        original_exception: Exception,
        user_api_key_dict: object,
        traceback_str: str | None = None,
    ) -> None:
        # A policy's pipeline runs before any callback. A late record is better than none.
        if not self._calls.has_ticket(request_data) and refusal_by(
            original_exception, request_data
        ):
            is_geminis = "contents" in request_data
            await self._begin(request_data, routes.GEMINI if is_geminis else routes.CHAT)
        if call := self._calls.take(request_data):
            await call.fail(original_exception)

    async def _begin(self, data: dict[str, Any], api: routes.Api) -> None:
        call = ProxiedCall(self._recorder, data, api, self._policy_id)
        await call.attempt.astart()
        self._calls.add(data, call)


class _Calls:
    """The calls that wait for their reply.

    A request finds its call by a random ticket in its metadata. Clients can choose
    `litellm_call_id`, and can read attempts' ids in the log, so neither would do.
    """

    def __init__(self) -> None:
        self._waiting: dict[str, ProxiedCall] = {}
        self._alive: WeakValueDictionary[str, ProxiedCall] = WeakValueDictionary()
        self._stamp = secrets.token_hex(16)

    def add(self, data: dict[str, Any], call: ProxiedCall) -> None:
        ticket = self._stamp + secrets.token_hex(16)
        self._waiting[ticket] = self._alive[ticket] = call
        # On the routes that have `litellm_metadata`, `metadata` goes to the provider.
        key = "litellm_metadata" if "litellm_metadata" in data else "metadata"
        if not isinstance(data.get(key), dict):
            data[key] = {}
        data[key][_TICKET] = ticket
        # No hook runs for a request that is cancelled. A stream may begin after this task ends.
        grace = _STREAM_GRACE_SECONDS if data.get("stream") else 0
        loop = asyncio.get_running_loop()
        if task := asyncio.current_task():
            task.add_done_callback(lambda _: loop.call_later(grace, self._give_up, ticket))

    def find(self, data: dict[str, Any]) -> ProxiedCall | None:
        """Also one that was taken: a stream that breaks may go on with another provider."""
        return next(filter(None, map(self._alive.get, _tickets(data))), None)

    def take(self, data: dict[str, Any]) -> ProxiedCall | None:
        call = next((self._waiting.pop(t) for t in _tickets(data) if t in self._waiting), None)
        if call:
            # Guardrails report to the newest copy of the request.
            call.data = data
        return call

    def has_ticket(self, data: dict[str, Any]) -> bool:
        return any(ticket.startswith(self._stamp) for ticket in _tickets(data))

    def _give_up(self, ticket: str) -> None:
        if call := self._waiting.pop(ticket, None):
            call.end(GeneratorExit())


class _StreamWatcher(CustomLogger):  # type: ignore[misc]
    """A second callback, since the first must run before the guardrails and this one after."""

    def __init__(self, calls: _Calls) -> None:
        super().__init__()
        self._calls = calls

    def stand_behind_guardrails(self) -> None:
        """Guardrails can be added while the proxy runs, so each request checks."""
        rivals = [c for c in litellm.callbacks if c is self or isinstance(c, CustomGuardrail)]
        if not rivals or rivals[-1] is not self:
            litellm.callbacks = [*(c for c in litellm.callbacks if c is not self), self]

    async def async_post_call_streaming_iterator_hook(
        self, user_api_key_dict: object, response: Any, request_data: dict[str, Any]
    ) -> AsyncIterator[object]:
        if not (call := self._calls.take(request_data)):
            async for piece in response:
                yield piece
            return
        body = Body(call.reply)
        # Some providers are asked only when the stream is first read.
        trying.set(call)
        try:
            async for piece in response:
                if call.is_blocked:
                    pass
                elif isinstance(piece, bytes | str):
                    body.feed(piece if isinstance(piece, bytes) else piece.encode())
                else:
                    call.see(piece)
                yield piece
        except BaseException as error:
            await call.fail(error)
            raise
        body.finish()
        task = asyncio.current_task()
        if task and any(field(request_data, key, "_guardrail_pipelines") for key in METADATA):
            # A policy's pipeline judges the stream after all callbacks, in this same task.
            task.add_done_callback(lambda _: call.end())
        else:
            await call.aend()


def _tickets(data: dict[str, Any]) -> list[str]:
    return [text(data, key, _TICKET) for key in METADATA]
