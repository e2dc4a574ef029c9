"""What a recorder tells about its outbox."""

from dataclasses import dataclass, field

from . import _cose as cose


@dataclass(frozen=True, kw_only=True)
class LogStatus:
    """How far one log has got."""

    url: str
    pending: int
    """Events that wait to be sent."""
    refused: int
    """Events that the log refused, or whose receipt did not verify."""
    error: str | None
    """Why this process's last try at sending failed, if it did."""


@dataclass(frozen=True, kw_only=True)
class RefusedEvent:
    """An event that a log refused, or whose receipt did not verify. It is still in the outbox."""

    url: str
    attempt_id: str
    event_type: str
    reason: str
    statement: bytes = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class Receipt:
    """A verified receipt, with the statement that it is for."""

    url: str
    attempt_id: str
    event_type: str
    index: int
    statement: bytes = field(repr=False)
    receipt: bytes = field(repr=False)

    def transparent_statement(self) -> bytes:
        """The statement with its receipt inside: a file that `tallylog verify` checks."""
        signed = cose.Sign1.parse(self.statement)
        receipts = {cose.RECEIPTS: [self.receipt]}
        return cose.encode_sign1(signed.protected_bytes, receipts, signed.payload, signed.signature)
