"""Reading other packages' data, whether it is JSON or their objects, without ever raising."""

import base64
import re
from collections.abc import Mapping, Sequence
from enum import Enum
from typing import Any


def field(data: object, *path: str) -> Any:
    for name in path:
        data = data.get(name) if isinstance(data, Mapping) else getattr(data, name, None)
    return data.value if isinstance(data, Enum) else data


def either(data: object, snake_case: str) -> Any:
    """A member of Gemini's, which JSON may also have in camelCase."""
    first, *rest = snake_case.split("_")
    return field(data, snake_case) or field(data, first + "".join(map(str.title, rest)))


def text(data: object, *path: str) -> str:
    value = field(data, *path)
    return value if isinstance(value, str) else ""


def items(data: object, *path: str) -> Sequence[Any]:
    value = field(data, *path)
    return value if isinstance(value, list | tuple) else ()


def name(data: object, *path: str) -> str | None:
    """A value that goes to the log as it is. Anything like prose is dropped: it may be a prompt."""
    value = text(data, *path)
    return value if re.fullmatch(r"[\w.:/@+\[\]-]{1,200}", value, re.ASCII) else None


def from_base64(value: str) -> bytes | str:
    """Either alphabet, with or without padding and line breaks. Other text stays as it is."""
    digits = "".join(value.split()).rstrip("=")
    try:
        return base64.b64decode(digits + "=" * (-len(digits) % 4), b"-_", validate=True)
    except ValueError:
        return value
