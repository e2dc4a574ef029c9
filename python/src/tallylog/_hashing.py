"""Hashes of prompts, outputs and actors (docs/formats.md)."""

import hashlib
import hmac
import json
from collections.abc import Mapping

from ._errors import ConfigError
from ._text import Source, read_text

# Unicode's White_Space, which the command line trims. `str.strip` takes four more characters.
_SPACE = (
    "\t\n\v\f\r \x85\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a"
    "\u2028\u2029\u202f\u205f\u3000"
)


class Hasher:
    def __init__(self, secret: Source | None) -> None:
        self._secret = None
        if secret is not None:
            self._secret = read_text(secret, "the prompt secret").strip(_SPACE).encode()
            if not self._secret:
                raise ConfigError("the prompt secret is empty; `openssl rand -hex 32` makes one")

    def __call__(self, content: object) -> str:
        data = as_bytes(content)
        if self._secret:
            return "hmac-sha256:" + hmac.digest(self._secret, data, "sha256").hex()
        return "sha256:" + hashlib.sha256(data).hexdigest()


def as_bytes(content: object) -> bytes:
    if isinstance(content, bytes | bytearray | memoryview):
        return bytes(content)
    text = content if isinstance(content, str) else _as_json(content)
    # JSON can carry half a surrogate pair, and such a request must be recorded too.
    return text.encode(errors="surrogatepass")


def _as_json(content: object) -> str:
    try:
        return json.dumps(
            content, sort_keys=True, separators=(",", ":"), ensure_ascii=False, default=_plain
        )
    except Exception:
        # A hash that nobody can look up is better than a request that goes unrecorded.
        return object.__repr__(content)


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, bytes | bytearray | memoryview):
        return value.hex()
    dump = getattr(value, "model_dump", None)
    return dump(exclude_none=True) if callable(dump) else str(value)
