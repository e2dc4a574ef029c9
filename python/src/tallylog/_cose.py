"""The parts of CBOR and COSE_Sign1 (RFC 9052) that statements and receipts need."""

import base64
import hashlib
import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import cbor2

from ._errors import VerificationError

ALG, CRIT, CONTENT_TYPE, KID, CWT_CLAIMS = 1, 2, 3, 4, 15
RECEIPTS, TREE_TYPE, PROOFS = 394, 395, 396
ISS, SUB, IAT = 1, 2, 6
EPOCH_TAG = 1
_SIGN1_TAG = 18
_MAX_DEPTH = 64
# What `crit` may name (docs/formats.md).
_UNDERSTOOD = (ALG, CONTENT_TYPE, KID, CWT_CLAIMS, 33, 34, 258, 259, 260, TREE_TYPE)

T = TypeVar("T")


@dataclass(frozen=True)
class Sign1:
    """A COSE_Sign1 as it was read. Nothing in it has been verified."""

    protected_bytes: bytes
    protected: Mapping[Any, Any]
    unprotected: Mapping[Any, Any]
    payload: bytes | None
    signature: bytes

    @classmethod
    def parse(cls, data: bytes) -> Self:
        item = decode(data)
        if isinstance(item, cbor2.CBORTag) and item.tag == _SIGN1_TAG:
            item = item.value
        match item:
            case [bytes(header), Mapping() as unprotected, bytes() | None as body, bytes(signed)]:
                protected = as_labels(decode(header), "the protected header")
                _check_labels(protected, as_labels(unprotected, "the unprotected header"))
                return cls(header, protected, unprotected, body, signed)
        raise VerificationError("it is not a COSE_Sign1")

    @property
    def claims(self) -> Mapping[Any, Any]:
        return as_labels(self.protected.get(CWT_CLAIMS), "the CWT claims")


def _check_labels(protected: Mapping[Any, Any], unprotected: Mapping[Any, Any]) -> None:
    """RFC 9052, sections 3 and 3.1."""
    if CRIT in unprotected or any(label in protected for label in unprotected):
        raise VerificationError("its unprotected header has crit, or a label that is protected too")
    if CRIT in protected:
        critical = as_list(protected[CRIT], int, "the labels in crit")
        if not critical or not all(n in _UNDERSTOOD and n in protected for n in critical):
            raise VerificationError("its crit is empty, or names an unknown or absent label")


def encode_sign1(
    protected: bytes, unprotected: Mapping[Any, Any], payload: bytes | None, signature: bytes
) -> bytes:
    return cbor2.dumps(cbor2.CBORTag(_SIGN1_TAG, [protected, unprotected, payload, signature]))


def to_be_signed(protected: bytes, payload: bytes) -> bytes:
    return cbor2.dumps(["Signature1", protected, b"", payload])


def thumbprint(cose_key: Mapping[int, int | bytes]) -> str:
    """The kid of a key: its RFC 9679 thumbprint. The members must be in canonical order."""
    digest = hashlib.sha256(cbor2.dumps(cose_key)).digest()
    return base64.urlsafe_b64encode(digest).rstrip(b"=").decode()


def decode_sequence(data: bytes) -> list[Any]:
    stream = io.BytesIO(data)
    decoder = cbor2.CBORDecoder(
        stream,
        allow_duplicate_keys=False,
        max_depth=_MAX_DEPTH,
        # As a datetime, a time would no longer show whether it was a whole number.
        semantic_decoders={EPOCH_TAG: lambda time, _: cbor2.CBORTag(EPOCH_TAG, time)},
    )
    items = []
    try:
        while stream.tell() < len(data):
            items.append(decoder.decode())
    except Exception as error:
        # The decoders of tagged values raise errors of many kinds.
        raise VerificationError("it is not valid CBOR") from error
    return items


def decode(data: bytes) -> Any:
    items = decode_sequence(data)
    if len(items) != 1:
        raise VerificationError("it is not exactly one CBOR item")
    return items[0]


def as_map(value: object, what: str) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise VerificationError(f"{what} must be a map")
    return value


def as_labels(value: object, what: str) -> Mapping[Any, Any]:
    """As keys, true and 1.0 would pass for the label 1."""
    labels = as_map(value, what)
    if not all(type(label) in (int, str) for label in labels):
        raise VerificationError(f"{what} has a label that is neither an integer nor text")
    return labels


def as_uint(value: object, what: str) -> int:
    if not 0 <= (number := exactly(value, int, what)) < 1 << 64:
        raise VerificationError(f"{what} must be a whole number from 0 up")
    return number


def as_byte_strings(value: object, what: str) -> list[bytes]:
    """An array of them, or a lone one."""
    return [value] if isinstance(value, bytes) else as_list(value, bytes, what)


def as_list(value: object, kind: type[T], what: str) -> list[T]:
    if not isinstance(value, list | tuple):
        raise VerificationError(f"{what} must be an array")
    return [exactly(item, kind, f"each of {what}") for item in value]


def exactly(value: object, kind: type[T], what: str) -> T:
    """Unlike `isinstance`, this does not take true for the number 1."""
    if type(value) is not kind:
        raise VerificationError(f"{what} must be of type {kind.__name__}")
    return value
