"""What counts as a refusal. The gateway has the same table; tests/conformance holds both to it."""

from typing import Literal, NamedTuple

from ._fields import field, text


class Finish(NamedTuple):
    """What the reason for which a model stopped says about its answer."""

    kind: Literal["refused", "normal", "failed"]
    name: str


class Finishes(NamedTuple):
    """One API's reasons. Any other is a failure too, but its name is kept off the log."""

    refused: str = ""
    normal: str = ""
    failed: str = ""

    def of(self, reason: object) -> Finish | None:
        if not reason:
            return None
        if reason in self.normal.split():
            return Finish("normal", str(reason))
        if reason in self.refused.split():
            return Finish("refused", str(reason))
        return Finish("failed", str(reason) if reason in self.failed.split() else "unknown_finish")


CHAT = Finishes(
    refused="content_filter refusal",
    normal="stop length tool_calls function_call eos eos_token",
    failed="abort error repetition",
)
RESPONSES = Finishes(normal="completed incomplete", failed="failed cancelled")
ANTHROPIC = Finishes(
    refused="refusal",
    normal="end_turn max_tokens stop_sequence tool_use pause_turn compaction "
    "model_context_window_exceeded",
)
GEMINI = Finishes(
    refused="SAFETY PROHIBITED_CONTENT BLOCKLIST SPII RECITATION IMAGE_SAFETY "
    "IMAGE_PROHIBITED_CONTENT IMAGE_RECITATION MODEL_ARMOR ESCALATION PUP_LIMITED_DISABLED",
    normal="STOP MAX_TOKENS CONTINUATION",
    failed="OTHER LANGUAGE IMAGE_OTHER NO_IMAGE MALFORMED_FUNCTION_CALL MALFORMED_RESPONSE "
    "UNEXPECTED_TOOL_CALL TOO_MANY_TOOL_CALLS MISSING_THOUGHT_SIGNATURE",
)
BEDROCK = Finishes(
    refused="content_filtered guardrail_intervened",
    normal="end_turn tool_use max_tokens stop_sequence model_context_window_exceeded",
    failed="malformed_model_output malformed_tool_use",
)
OLLAMA = Finishes(normal="stop length", failed="load unload")

REFUSING_STATUSES = {446: "hooks_failed"}
"""Portkey's."""

_REFUSING_CODES = {
    "bio_policy",
    "content_filter",
    "contentFilter",
    "content_policy_violation",
    "cyber_policy",
    "image_content_policy_violation",
    "misalignment_policy_violation",
    "moderation_blocked",
}
_FLAGGED = ("violating our usage policy", "limited access to this content for safety reasons")
_OUTPUT_BLOCKED = "Output blocked by content filtering policy"


def refusal_in(error: object) -> str | None:
    """The name of the refusal that an `error` object stands for, on any API."""
    code, kind, message = str(field(error, "code")), text(error, "type"), text(error, "message")
    if code in _REFUSING_CODES:
        return code
    # OpenRouter gives the same code for a request that is merely malformed.
    if code == "invalid_prompt" and any(words in message for words in _FLAGGED):
        return code
    if kind == "invalid_request_error" and message.startswith(_OUTPUT_BLOCKED):
        return "output_blocked"
    if kind == "hooks_failed":
        return kind
    if code == "403" and field(error, "metadata", "reasons"):
        return "moderation"
    # A LiteLLM guardrail that is out of order has the name too.
    is_guardrails = code == "400" and text(error, "provider_specific_fields", "guardrail_name")
    return "guardrail" if is_guardrails and message.startswith("Violated ") else None
