"""Locks that the system takes back when their process dies, however it dies."""

import sys
from pathlib import Path

if sys.platform == "win32":
    import msvcrt

    def _set(descriptor: int, locked: bool) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _set(descriptor: int, locked: bool) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if locked else fcntl.LOCK_UN)


class FileLock:
    """Two of these exclude each other, also within one process."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("ab", buffering=0)

    def try_lock(self) -> bool:
        try:
            _set(self._file.fileno(), True)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def unlock(self) -> None:
        _set(self._file.fileno(), False)

    def close(self) -> None:
        """Gives the lock up. In a forked child it leaves the parent's lock standing."""
        self._file.close()
