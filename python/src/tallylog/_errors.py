"""What can go wrong. No message holds a prompt, an output or a secret."""

import logging

logger = logging.getLogger("tallylog")


class TallylogError(Exception):
    """The base of every error that this package raises."""


class ConfigError(TallylogError):
    """A URL, issuer, key, trust file or secret cannot be used."""


class OutboxError(TallylogError):
    """The outbox, or an actor's key, cannot be read or written."""


class UsageError(TallylogError):
    """A call came at the wrong time, or names an attempt that is not there."""


class AlreadySettledError(UsageError):
    """The attempt has its one outcome already."""


class NotRegisteredError(TallylogError):
    """In strict mode, the ATTEMPT got no verified receipt in time."""


class NotRecordedError(TallylogError):
    """In strict mode, a client was to make a model call that its adapter cannot record."""


class VerificationError(TallylogError):
    """A receipt does not verify under the pinned trust."""
