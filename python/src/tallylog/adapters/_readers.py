"""Where each API keeps its signals.

Signals are read at their place in the data, since answers and errors quote the caller.
"""

from collections.abc import Mapping

from . import _signals as signals
from ._fields import either, field, from_base64, items, name, text
from ._reply import Reply
from ._signals import Finish

_MAX_TRACE_DEPTH = 16


def read_chat(reply: Reply, data: object) -> None:
    """OpenAI's chat completions, and the older completions."""
    reply.see_error(data)
    for item in items(data, "choices"):
        choice = reply.choice(item)
        message = field(item, "message") or field(item, "delta")
        choice.text.append(text(message, "content") or text(item, "text"))
        others = ("tool_calls", "function_call", "audio", "images")
        choice.has_more |= any(field(message, member) for member in others)
        # LiteLLM moves the member that it does not know.
        if text(message, "refusal") or text(message, "provider_specific_fields", "refusal"):
            choice.end_with(Finish("refused", "refusal"))
        choice.end_with(signals.CHAT.of(field(item, "finish_reason")))


def read_response(reply: Reply, data: object) -> None:
    """OpenAI's Responses."""
    event = text(data, "type")
    if event == "response.output_text.delta":
        reply.choices[0].text.append(text(data, "delta"))
    elif event in ("response.refusal.delta", "response.refusal.done"):
        reply.refusal = "refusal"
    elif event == "response.output_item.done":
        _read_output_item(reply, field(data, "item"))
    elif event in ("response.completed", "response.incomplete", "response.failed"):
        _read_whole_response(reply, field(data, "response"))
        reply.is_over = True
    elif not event and text(data, "status"):
        _read_whole_response(reply, data)
    else:
        reply.see_error(data)


def read_compaction(reply: Reply, data: object) -> None:
    """OpenAI's compacted conversation. It repeats earlier turns, and its own part is encrypted."""
    reply.see_error(data)
    if text(data, "object") == "response.compaction":
        reply.choices[0].has_more = True
        reply.choices[0].end_with(Finish("normal", "completed"))


def read_images(reply: Reply, data: object) -> None:
    """OpenAI's image generation, edits and variations."""
    reply.see_error(data)
    is_last_event = text(data, "type").endswith(".completed")
    for image in [data] if is_last_event else items(data, "data"):
        if text(image, "b64_json") or text(image, "url"):
            choice = reply.choices[0]
            choice.image = choice.image or from_base64(text(image, "b64_json")) or None
            choice.has_more = True
            choice.end_with(Finish("normal", "completed"))


def read_message(reply: Reply, data: object) -> None:
    """Anthropic's Messages, also as Bedrock serves them."""
    reply.see_error(data)
    choice = reply.choices[0]
    event = text(data, "type")
    for block in [*items(data, "content"), field(data, "content_block"), field(data, "delta")]:
        if text(block, "type") in ("text", "text_delta"):
            choice.text.append(text(block, "text"))
        choice.has_more |= text(block, "type").endswith("tool_use")
    ending = field(data, "delta") if event == "message_delta" else data
    # Another model may take over from one that refused, so the last reason decides.
    if finish := signals.ANTHROPIC.of(field(ending, "stop_reason")):
        choice.finish = finish
        reply.category = name(ending, "stop_details", "category")
    has_intervened = text(data, "amazon-bedrock-guardrailAction") == "INTERVENED"
    if has_intervened and not _only_masked(field(data, "amazon-bedrock-trace")):
        reply.refusal = "guardrail_intervened"
    reply.is_over |= event == "message_stop"


def read_gemini(reply: Reply, data: object) -> None:
    """Gemini's generateContent, as JSON or as the objects of google-genai."""
    reply.see_error(data)
    blocked = either(either(data, "prompt_feedback"), "block_reason")
    if blocked and blocked != "BLOCKED_REASON_UNSPECIFIED":
        reply.refusal = name(blocked) or "blocked"
    for candidate in items(data, "candidates"):
        choice = reply.choice(candidate)
        for part in items(candidate, "content", "parts"):
            # More follows a finish when the client calls a tool or continues by itself.
            if text(part, "text") and choice.ended("normal"):
                choice.finish = None
            if not field(part, "thought"):
                choice.text.append(text(part, "text"))
                image = field(either(part, "inline_data"), "data")
                choice.image = choice.image or (from_base64(image) if text(image) else image)
                choice.has_more |= bool(either(part, "function_call"))
        choice.end_with(signals.GEMINI.of(either(candidate, "finish_reason")))


def read_converse(reply: Reply, data: object) -> None:
    """Bedrock's Converse. An event is what boto3 has under the event's name."""
    reply.see_error(data)
    choice = reply.choices[0]
    for block in [*items(data, "output", "message", "content"), field(data, "delta")]:
        choice.text.append(text(block, "text"))
    choice.end_with(signals.BEDROCK.of(field(data, "stopReason")))
    if choice.finish == ("refused", "guardrail_intervened") and _only_masked(field(data, "trace")):
        choice.finish = Finish("normal", "guardrail_intervened")


def read_ollama(reply: Reply, data: object) -> None:
    """Ollama's chat and generate."""
    reply.see_error(data)
    choice = reply.choices[0]
    choice.text.append(text(data, "message", "content") or text(data, "response"))
    if field(data, "done") is True:
        # Older servers give no reason.
        reason = field(data, "done_reason") or ("stop" if choice.output else None)
        choice.end_with(signals.OLLAMA.of(reason))
        reply.is_over = True


def _read_whole_response(reply: Reply, response: object) -> None:
    reply.see_error(response)
    choice = reply.choices[0]
    texts = [
        words for item in items(response, "output") for words in _read_output_item(reply, item)
    ]
    choice.text = texts or choice.text
    if text(response, "incomplete_details", "reason") == "content_filter":
        choice.end_with(Finish("refused", "content_filter"))
    # The verdict on a background request shows only in a later GET.
    if (status := text(response, "status")) in ("queued", "in_progress"):
        choice.end_with(Finish("failed", "unobserved"))
    else:
        choice.end_with(signals.RESPONSES.of(status))


def _read_output_item(reply: Reply, item: object) -> list[str]:
    """Notes the item's signals, and returns its texts."""
    kind, parts = text(item, "type"), items(item, "content")
    if kind == "image_generation_call":
        reply.has_tool_image |= text(item, "status") == "completed"
        reply.refused_image = reply.refused_image or signals.refusal_in(field(item, "error"))
    reply.choices[0].has_more |= kind not in ("message", "reasoning")
    if any(text(part, "type") == "refusal" for part in parts):
        reply.refusal = "refusal"
    # LiteLLM gives a model's reasoning the type of an answer.
    answers = () if kind == "reasoning" else parts
    return [text(part, "text") for part in answers if text(part, "type") == "output_text"]


def _only_masked(trace: object) -> bool:
    """A Bedrock guardrail that masks a name has intervened too, but the answer was given."""
    actions: set[str] = set()
    level = [trace]
    for _ in range(_MAX_TRACE_DEPTH):
        actions |= {text(node, "action") for node in level}
        level = [c for n in level for c in (n.values() if isinstance(n, Mapping) else items(n))]
    return "ANONYMIZED" in actions and "BLOCKED" not in actions
