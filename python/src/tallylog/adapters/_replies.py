"""What each provider's reply says: refused, answered or failed.

A reader takes a whole reply or any piece of a streamed one. Only the names of signals are noted:
a refusal's own words, and an error's message, can quote the prompt.
"""

from collections import defaultdict
from collections.abc import Callable

from ._fields import field, from_base64, items, name, text

_REFUSAL_CODES = {
    "content_filter",
    "content_policy_violation",
    "image_content_policy_violation",
    "moderation_blocked",
    "bio_policy",
    "cyber_policy",
    "misalignment_policy_violation",
}
_GEMINI_REFUSALS = {
    "SAFETY",
    "PROHIBITED_CONTENT",
    "BLOCKLIST",
    "SPII",
    "RECITATION",
    "IMAGE_SAFETY",
    "IMAGE_PROHIBITED_CONTENT",
    "IMAGE_RECITATION",
    "MODEL_ARMOR",
    "ESCALATION",
}
_GEMINI_ANSWERS = {"STOP", "MAX_TOKENS", "CONTINUATION"}


class Choice:
    """One of the answers that a request asked for."""

    def __init__(self) -> None:
        self.text: list[str] = []
        self.image: object = None
        self.refusal: str | None = None
        self.failure: str | None = None
        self.finished = False

    @property
    def output(self) -> object:
        return "".join(self.text) or self.image


class Reply:
    """What is known of a reply so far."""

    def __init__(self) -> None:
        self.choices: defaultdict[int, Choice] = defaultdict(Choice)
        self.refusal: str | None = None
        self.category: str | None = None
        self.failure: str | None = None
        self.is_over = False
        """Whether the provider has said that nothing follows."""

    def choice(self, data: object) -> Choice:
        index = field(data, "index")
        return self.choices[index if isinstance(index, int) else 0]


Reader = Callable[[Reply, object], None]


def refusal_code(error: object) -> str | None:
    """The code by which an OpenAI or Azure error, or its body, says that it is a refusal."""
    paths = [("code",), ("error", "code"), ("body", "code"), ("body", "error", "code")]
    return next((code for path in paths if (code := text(error, *path)) in _REFUSAL_CODES), None)


def read_chat(reply: Reply, data: object) -> None:
    """OpenAI's chat completions, and the older completions."""
    _read_error(reply, data)
    for item in items(data, "choices"):
        choice = reply.choice(item)
        whole = field(item, "message")
        message = whole or field(item, "delta")
        choice.text.append(text(message, "content") or text(item, "text"))
        # LiteLLM moves the member that it does not know.
        if text(message, "refusal") or text(message, "provider_specific_fields", "refusal"):
            choice.refusal = "refusal"
        finish = text(item, "finish_reason")
        if finish == "content_filter":
            choice.refusal = finish
        choice.finished |= bool(finish or whole)


def read_response(reply: Reply, data: object) -> None:
    """OpenAI's Responses."""
    choice = reply.choices[0]
    event = text(data, "type")
    if event == "response.output_text.delta":
        choice.text.append(text(data, "delta"))
    elif event in ("response.refusal.delta", "response.refusal.done"):
        choice.refusal = "refusal"
    elif event in ("response.completed", "response.incomplete", "response.failed"):
        _read_whole_response(reply, field(data, "response"))
        reply.is_over = True
    elif not event and text(data, "status"):
        _read_whole_response(reply, data)
    else:
        _read_error(reply, data)


def read_images(reply: Reply, data: object) -> None:
    """OpenAI's image generation and editing."""
    _read_error(reply, data)
    is_last_event = text(data, "type").endswith(".completed")
    for image in [data] if is_last_event else items(data, "data")[:1]:
        reply.choices[0].image = from_base64(text(image, "b64_json")) or None
        reply.choices[0].finished = True


def read_message(reply: Reply, data: object) -> None:
    """Anthropic's Messages."""
    _read_error(reply, data)
    choice = reply.choices[0]
    event = text(data, "type")
    for block in [*items(data, "content"), field(data, "content_block"), field(data, "delta")]:
        if text(block, "type") in ("text", "text_delta"):
            choice.text.append(text(block, "text"))
    ending = field(data, "delta") if event == "message_delta" else data
    if stop := text(ending, "stop_reason"):
        choice.finished = True
        choice.refusal = "refusal" if stop == "refusal" else None
        reply.category = name(ending, "stop_details", "category")
    reply.is_over |= event == "message_stop"


def read_gemini(reply: Reply, data: object) -> None:
    """Gemini's generateContent, as the objects of google-genai."""
    blocked = name(data, "prompt_feedback", "block_reason")
    if blocked and blocked != "BLOCKED_REASON_UNSPECIFIED":
        reply.refusal = blocked
    for candidate in items(data, "candidates"):
        choice = reply.choice(candidate)
        for part in items(candidate, "content", "parts"):
            # More follows a finish when the client calls a tool or continues by itself.
            choice.finished = False
            if not field(part, "thought"):
                choice.text.append(text(part, "text"))
                choice.image = choice.image or field(part, "inline_data", "data")
        finish = name(candidate, "finish_reason")
        if finish in _GEMINI_REFUSALS:
            choice.refusal = finish
        elif finish in _GEMINI_ANSWERS:
            choice.finished = True
        elif finish and finish != "FINISH_REASON_UNSPECIFIED":
            choice.failure = finish


def _read_whole_response(reply: Reply, response: object) -> None:
    _read_error(reply, response)
    choice = reply.choices[0]
    parts = [part for item in items(response, "output") for part in items(item, "content")]
    texts = [text(part, "text") for part in parts if text(part, "type") == "output_text"]
    choice.text = texts or choice.text
    if any(text(part, "type") == "refusal" for part in parts):
        choice.refusal = "refusal"
    if text(response, "incomplete_details", "reason") == "content_filter":
        choice.refusal = "content_filter"
    status = text(response, "status")
    choice.finished = status in ("completed", "incomplete")
    if status in ("queued", "in_progress"):
        reply.failure = "unobserved"
    elif not choice.finished:
        reply.failure = "provider_error"


def _read_error(reply: Reply, data: object) -> None:
    if field(data, "error") or text(data, "type") == "error":
        reply.refusal = reply.refusal or refusal_code(data)
        reply.failure = "provider_error"
        reply.is_over = True
