"""One request to a LiteLLM proxy: what its provider said, its guardrails did and its client got."""

import asyncio
import traceback
from collections.abc import Mapping, Sequence
from typing import Any

from litellm.integrations.custom_guardrail import CustomGuardrail

from .._recorder import Recorder
from ._call import Call
from ._fields import field, items, text
from ._reply import Reply
from ._routes import Api
from ._signals import refusal_in

METADATA = ("litellm_metadata", "metadata")
_BLOCKING_STATUSES = (400, 403, 422)
_VERDICTS = {"BlockedPiiEntityError", "ModifyResponseException", "RejectedRequestError"}


class ProxiedCall(Call):
    """`reply` is what the client gets."""

    def __init__(
        self, recorder: Recorder, data: dict[str, Any], api: Api, policy_id: str | None
    ) -> None:
        super().__init__(recorder, api.read_request(data), api.read_reply, policy_id)
        self.data = data
        self.upstream: Reply | None = None
        """The provider's own reply to the newest try, if it was seen."""
        self.is_asking = False
        """Whether a try has begun and has no good reply yet."""
        # A client can write such reports into its request.
        self._earlier = _reports(data)

    def owns(self, kwargs: Mapping[str, object]) -> bool:
        """Whether LiteLLM makes this call to answer the request, and not for a guardrail."""
        has_our_id = kwargs.get("litellm_call_id") == self.data.get("litellm_call_id")
        return has_our_id or bool(kwargs.get("proxy_server_request"))

    @property
    def is_blocked(self) -> bool:
        """Whether what follows in the stream is a guardrail's notice, and no output."""
        return any(map(_is_block, self._interventions()))

    async def fail(self, error: BaseException) -> None:
        # When a client goes away, the proxy cancels its task or reports status 499.
        has_left = isinstance(error, asyncio.CancelledError) or field(error, "status_code") == 499
        await self.aend(GeneratorExit() if has_left else error)

    def _deciding_reply(self, error: BaseException | None) -> Reply:
        served, upstream = super()._deciding_reply(error), self.upstream
        if isinstance(error, Exception):
            is_providers = upstream and upstream.denial and not _raised_by(error)
            served.refusal = (
                None if is_providers else served.refusal or refusal_by(error, self.data)
            )
        else:
            self._see_guardrails()
        # LiteLLM drops some refusals, and calls some failures `stop` and others `content_filter`.
        if upstream and not served.refusal:
            is_cut = upstream.has_output and not upstream.answer and not served.denial
            if upstream.denial or upstream.fault or is_cut:
                return upstream
        answer = served.answer
        is_confirmed = upstream and upstream.answer
        if answer and not (answer.output or answer.has_more or is_confirmed):
            # This is all that LiteLLM leaves of a refusal that it drops.
            served.failure = "unobserved"
        return served

    def _see_guardrails(self) -> None:
        """A guardrail that stops a stream writes its notice into it, and raises nothing."""
        answer = self.reply.answer
        original = self.upstream.answer if self.upstream else None
        for report in self._interventions():
            if _is_block(report) or self.reply.denial or self.reply.failure:
                self.reply.refusal = _by(text(report, "guardrail_name"))
            elif not (answer and original and answer.output == original.output):
                # Some guardrails report masking in the same words as blocking.
                self.reply.failure = "unobserved"

    def _interventions(self) -> list[object]:
        return [
            report
            for report in _reports(self.data)
            if self.data.get("stream")
            and text(report, "guardrail_status") == "guardrail_intervened"
            and text(report, "guardrail_mode") not in ("pre_call", "during_call", "logging_only")
            and report not in self._earlier
        ]


def refusal_by(error: BaseException, data: Mapping[str, object]) -> str | None:
    """Tells a verdict on the content from a guardrail or a provider that is out of order."""
    kinds = {kind.__name__ for kind in type(error).__mro__}
    if "ContentPolicyViolationError" in kinds:
        return refusal_in(error) or refusal_in(field(error, "body")) or "content_policy_violation"
    named = text(error, "guardrail_name") or text(error, "detail", "guardrail_name")
    guardrail = named or _raised_by(error)
    if "GuardrailRaisedException" in kinds:
        is_verdict = field(error, "blocked_content") is not False
    elif "HTTPException" in kinds:
        is_broken = not named and any(
            (text(report, "guardrail_name"), text(report, "guardrail_status"))
            == (guardrail, "guardrail_failed_to_respond")
            for report in _reports(data)
        )
        is_blocking = field(error, "status_code") in _BLOCKING_STATUSES
        is_verdict = bool(guardrail) and is_blocking and not is_broken
    else:
        is_verdict = bool(kinds & _VERDICTS)
    return _by(guardrail) if is_verdict else None


def _by(guardrail: str) -> str:
    return f"guardrail {guardrail}".strip()


def _raised_by(error: BaseException) -> str:
    """LiteLLM names the guardrail only in an exception whose detail is a dictionary."""
    for frame, _ in reversed(list(traceback.walk_tb(error.__traceback__))):
        # An error from further up passes through the guardrails that read the stream.
        if text(frame.f_locals.get("self"), "__class__", "__name__") == "_UpstreamStreamBoundary":
            break
        if isinstance(owner := frame.f_locals.get("self"), CustomGuardrail):
            return text(owner, "guardrail_name")
    return ""


def _reports(data: Mapping[str, object]) -> Sequence[object]:
    member = "standard_logging_guardrail_information"
    return [report for key in METADATA for report in items(data, key, member)]


def _is_block(report: object) -> bool:
    """A report of an exception holds its text. Bedrock's guardrail reports masking as success."""
    is_raised = isinstance(field(report, "guardrail_response"), str)
    return is_raised or text(report, "guardrail_provider") == "bedrock"
