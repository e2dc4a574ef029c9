"""Model calls whose outcome an adapter cannot tell. None passes in silence."""

from collections.abc import Iterable

from .._attempt import is_recorded_by_hand
from .._errors import NotRecordedError, logger
from .._recorder import Recorder
from .._text import printable


class Unrecorded:
    def __init__(self, recorder: Recorder, allowed: Iterable[str]) -> None:
        self._is_strict = recorder._strict_timeout is not None
        self._allowed = {allowed} if isinstance(allowed, str) else set(allowed)
        self._warned: set[str] = set()

    def check(self, name: str) -> None:
        """Warns once for each name, or in strict mode raises."""
        if name in self._allowed or is_recorded_by_hand():
            return
        message = (
            f"{printable(name)} may reach a model, and is not recorded. Make the call inside "
            f"`log.attempt`, or allow it with unrecorded={[printable(name)]}"
        )
        if self._is_strict:
            raise NotRecordedError(message)
        if name not in self._warned:
            self._warned.add(name)
            logger.warning("%s", message)
