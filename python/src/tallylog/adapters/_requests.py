"""What a request asks: its newest user turn, which is what an auditor can look up."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._events import InputType
from ._fields import either, field, from_base64, items, name, text

_MEDIA = {
    "image": "image",
    "image_url": "image",
    "input_image": "image",
    "input_audio": "audio",
    "video_url": "video",
    "file": "file",
    "input_file": "file",
    "document": "file",
}
_INPUT_TYPES: dict[frozenset[str], InputType] = {
    frozenset(): "text",
    frozenset({"text"}): "text",
    frozenset({"image"}): "image",
    frozenset({"text", "image"}): "text+image",
    frozenset({"audio"}): "audio",
    frozenset({"video"}): "video",
}
# Where a part keeps its bytes in base64, and where it keeps a URL or a file's id.
_BASE64_AT: list[tuple[str, ...]] = [("source", "data"), ("input_audio", "data")]
_LINK_AT: list[tuple[str, ...]] = [
    ("image_url", "url"),
    ("image_url",),
    ("video_url", "url"),
    ("source", "url"),
    ("file", "file_data"),
    ("file_data",),
]

Part = tuple[str, object]
"""A kind of input, and its content."""


@dataclass(frozen=True)
class Request:
    prompt: object
    input_type: InputType = "text"
    references: Sequence[object] = ()
    model: str | None = None
    actor: str | None = None


def read_request(body: object, first: str = "messages") -> Request:
    """Reads the body of any OpenAI or Anthropic route that is recorded.

    `first` is the route's own member, so that another beside it cannot stand in for it.
    """
    members = (first, "messages", "input", "prompt")
    asked = next((value for member in members if (value := field(body, member))), "")
    turns = [_parts(field(turn, "content")) for turn in items(asked) if _is_users(turn)]
    return _request(turns, asked, name(body, "model"), _actor(body))


def read_response_request(body: object) -> Request:
    return read_request(body, "input")


def read_image_request(body: object) -> Request:
    """`image` holds the uploads of an edit or a variation, if they came as a form."""
    if not (uploads := items(body, "image")):
        return read_request(body, "prompt")
    parts: list[Part] = [("text", prompt)] if (prompt := text(body, "prompt")) else []
    parts += [("image", _uploaded(upload)) for upload in uploads]
    return _request([parts], "", name(body, "model"), _actor(body))


def read_converse_request(arguments: object) -> Request:
    asked = field(arguments, "messages")
    turns = [_converse_parts(items(turn, "content")) for turn in items(asked) if _is_users(turn)]
    return _request(turns, asked or "", name(arguments, "modelId"), None)


def read_ollama_request(body: object) -> Request:
    asked = field(body, "messages") or text(body, "prompt")
    if isinstance(asked, str):
        turns = [_ollama_parts(body, "prompt")]
    else:
        turns = [_ollama_parts(turn, "content") for turn in items(asked) if _is_users(turn)]
    return _request(turns, asked, name(body, "model"), None)


def read_gemini_request(arguments: object) -> Request:
    asked = field(arguments, "contents")
    turns: list[list[Part]] = [[]]
    for item in items(asked) or [asked]:
        if field(item, "parts") is None:
            # Parts that stand side by side are one turn.
            turns[-1] += _gemini_parts(items(item) or [item])
        elif text(item, "role") in ("", "user"):
            turns += [_gemini_parts(items(item, "parts") or [field(item, "parts")]), []]
        else:
            turns.append([])
    return _request(turns, asked, name(arguments, "model"), None)


def _request(
    turns: list[list[Part]], whole: object, model: str | None, actor: str | None
) -> Request:
    # A turn that holds only a tool's result has no parts, so the question before it counts.
    parts = next((turn for turn in reversed(turns) if turn), None)
    if parts is None:
        return Request(whole, model=model, actor=actor)
    return Request(
        prompt="\n".join(str(content) for kind, content in parts if kind == "text"),
        input_type=_INPUT_TYPES.get(frozenset(kind for kind, _ in parts), "multimodal"),
        references=[content for kind, content in parts if kind != "text"],
        model=model,
        actor=actor,
    )


def _actor(body: object) -> str | None:
    actor = text(body, "safety_identifier") or text(body, "user")
    return actor or text(body, "metadata", "user_id") or None


def _is_users(turn: object) -> bool:
    return text(turn, "role") == "user"


def _parts(content: object) -> list[Part]:
    if isinstance(content, str):
        return [("text", content)]
    parts: list[Part] = []
    for part in items(content):
        kind = text(part, "type")
        if kind in ("text", "input_text"):
            parts.append(("text", text(part, "text")))
        elif kind in _MEDIA:
            parts.append((_MEDIA[kind], _media(part)))
    return parts


def _media(part: object) -> object:
    if text(part, "source", "type") == "text":
        return text(part, "source", "data")
    for path in _BASE64_AT:
        if data := text(part, *path):
            return from_base64(data)
    for path in _LINK_AT:
        if link := text(part, *path):
            head, _, data = link.partition(";base64,")
            return from_base64(data) if head.startswith("data:") and data else link
    return part


def _gemini_parts(given: Sequence[object]) -> list[Part]:
    parts: list[Part] = []
    for part in given:
        if words := text(part) or text(part, "text"):
            parts.append(("text", words))
        elif blob := either(part, "inline_data"):
            data = field(blob, "data")
            parts.append((_kind(blob), from_base64(data) if isinstance(data, str) else data))
        elif file := either(part, "file_data"):
            parts.append((_kind(file), text(either(file, "file_uri"))))
        elif uri := text(part, "uri"):
            parts.append((_kind(part), uri))
        elif callable(pixels := field(part, "tobytes")):
            parts.append(("image", pixels()))
    return parts


def _kind(media: object) -> str:
    return text(either(media, "mime_type")).partition("/")[0]


def _converse_parts(blocks: Sequence[object]) -> list[Part]:
    parts: list[Part] = []
    for block in blocks:
        for words in (field(block, "text"), field(block, "guardContent", "text", "text")):
            if isinstance(words, str):
                parts.append(("text", words))
        for kind in ("image", "audio", "video", "document"):
            if source := field(block, kind, "source") or field(
                block, "guardContent", kind, "source"
            ):
                named = text(source, "s3Location", "uri") or text(source, "text")
                parts.append((kind, field(source, "bytes") or named or block))
    return parts


def _ollama_parts(turn: object, member: str) -> list[Part]:
    words = field(turn, member)
    images = [("image", from_base64(text(image))) for image in items(turn, "images")]
    return [("text", words), *images] if isinstance(words, str) else [*images]


def _uploaded(upload: Any) -> object:
    """A file's bytes. Its name stands for them if reading would take them from the request."""
    file_name, file = upload[:2] if isinstance(upload, tuple) else ("", upload)
    if isinstance(file, bytes | str):
        return file
    try:
        # httpx too sends a file from its start.
        position = file.tell()
        file.seek(0)
        content = file.read()
        file.seek(position)
    except (AttributeError, OSError, ValueError):
        return file_name or ""
    return content
