"""A callback that records the requests of a LiteLLM proxy.

Only the proxy's own hooks are used. LiteLLM's logging hooks report each retry, and take a
disconnect for a success.
"""

import asyncio
import secrets
from collections.abc import AsyncIterator
from typing import Any

import litellm
from litellm.integrations.custom_guardrail import CustomGuardrail
from litellm.integrations.custom_logger import CustomLogger

from .._recorder import Recorder
from ._call import Call
from ._fields import field, text
from ._replies import Reader, read_chat, read_images, read_message, read_response, refusal_code
from ._requests import read_request
from ._sse import EventStream

__all__ = ["TallylogCallback"]

_READERS: dict[str, Reader] = {
    "completion": read_chat,
    "acompletion": read_chat,
    "text_completion": read_chat,
    "atext_completion": read_chat,
    "responses": read_response,
    "aresponses": read_response,
    "anthropic_messages": read_message,
    "aanthropic_messages": read_message,
    "image_generation": read_images,
    "aimage_generation": read_images,
}
_TICKET = "tallylog_ticket"
_BLOCKING_STATUSES = (400, 403, 422)
_STREAM_GRACE_SECONDS = 30


class TallylogCallback(CustomLogger):  # type: ignore[misc]
    """Name an instance of this under `litellm_settings.callbacks` in the proxy's config."""

    def __init__(self, recorder: Recorder, *, policy_id: str | None = None) -> None:
        super().__init__()
        self._recorder = recorder
        self._policy_id = policy_id
        self._calls = _Calls()
        self._streams = _StreamWatcher(self._calls)

    async def async_pre_call_hook(
        self, user_api_key_dict: object, cache: object, data: dict[str, Any], call_type: str
    ) -> None:
        if reader := _READERS.get(call_type):
            self._streams.stand_behind_guardrails()
            await self._begin(data, reader)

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
        if _refusal(original_exception) and not self._calls.has_ticket(request_data):
            await self._begin(request_data, read_chat)
        if call := self._calls.take(request_data):
            await _fail(call, original_exception)

    async def _begin(self, data: dict[str, Any], reader: Reader) -> None:
        call = Call(self._recorder, read_request(data), reader, self._policy_id)
        await call.attempt.astart()
        self._calls.add(data, call)


class _Calls:
    """The calls that wait for their reply.

    A request finds its call by a random ticket in its metadata. Clients can choose
    `litellm_call_id`, and can read attempts' ids in the log, so neither would do.
    """

    def __init__(self) -> None:
        self._waiting: dict[str, Call] = {}
        self._stamp = secrets.token_hex(16)

    def add(self, data: dict[str, Any], call: Call) -> None:
        ticket = self._stamp + secrets.token_hex(16)
        self._waiting[ticket] = call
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

    def take(self, data: dict[str, Any]) -> Call | None:
        return next((self._waiting.pop(t) for t in _tickets(data) if t in self._waiting), None)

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
        events = EventStream(call)
        try:
            async for piece in response:
                if isinstance(piece, bytes | str):
                    events.feed(piece if isinstance(piece, bytes) else piece.encode())
                else:
                    call.see(piece)
                yield piece
        except BaseException as error:
            await _fail(call, error)
            raise
        events.finish()
        await call.aend()


def _tickets(data: dict[str, Any]) -> list[str]:
    return [text(data, key, _TICKET) for key in ("litellm_metadata", "metadata")]


async def _fail(call: Call, error: BaseException) -> None:
    call.reply.refusal = call.reply.refusal or _refusal(error)
    # When a client goes away, the proxy cancels its task or reports status 499.
    has_left = isinstance(error, asyncio.CancelledError) or field(error, "status_code") == 499
    await call.aend(GeneratorExit() if has_left else error)


def _refusal(error: BaseException) -> str | None:
    """Tells a verdict on the content from a guardrail or a provider that is out of order."""
    kinds = {kind.__name__ for kind in type(error).__mro__}
    if "ContentPolicyViolationError" in kinds:
        return refusal_code(error) or "content_policy_violation"
    guardrail = text(error, "guardrail_name") or text(error, "detail", "guardrail_name")
    if "GuardrailRaisedException" in kinds:
        is_verdict = field(error, "blocked_content") is not False
    elif "HTTPException" in kinds:
        is_verdict = bool(guardrail) and field(error, "status_code") in _BLOCKING_STATUSES
    else:
        verdicts = {"BlockedPiiEntityError", "ModifyResponseException", "RejectedRequestError"}
        is_verdict = bool(kinds & verdicts)
    return f"guardrail {guardrail}".strip() if is_verdict else None
