"""A key for each actor, so that destroying one key unlinks one person (docs/python.md)."""

import hashlib
import os
import secrets
from contextlib import suppress
from pathlib import Path

from ._errors import ConfigError, OutboxError
from ._hashing import Hasher


class ActorKeys:
    """No key is kept in memory, since any process may destroy one."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Path(folder).absolute()
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise ConfigError(f"cannot use {folder} for actor keys: {error.strerror}") from None

    def find(self, actor: bytes) -> Hasher | None:
        try:
            return Hasher(self._path(actor).read_bytes())
        except FileNotFoundError:
            return None
        except (OSError, ConfigError) as error:
            raise self._fault("read", error) from None

    def find_or_make(self, actor: bytes) -> Hasher:
        while not (hasher := self.find(actor)):
            try:
                self._make(self._path(actor))
            except OSError as error:
                raise self._fault("store", error) from None
        return hasher

    def destroy(self, actor: bytes) -> bool:
        path = self._path(actor)
        try:
            # A crash in `_make` may have left a second name for the key.
            copies = list(self._folder.glob(f"{path.name}*"))
            for copy in copies:
                copy.unlink(missing_ok=True)
            self._sync()
        except OSError as error:
            raise self._fault("destroy", error) from None
        return path in copies

    def _make(self, path: Path) -> None:
        """Of workers that meet a new actor together, the first to link its key wins."""
        draft = path.with_suffix(f".{secrets.token_hex(8)}")
        try:
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                print(secrets.token_hex(32), file=file, flush=True)
                os.fsync(file.fileno())
            with suppress(FileExistsError):
                os.link(draft, path)
        finally:
            draft.unlink(missing_ok=True)
        self._sync()
        # A link to nowhere has the name, and is no key.
        path.stat()

    def _sync(self) -> None:
        if os.name == "posix":
            descriptor = os.open(self._folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def _path(self, actor: bytes) -> Path:
        return self._folder / hashlib.sha256(actor).hexdigest()

    def _fault(self, verb: str, error: Exception) -> OutboxError:
        # The file's name is left out: the actor could be guessed from it.
        cause = error.strerror if isinstance(error, OSError) else "the file holds no key"
        return OutboxError(f"cannot {verb} an actor's key in {self._folder}: {cause}")
