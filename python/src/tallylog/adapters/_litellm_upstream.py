"""Reading a provider's reply before LiteLLM translates it.

No hook of LiteLLM's shows that reply, and the translation loses signals. So httpx's `send` is
replaced in the proxy's process. It does nothing more unless a recorded call is under way.
"""

import importlib
from contextlib import suppress
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any

from ._litellm_call import ProxiedCall
from ._reply import Reply
from ._routes import api_at
from ._tap import Tap

trying: ContextVar[ProxiedCall | None] = ContextVar("trying", default=None)
"""The call for which this task is asking a provider."""


class _Upstream:
    """A watcher with nothing to do at the end: the client's side settles the attempt."""

    def __init__(self, reply: Reply) -> None:
        self.reply = reply

    def end(self, error: BaseException | None = None) -> None:
        pass

    async def aend(self, error: BaseException | None = None) -> None:
        pass


@cache
def watch_httpx() -> None:
    for package in ("httpx", "httpx2"):
        with suppress(ImportError):
            client = importlib.import_module(package).AsyncClient
            client.send = _watching(client.send)


def _watching(send: Any) -> Any:
    @wraps(send)
    async def watched(client: object, request: Any, **options: object) -> object:
        call = trying.get()
        is_ours = call and call.is_asking and request.method == "POST"
        api = api_at(request.url.path) if is_ours else None
        response = await send(client, request, **options)
        if call and api:
            call.upstream, call.is_asking = Reply(api.read_reply), not response.is_success
            call.upstream.see_status(response.status_code)
            Tap(response, _Upstream(call.upstream)).attach()
        return response

    return watched
