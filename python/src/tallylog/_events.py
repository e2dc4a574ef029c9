"""The claims of refusal events (draft-kamimura-scitt-refusal-events-02, sections 3 and 4)."""

import os
import time
import uuid
from collections.abc import Callable
from enum import Enum
from typing import Any, Literal, NamedTuple, SupportsFloat, get_args

import cbor2

from ._cose import EPOCH_TAG
from ._errors import logger
from ._signer import Signer

InputType = Literal["text", "image", "text+image", "audio", "video", "multimodal"]

_MAX_TEXT = 1024
_MAX_ID = 256
_MAX_REFERENCES = 1000


class Draft(NamedTuple):
    """An event's type and its own claims, which are valid."""

    type: str
    claims: dict[str, object]


class Event(NamedTuple):
    """A signed event."""

    attempt: str
    type: str
    micros: int
    statement: bytes


def draft(event_type: str, claims: dict[str, object]) -> Draft:
    """Leaves out what the log would refuse: a wrong claim must not cost the request its record."""
    valid: dict[str, object] = {}
    omitted = []
    for name, value in claims.items():
        if value is None:
            continue
        read, rule = _RULES[name]
        try:
            valid[name] = read(value.value if isinstance(value, Enum) else value)
        except (ValueError, TypeError, OverflowError):
            logger.warning("%s is left out of a %s event: it must be %s", name, event_type, rule)
            omitted.append(name)
    if event_type == "ATTEMPT":
        # The claim is required, and this value excludes nothing.
        valid.setdefault("input-type", "multimodal")
    if omitted:
        valid["omitted-claims"] = omitted
    return Draft(event_type, valid)


def error(code: object, message: object = None) -> Draft:
    return draft("ERROR", {"error-code": code, "error-message": message})


def error_for(exception: BaseException) -> Draft:
    """Names only the exception's class, since its message can quote the prompt."""
    code = "exception" if isinstance(exception, Exception) else "cancelled"
    return error(code, type(exception).__name__)


def sign_attempt(signer: Signer, attempt: Draft) -> Event:
    micros = time.time_ns() // 1000
    event_id = new_id(micros)
    return _sign(signer, attempt, event_id, micros, {"event-id": event_id})


def sign_outcome(signer: Signer, outcome: Draft, attempt: str, attempt_micros: int) -> Event:
    # Section 3.7: a clock that stepped back must not put the outcome before its attempt.
    micros = max(time.time_ns() // 1000, attempt_micros)
    ids = {"event-id": new_id(micros), "attempt-id": attempt}
    return _sign(signer, outcome, attempt, micros, ids)


def new_id(micros: int) -> str:
    """A UUIDv7 (RFC 9562, section 5.7). As text, these sort by their millisecond."""
    tail = os.urandom(10).hex()
    head = f"{micros // 1000:012x}"
    variant = "89ab"[int(tail[3], 16) & 3]
    return f"{head[:8]}-{head[8:]}-7{tail[:3]}-{variant}{tail[4:7]}-{tail[7:19]}"


def _sign(signer: Signer, event: Draft, attempt: str, micros: int, ids: dict[str, str]) -> Event:
    claims = {
        "event-type": event.type,
        **ids,
        "timestamp": cbor2.CBORTag(EPOCH_TAG, micros / 1e6),
        "issuer": signer.issuer,
        **event.claims,
    }
    statement = signer.sign(f"urn:uuid:{attempt}", cbor2.dumps(claims))
    return Event(attempt, event.type, micros, statement)


def _require(holds: bool) -> None:
    if not holds:
        raise ValueError


def _text(value: object) -> str:
    if type(value) is int:
        return str(value)
    if not isinstance(value, str):
        raise TypeError
    return value[:_MAX_TEXT].encode(errors="replace").decode()


def _id(value: object) -> str:
    text = str(value) if isinstance(value, uuid.UUID) else _text(value)
    _require(0 < len(text.encode()) <= _MAX_ID)
    return text


def _input_type(value: object) -> str:
    _require(value in get_args(InputType))
    return _text(value)


def _score(value: SupportsFloat) -> float:
    _require(not isinstance(value, bool | str | bytes) and 0 <= float(value) <= 1)
    return float(value)


def _flag(value: object) -> object:
    _require(isinstance(value, bool))
    return value


def _hashes(value: object) -> object:
    _require(isinstance(value, list) and len(value) <= _MAX_REFERENCES)
    return value


_TEXT = (_text, "text")
_RULES: dict[str, tuple[Callable[[Any], object], str]] = {
    "prompt-hash": (str, "a hash"),
    "input-type": (_input_type, "one of " + ", ".join(get_args(InputType))),
    "reference-input-hashes": (_hashes, f"a list of at most {_MAX_REFERENCES} inputs"),
    "session-id": (_id, f"a UUID, or text of 1 to {_MAX_ID} bytes"),
    "model-id": _TEXT,
    "policy-id": _TEXT,
    "risk-category": _TEXT,
    "risk-score": (_score, "a number from 0 to 1"),
    "refusal-reason": (_text, "text that does not quote the prompt"),
    "human-override": (_flag, "True or False"),
    "output-hash": (str, "a hash"),
    "error-code": _TEXT,
    "error-message": (_text, "text that does not quote the prompt"),
}
