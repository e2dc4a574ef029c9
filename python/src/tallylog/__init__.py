"""Record what an AI service was asked and what it refused, in a Tallylog transparency log."""

from ._attempt import Attempt, OpenAttempt
from ._errors import (
    AlreadySettledError,
    ConfigError,
    NotRecordedError,
    NotRegisteredError,
    OutboxError,
    TallylogError,
    UsageError,
    VerificationError,
)
from ._events import InputType
from ._recorder import Recorder
from ._reports import LogStatus, Receipt, RefusedEvent

__all__ = [
    "AlreadySettledError",
    "Attempt",
    "ConfigError",
    "InputType",
    "LogStatus",
    "NotRecordedError",
    "NotRegisteredError",
    "OpenAttempt",
    "OutboxError",
    "Receipt",
    "Recorder",
    "RefusedEvent",
    "TallylogError",
    "UsageError",
    "VerificationError",
]
