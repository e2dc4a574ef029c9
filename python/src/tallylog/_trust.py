"""The log's pinned keys, and the rules by which they change (docs/formats.md)."""

import base64
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils

from . import _cose as cose
from ._errors import ConfigError, VerificationError
from ._text import Source, printable, read_text

_VERSION = 1
_POLICY_TYPE = "application/vnd.tallylog.policy+json"
_ROLES = ("receipt", "gateway", "operator")
_STATUSES = ("active", "retired", "revoked")
_ES256 = (-7, -9)


@dataclass(frozen=True)
class LogKey:
    role: str
    status: str
    key: ec.EllipticCurvePublicKey | None
    """None for a gateway key, which signs nothing that is checked here."""

    def signed(self, message: cose.Sign1, payload: bytes) -> bool:
        signature = message.signature
        is_es256 = type(algorithm := message.protected.get(cose.ALG)) is int and algorithm in _ES256
        if not self.key or not is_es256 or len(signature) != 64:
            return False
        r, s = int.from_bytes(signature[:32]), int.from_bytes(signature[32:])
        signed = cose.to_be_signed(message.protected_bytes, payload)
        try:
            self.key.verify(utils.encode_dss_signature(r, s), signed, ec.ECDSA(hashes.SHA256()))
        except InvalidSignature:
            return False
        return True


@dataclass(frozen=True)
class Trust:
    """What is trusted about one log."""

    origin: str
    checkpoint_key: str
    """It never changes, so it names the log in the outbox."""
    sequence: int
    keys: Mapping[str, LogKey]

    @classmethod
    def load(cls, source: Source) -> Self:
        text = read_text(source, "the trust file")
        try:
            file = _json(text)
            if file.get("version", _VERSION) != _VERSION:
                raise ConfigError(
                    f"the trust file's version is not {_VERSION}; a later release may read it"
                )
            return cls(
                cose.exactly(file.get("origin"), str, "origin"),
                cose.exactly(file.get("checkpoint_key"), str, "checkpoint_key"),
                cose.exactly(file.get("policy_sequence"), int, "policy_sequence"),
                _keys(file),
            )
        except VerificationError as error:
            raise ConfigError(
                f"not a Tallylog trust file: {error}; `tallylog trust fetch` downloads one"
            ) from None

    @property
    def revoked(self) -> list[str]:
        return [kid for kid, key in self.keys.items() if key.status == "revoked"]

    def following(self, changes: Iterable[bytes]) -> Self:
        """This trust after those of the policy statements that are newer than it."""
        trust = self
        for change in changes:
            trust = trust._after(cose.Sign1.parse(change))
        return trust

    def _after(self, change: cose.Sign1) -> Self:
        is_policy = change.protected.get(cose.CONTENT_TYPE) == _POLICY_TYPE
        if not is_policy or change.claims.get(cose.SUB) != "policy" or change.payload is None:
            raise VerificationError("a key change is not a policy statement")
        policy = _json(change.payload)
        if policy.get("version") != _VERSION:
            raise VerificationError("a key change has a version that this release cannot read")
        sequence = cose.exactly(policy.get("sequence"), int, "a key change's sequence")
        if sequence <= self.sequence:
            return self
        [operator] = _active(self.keys, "operator")
        if not operator.signed(change, change.payload):
            raise VerificationError("a key change is not signed by the log's operator key")
        if change.claims.get(cose.ISS) != self.origin:
            raise VerificationError("a key change is for another log")
        log = cose.as_map(policy.get("log"), "a key change's `log`")
        if log.get("checkpoint_key") != self.checkpoint_key:
            raise VerificationError("a key change replaces the checkpoint key")
        keys = _keys(log)
        for kid, old in self.keys.items():
            new = keys.get(kid)
            if not new or new.role != old.role:
                raise VerificationError(f"a key change drops key {kid}, or gives it another role")
            if _STATUSES.index(new.status) < _STATUSES.index(old.status):
                raise VerificationError(f"a key change brings key {kid} back into use")
        return replace(self, sequence=sequence, keys=keys)


def _json(text: str | bytes) -> Mapping[str, Any]:
    try:
        return cose.as_map(json.loads(text), "its JSON")
    except json.JSONDecodeError as error:
        raise VerificationError(f"it is not JSON at line {error.lineno}") from None
    except (ValueError, RecursionError):
        raise VerificationError("it is not JSON") from None


def _keys(key_set: Mapping[str, Any]) -> dict[str, LogKey]:
    listed = key_set.get("revoked") or []
    if not isinstance(listed, list):
        raise VerificationError("`revoked` must be a list")
    revoked = [item.get("kid") if isinstance(item, dict) else item for item in listed]
    revoked = cose.as_list(revoked, str, "`revoked`")
    keys = {}
    for jwk in cose.as_list(key_set.get("keys"), dict, "keys"):
        kid, key = _key(jwk)
        if kid in keys:
            raise VerificationError(f"key {kid} is listed twice")
        keys[kid] = replace(key, status="revoked") if kid in revoked else key
    for role in _ROLES:
        if len(_active(keys, role)) != 1:
            raise VerificationError(f"the log needs exactly one active {role} key")
    return keys


def _key(jwk: Mapping[str, Any]) -> tuple[str, LogKey]:
    role, status = jwk.get("role", "receipt"), jwk.get("status", "active")
    if role not in _ROLES or status not in _STATUSES:
        raise VerificationError("a key has an unknown role or status")
    kind = ("OKP", "Ed25519") if role == "gateway" else ("EC", "P-256")
    if (jwk.get("kty"), jwk.get("crv")) != kind:
        raise VerificationError(f"a {role} key must be {kind[1]}")
    x = _coordinate(jwk, "x")
    if role == "gateway":
        kid, key = cose.thumbprint({1: 1, -1: 6, -2: x}), None
    else:
        y = _coordinate(jwk, "y")
        kid = cose.thumbprint({1: 2, -1: 1, -2: x, -3: y})
        try:
            key = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), b"\4" + x + y)
        except ValueError:
            raise VerificationError(f"a {role} key is not a point of P-256") from None
    if jwk.get("kid", kid) != kid:
        raise VerificationError(f"kid {printable(jwk['kid'])} is not its key's thumbprint")
    return kid, LogKey(role, status, key)


def _coordinate(jwk: Mapping[str, Any], name: str) -> bytes:
    try:
        value = base64.urlsafe_b64decode(cose.exactly(jwk.get(name), str, f"a key's {name}") + "==")
    except ValueError:
        value = b""
    if len(value) != 32:
        raise VerificationError(f"a key's {name} is not 32 bytes in base64url")
    return value


def _active(keys: Mapping[str, LogKey], role: str) -> list[LogKey]:
    return [key for key in keys.values() if (key.role, key.status) == (role, "active")]
