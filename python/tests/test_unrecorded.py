"""A model call that is not recorded warns, and fails in strict mode."""

import asyncio
import contextlib
import ssl

import openai
import pytest
from cases import WRAPPERS, connect
from support import PROMPT, Handler, Server

from tallylog import NotRecordedError


class Refusing(Handler):
    def do_POST(self):
        self.server.count += 1
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.answer(400, b"{}", {"Content-Type": "application/json", "Connection": "close"})

    do_GET = do_POST


@pytest.fixture(scope="module")
def server():
    server = Server(Refusing)
    server.count = 0
    yield server
    server.finish()


async def entered(manager):
    async with manager:
        pass


CALLS = [
    ("openai", "websockets", lambda c: c.responses.connect().enter()),
    ("openai", "websockets", lambda c: c.beta.responses.connect().enter()),
    ("openai", "websockets", lambda c: c.realtime.connect(model="m").enter()),
    ("openai", "websockets", lambda c: c.beta.realtime.connect(model="m").enter()),
    ("openai", "websockets", lambda c: c.live.connect().enter()),
    ("openai", "audio", lambda c: c.audio.speech.create(model="m", input="a", voice="ash")),
    ("openai", "threads", lambda c: c.post("/threads/thread_1/runs", cast_to=object)),
    ("openai", "novelty", lambda c: c.with_options(timeout=9).post("/novelty", cast_to=object)),
    ("anthropic", "batches", lambda c: c.messages.batches.create(requests=[])),
    ("bedrock", "InvokeModel", lambda c: c.invoke_model(modelId="m", body=b"{}")),
    ("gemini", "batches.create", lambda c: c.batches.create(model="m", src="files/a")),
    ("gemini", "interactions.create", lambda c: c.interactions.create(model="m", input="a")),
]
HARMLESS = [
    ("openai", lambda c: c.embeddings.create(model="m", input="a")),
    ("openai", lambda c: c.moderations.create(input="a")),
    ("openai", lambda c: c.responses.cancel("resp_1")),
    ("openai", lambda c: c.responses.input_tokens.count(input="a")),
    ("openai", lambda c: c.chat.completions.update("chatcmpl-1", metadata={})),
    ("openai", lambda c: c.vector_stores.create()),
    ("openai", lambda c: c.models.list()),
    ("anthropic", lambda c: c.messages.count_tokens(model="m", messages=[])),
    ("gemini", lambda c: c.models.count_tokens(model="m", contents="a")),
]


@pytest.fixture
def reaches(server):
    """Whether a call gets to the provider, which refuses it."""

    def reaches(call, api, recorder, **options):
        before = server.count
        client = WRAPPERS[api](connect(api, server.url), recorder, **options)
        with pytest.raises(Exception) as raised:
            call(client)
        # One of the sockets insists on TLS.
        has_reached = server.count > before or isinstance(raised.value, ssl.SSLError)
        assert has_reached != isinstance(raised.value, NotRecordedError), raised.value
        return has_reached

    return reaches


def test_strict_mode(log, reaches):
    strict = log.recorder(strict=True)
    for api, name, call in CALLS:
        assert not reaches(call, api, strict), name
        assert reaches(call, api, strict, unrecorded=[name]), name
    for api, call in HARMLESS:
        assert reaches(call, api, strict)
    assert log.events() == []


def test_sockets_of_async_and_azure_clients(log, server):
    strict, wrap = log.recorder(strict=True), WRAPPERS["openai"]
    plain = wrap(openai.AsyncOpenAI(api_key="test", base_url=server.url), strict)
    azure = openai.AsyncAzureOpenAI(api_key="test", azure_endpoint=server.url, api_version="1")
    gemini = WRAPPERS["gemini"](connect("gemini", server.url), strict)
    for socket in [
        plain.responses.connect,
        lambda: wrap(azure, strict).realtime.connect(model="m"),
        lambda: gemini.aio.live.connect(model="m"),
        lambda: gemini.aio.live.music.connect(model="m"),
    ]:
        with pytest.raises(NotRecordedError):
            asyncio.run(entered(socket()))


def test_a_call_inside_an_attempt_is_recorded_by_that(log, reaches):
    strict, (api, _, call) = log.recorder(strict=True), CALLS[0]
    with strict.attempt(PROMPT) as attempt:
        with strict.attempt(PROMPT) as inner:
            inner.deny()
        assert reaches(call, api, strict)
        attempt.generate()
    assert not reaches(call, api, strict)


def test_otherwise_it_warns_once(recorder, server, caplog):
    client = WRAPPERS["openai"](connect("openai", server.url), recorder)
    for _ in range(2):
        with contextlib.suppress(openai.BadRequestError):
            client.audio.speech.create(model="m", input=PROMPT, voice="ash")
    [warning] = [record.message for record in caplog.records if record.name == "tallylog"]
    assert "is not recorded" in warning
    assert "unrecorded=['audio']" in warning
