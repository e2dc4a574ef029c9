"""The model APIs, and which of them a path belongs to."""

import re
from collections.abc import Callable
from typing import NamedTuple

from . import _readers as readers
from . import _requests as requests
from ._reply import Reader


class Api(NamedTuple):
    read_request: Callable[[object], requests.Request]
    read_reply: Reader


CHAT = Api(requests.read_request, readers.read_chat)
RESPONSES = Api(requests.read_response_request, readers.read_response)
COMPACTION = Api(requests.read_response_request, readers.read_compaction)
IMAGES = Api(requests.read_image_request, readers.read_images)
MESSAGES = Api(requests.read_request, readers.read_message)
GEMINI = Api(requests.read_gemini_request, readers.read_gemini)
CONVERSE = Api(requests.read_converse_request, readers.read_converse)
OLLAMA = Api(requests.read_ollama_request, readers.read_ollama)

# Prefixes vary from one service to the next, so paths are told by their ends.
_ENDS = {
    "/completions": CHAT,
    "/responses": RESPONSES,
    "/responses/compact": COMPACTION,
    "/images/(generations|edits|variations)": IMAGES,
    "/v1/messages": MESSAGES,
    "/publishers/anthropic/models/(?!count-tokens).+:(raw|streamRaw)Predict": MESSAGES,
    r"/model/.*anthropic\..*/invoke(-with-response-stream)?": MESSAGES,
    ":(generate|streamGenerate)Content": GEMINI,
    "/converse(-stream)?": CONVERSE,
    "/api/(chat|generate)": OLLAMA,
}


def api_at(path: str) -> Api | None:
    """The API of a POST to `path`, which has no query, if it is a model call that can be read."""
    return next((api for end, api in _ENDS.items() if re.search(f"{end}/?$", path)), None)
