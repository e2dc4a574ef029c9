"""Files as people save them, and text that is safe to show."""

import os
from pathlib import Path

from ._errors import ConfigError

Source = str | os.PathLike[str] | bytes
"""A file's path, or as bytes its contents."""

_MAX_FILE = 1 << 20
_MARKS = [
    (b"\xff\xfe\0\0", "utf-32-le"),
    (b"\0\0\xfe\xff", "utf-32-be"),
    (b"\xff\xfe", "utf-16-le"),
    (b"\xfe\xff", "utf-16-be"),
]


def read_text(source: Source, what: str) -> str:
    """Reads UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    data = source if isinstance(source, bytes) else _read(source, what)
    if len(data) > _MAX_FILE:
        raise ConfigError(f"{what} is larger than 1 MiB; is it the right file?")
    try:
        return data.decode(_encoding(data)).lstrip("\ufeff")
    except UnicodeDecodeError:
        raise ConfigError(f"{what} is not text; save it as UTF-8") from None


def printable(text: object, limit: int = 300) -> str:
    """Someone else's text, cut short and with nothing that a terminal would act on."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text)[:limit])


def _read(path: str | os.PathLike[str], what: str) -> bytes:
    try:
        with Path(path).open("rb") as file:
            return file.read(_MAX_FILE + 1)
    except (OSError, TypeError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else "not a path"
    # The path is left out: a secret that was passed in its place would be shown.
    raise ConfigError(f"cannot read {what} ({cause}); give a file's path, or its contents as bytes")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, the zero bytes of a first ASCII character tell (RFC 4627, section 3).
    match [byte == 0 for byte in data[:4]]:
        case [False, True, True, True]:
            return "utf-32-le"
        case [True, True, True, False]:
            return "utf-32-be"
        case [False, True, *_]:
            return "utf-16-le"
        case [True, False, *_]:
            return "utf-16-be"
    return "utf-8"
