"""Verifying inclusion receipts (RFC 9942, and docs/formats.md)."""

from collections.abc import Sequence
from hashlib import sha256
from typing import NamedTuple

import cbor2

from . import _cose as cose
from ._errors import VerificationError
from ._text import printable
from ._trust import Trust

_RFC9162_SHA256 = 1
_INCLUSION, _CONSISTENCY = -1, -2


class Inclusion(NamedTuple):
    """What a verified receipt shows."""

    entry: int
    kid: str


class Verifier:
    """Checks one log's receipts, and follows the key changes that they carry."""

    def __init__(self, trust: Trust) -> None:
        self.trust = trust
        self.changes: Sequence[bytes] = ()
        """The key changes that led from the pinned trust to `trust`."""
        self._followed: Sequence[bytes] = ()
        self._signed: tuple[bytes, bytes, bytes] | None = None

    def follow(self, changes: Sequence[bytes]) -> None:
        if changes != self._followed:
            trust = self.trust.following(changes)
            if trust.sequence > self.trust.sequence:
                self.trust, self.changes = trust, changes
            self._followed = changes

    def verify(self, statement: bytes, receipt: bytes) -> Inclusion:
        """Raises VerificationError unless `receipt` shows `statement` in the trusted log."""
        message = cose.Sign1.parse(receipt)
        if cose.as_uint(message.protected.get(cose.TREE_TYPE), "its tree type") != _RFC9162_SHA256:
            raise VerificationError("its tree type is not 1 (RFC 9162)")
        if (origin := message.claims.get(cose.ISS)) != self.trust.origin:
            raise VerificationError(
                f"it is from log {printable(origin)}, but the trust file is for "
                f"{printable(self.trust.origin)}"
            )
        time = message.claims.get(cose.IAT)
        is_tagged = isinstance(time, cbor2.CBORTag) and time.tag == cose.EPOCH_TAG
        cose.as_uint(getattr(time, "value", None) if is_tagged else time, "iat")
        cose.as_uint(message.protected.get("policy-entry"), "policy-entry")
        # A damaged "key-changes" could hide a revocation.
        names = {label for label in message.unprotected if isinstance(label, str)}
        if not names <= {"root", "key-changes"}:
            raise VerificationError("its unprotected header has an unknown text label")
        self.follow(cose.as_byte_strings(message.unprotected.get("key-changes", []), "key-changes"))
        size, entry, path = _proof(message)
        if size != cose.exactly(message.protected.get("tree-size"), int, "tree-size"):
            raise VerificationError("its proof is for a tree of another size than it signs")
        root = _root(entry, size, sha256(b"\0" + sha256(statement).digest()).digest(), path)
        if message.payload not in (None, root) or message.unprotected.get("root", root) != root:
            raise VerificationError("its proof does not lead from this statement to its root")
        return Inclusion(entry, self._check_signature(message, root))

    def _check_signature(self, message: cose.Sign1, root: bytes) -> str:
        kid = cose.exactly(message.protected.get(cose.KID), bytes, "kid").decode(errors="replace")
        key = self.trust.keys.get(kid)
        if not key or key.role != "receipt":
            raise VerificationError(f"{printable(kid)} is not a receipt key in the trust file")
        if key.status == "revoked":
            raise VerificationError(f"it is signed by key {kid}, which is revoked")
        # The receipts of one batch share their signature.
        signed = (message.protected_bytes, root, message.signature)
        if signed != self._signed and not key.signed(message, root):
            raise VerificationError("the log's signature does not verify")
        self._signed = signed
        return kid


def _proof(message: cose.Sign1) -> tuple[int, int, list[bytes]]:
    proofs = cose.as_labels(message.unprotected.get(cose.PROOFS), "its proof header (396)")
    encoded = cose.as_byte_strings(proofs.get(_INCLUSION), "its inclusion proofs")
    match [cose.decode(proof) for proof in encoded]:
        case [[size, entry, path]] if proofs.get(_CONSISTENCY, ()) in ((), []):
            return (
                cose.exactly(size, int, "the proof's size"),
                cose.exactly(entry, int, "the proof's index"),
                cose.as_list(path, bytes, "the proof's hashes"),
            )
    raise VerificationError("it must hold exactly one proof, [size, index, [hashes]]")


def _root(entry: int, size: int, node: bytes, path: list[bytes]) -> bytes:
    """RFC 9162, section 2.1.3.2."""
    if not 0 <= entry < size < 1 << 64:
        raise VerificationError("its proof's index is outside the tree")
    position, last = entry, size - 1
    for sibling in path:
        if last == 0 or len(sibling) != 32:
            raise VerificationError("its proof has a hash too many, or one that is not 32 bytes")
        if position & 1 or position == last:
            node = sha256(b"\1" + sibling + node).digest()
            while not position & 1:
                position, last = position >> 1, last >> 1
        else:
            node = sha256(b"\1" + node + sibling).digest()
        position, last = position >> 1, last >> 1
    if last:
        raise VerificationError("its proof has too few hashes")
    return node
