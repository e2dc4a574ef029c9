"""Google's google-genai client. Its chats call these same methods."""

from collections.abc import Callable, Iterable
from functools import partial, wraps
from typing import Any, TypeVar

from .._errors import UsageError
from .._recorder import Recorder
from . import _recording as recording
from ._call import Call
from ._fields import field
from ._readers import read_gemini
from ._requests import read_gemini_request
from ._unrecorded import Unrecorded

Client = TypeVar("Client")

_UNRECORDED = [
    "batches.create",
    "decisions.create",
    "interactions.create",
    "live.connect",
    "live.music.connect",
    "models.edit_image",
    "models.generate_images",
    "models.generate_videos",
    "models.recontext_image",
    "models.upscale_image",
]


def wrap_genai(
    client: Client,
    recorder: Recorder,
    *,
    policy_id: str | None = None,
    unrecorded: Iterable[str] = (),
) -> Client:
    """Makes a `google.genai.Client` record its calls, those of `aio` too, and returns it."""
    models, async_models = field(client, "models"), field(client, "aio", "models")
    if not hasattr(async_models, "generate_content_stream"):
        raise UsageError(f"expected a google.genai.Client, not {type(client).__name__}")
    if "generate_content" in vars(models):
        raise UsageError("this client is wrapped already; for a second log, use `mirrors`")

    def recorded(method: Any, record: Any) -> Any:
        def call(**arguments: object) -> Any:
            begun = Call(recorder, read_gemini_request(arguments), read_gemini, policy_id)
            return record(begun, lambda: method(**arguments))

        async def acall(**arguments: object) -> object:
            return await call(**arguments)

        return wraps(method)(acall if method.__self__ is async_models else call)

    for owner, name, record in [
        (models, "generate_content", recording.whole),
        (models, "generate_content_stream", recording.stream),
        (async_models, "generate_content", recording.awhole),
        (async_models, "generate_content_stream", recording.astream),
    ]:
        setattr(owner, name, recorded(getattr(owner, name), record))
    guard = Unrecorded(recorder, unrecorded)
    for root in (client, field(client, "aio")):
        for name in _UNRECORDED:
            _guard(root, name.split("."), partial(guard.check, name))
    return client


def _guard(owner: Any, path: list[str], check: Callable[[], None]) -> None:
    """Parts of the client take long to import, so each is guarded when it is first used."""
    name, *rest = path
    inherited = getattr(type(owner), name, None)
    if rest and isinstance(inherited, property):
        guarded: list[object] = []

        def get(self: object) -> object:
            part = inherited.__get__(self)
            if part not in guarded:
                guarded.append(part)
                _guard(part, rest, check)
            return part

        owner.__class__ = type(type(owner).__name__, (type(owner),), {name: property(get)})
    elif not rest and (method := getattr(owner, name, None)):

        def checked(*args: object, **kwargs: object) -> object:
            check()
            return method(*args, **kwargs)

        setattr(owner, name, wraps(method)(checked))
