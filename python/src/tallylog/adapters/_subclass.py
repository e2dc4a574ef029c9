"""Changing a client in place."""

from collections.abc import Mapping
from typing import Any

from .._errors import UsageError


def class_of(client: object, package: str, method: str) -> Any:
    """The class of a client that is from `package`, has `method` and is not wrapped yet."""
    kind = type(client)
    is_theirs = any(base.__module__.partition(".")[0] == package for base in kind.__mro__)
    if not is_theirs or not hasattr(kind, method):
        raise UsageError(f"expected a client of the {package} package, not {kind.__name__}")
    if hasattr(kind, "_tallylog"):
        raise UsageError("this client is wrapped already; for a second log, use `mirrors`")
    return kind


def override(client: object, methods: Mapping[str, object]) -> None:
    """With a subclass, the copies that the client makes of itself record too."""
    kind = type(client)
    client.__class__ = type(kind.__name__, (kind,), {**methods, "_tallylog": True})
