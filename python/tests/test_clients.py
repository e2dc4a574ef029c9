"""The adapters, with the real client packages."""

import asyncio
import base64
import contextlib
import gc

import anthropic
import httpx2
import openai
import pydantic
import pytest
from google import genai
from provider import ask
from support import DEADLINE, OUTPUT, PROMPT, digest

import tallylog
from tallylog.adapters import wrap_anthropic, wrap_genai, wrap_openai

COMMON = {"answer": "GENERATE", "down": "ERROR http_500", "code-invalid": "ERROR http_400"}
STREAMS = {"cut": "ERROR exception", "short": "ERROR incomplete", "slow": "ERROR disconnected"}
STAINLESS = COMMON | {"flaky": "GENERATE", "long": "GENERATE"}
STAINLESS_STREAMS = STREAMS | {"broken": "ERROR provider_error"}
BLOCKED = ["content_filter", "content_policy_violation", "moderation_blocked"]
OPENAI = STAINLESS | {f"code-{code}": f"DENY {code}" for code in BLOCKED}
OPENAI["filtered"] = "DENY content_filter, after output"
REFUSING = OPENAI | {"refusal": "DENY refusal"}
CHAT = REFUSING | {"abort": "ERROR abort", "declined": "DENY refusal, after output"}
RESPONSES = REFUSING | {"failed": "ERROR provider_error"}
RESPONSES["policy"] = "DENY bio_policy, after output"
MESSAGES = STAINLESS | {"refusal": "DENY refusal, after output"}
MESSAGES["output-blocked"] = "DENY output_blocked"
FINISHES = ["SAFETY", "PROHIBITED_CONTENT", "BLOCKLIST", "SPII", "RECITATION", "IMAGE_SAFETY"]
GEMINI = COMMON | {finish: f"DENY {finish}, after output" for finish in FINISHES}
GEMINI |= {"blocked": "DENY SAFETY", "MAX_TOKENS": "GENERATE", "OTHER": "ERROR OTHER"}
FAILURES = (openai.APIError, anthropic.APIError, genai.errors.APIError, httpx2.TransportError)


class Shape(pydantic.BaseModel):
    answer: int


def chat(how, **more):
    return {"model": "m1", "messages": [{"role": "user", "content": ask(how)}], **more}


def messages(how, **more):
    return chat(how, max_tokens=9, **more)


def responses(how, **more):
    return {"model": "m1", "input": ask(how), **more}


def contents(how):
    return {"model": "m1", "contents": ask(how)}


@pytest.fixture
def connect(provider, recorder):
    def connect(kind, **more):
        if kind is genai.Client:
            options = {"base_url": provider.url, "httpx_async_client": httpx2.AsyncClient()}
            return wrap_genai(kind(api_key="test", http_options=options), recorder)
        wrap = wrap_openai if "OpenAI" in kind.__name__ else wrap_anthropic
        client = kind(api_key="test", max_retries=1, **(more or {"base_url": provider.url}))
        return wrap(client, recorder, policy_id="p1")

    return connect


@pytest.fixture
def play(log, recorder):
    """Makes a call for each behaviour, and checks all the outcomes when the test is over."""
    expected, kept = [], []

    class Play:
        def whole(self, cases, call):
            for how, outcome in cases.items():
                expected.append((how, outcome))
                with contextlib.suppress(*FAILURES):
                    call(how)

        def stream(self, cases, call):
            def read(how):
                stream = call(how)
                # Kept, so that it is the closing that counts and not the collector.
                kept.append(stream)
                with stream if hasattr(stream, "__exit__") else contextlib.closing(stream) as items:
                    for _ in items:
                        if how == "slow":
                            break

            self.whole(cases, read)

        async def awhole(self, cases, call):
            for how, outcome in cases.items():
                expected.append((how, outcome))
                with contextlib.suppress(*FAILURES):
                    await call(how)

        async def astream(self, cases, call):
            async def read(how):
                stream = call(how)
                kept.append(stream := await stream if asyncio.iscoroutine(stream) else stream)
                closing = stream if hasattr(stream, "__aexit__") else contextlib.aclosing(stream)
                async with closing as items:
                    async for _ in items:
                        if how == "slow":
                            break

            await self.awhole(cases, read)

        def check(self):
            log.check(recorder, [outcome for _, outcome in expected])
            asked = [(attempt["prompt-hash"], attempt["model-id"]) for attempt, _ in log.pairs()]
            assert asked == [(digest(ask(how)), "m1") for how, _ in expected]

    return Play()


def test_openai(connect, play):
    client = connect(openai.OpenAI)
    create, respond = client.chat.completions.create, client.responses.create
    more = {"one-of-two": "GENERATE", "tool": "GENERATE without hash"}
    play.whole(CHAT | more, lambda how: create(**chat(how)))
    play.stream(CHAT | STAINLESS_STREAMS, lambda how: create(**chat(how, stream=True)))
    play.whole(RESPONSES | {"queued": "ERROR unobserved"}, lambda how: respond(**responses(how)))
    play.stream(RESPONSES | STAINLESS_STREAMS, lambda how: respond(**responses(how, stream=True)))
    play.check()


def test_openai_async(connect, play):
    async def main():
        async with connect(openai.AsyncOpenAI) as client:
            create, respond = client.chat.completions.create, client.responses.create
            await play.awhole(CHAT, lambda how: create(**chat(how)))
            await play.astream(CHAT | STAINLESS_STREAMS, lambda h: create(**chat(h, stream=True)))
            await play.awhole(RESPONSES, lambda how: respond(**responses(how)))
            await play.astream(
                REFUSING | STREAMS, lambda h: client.responses.stream(**responses(h))
            )

    asyncio.run(main())
    play.check()


def test_openai_by_its_other_ways_in(connect, play, provider):
    client = connect(openai.OpenAI)
    completions = client.chat.completions
    few = {how: CHAT[how] for how in ("answer", "refusal", "filtered", "code-content_filter")}

    def parse(how):
        with contextlib.suppress(pydantic.ValidationError, openai.ContentFilterFinishReasonError):
            completions.parse(**chat(how), response_format=Shape)

    def read_later(how):
        with completions.with_streaming_response.create(**chat(how)) as response:
            assert response.parse().id == "chatcmpl-1"

    play.whole(few, parse)
    play.whole(few, read_later)
    play.whole(few, lambda how: completions.with_raw_response.create(**chat(how)).parse())
    play.stream(few, lambda h: completions.with_raw_response.create(**chat(h, stream=True)).parse())
    play.stream(few | STREAMS, lambda how: completions.stream(**chat(how)))
    play.whole(few, lambda how: client.with_options(timeout=60).responses.create(**responses(how)))
    azure = connect(openai.AzureOpenAI, azure_endpoint=provider.url, api_version="1")
    play.whole(few, lambda how: azure.chat.completions.create(**chat(how)))
    del few["refusal"]
    play.whole(few, lambda how: client.completions.create(model="m1", prompt=ask(how)))
    images = {"answer": "GENERATE", "code-moderation_blocked": "DENY moderation_blocked"}
    play.whole(images, lambda how: client.images.generate(model="m1", prompt=ask(how)))
    compactions = {"answer": "GENERATE without hash", "down": "ERROR http_500"}
    play.whole(compactions, lambda how: client.responses.compact(**responses(how)))
    play.whole(images, lambda how: client.images.edit(model="m1", prompt=ask(how), image=b"x"))
    play.stream(
        images, lambda how: client.images.generate(model="m1", prompt=ask(how), stream=True)
    )
    play.check()


def test_anthropic(connect, play, log):
    client = connect(anthropic.Anthropic)

    def parse(how):
        with pytest.raises(pydantic.ValidationError):
            client.messages.parse(**messages(how), output_format=Shape)

    refusal = {"refusal": MESSAGES["refusal"]}
    play.whole(refusal, parse)
    play.whole(refusal, lambda how: client.beta.messages.create(**messages(how)))
    play.whole(refusal, lambda how: client.messages.with_raw_response.create(**messages(how)))
    play.whole(MESSAGES, lambda how: client.messages.create(**messages(how)))
    streams = MESSAGES | STAINLESS_STREAMS
    play.stream(streams, lambda how: client.messages.create(**messages(how, stream=True)))
    play.stream(streams, lambda how: client.messages.stream(**messages(how)))
    assert client.messages.count_tokens(**chat("answer")).input_tokens == 1
    play.check()
    asked, denied = log.pairs()[0]
    assert (asked["policy-id"], denied["risk-category"]) == ("p1", "cyber")


def test_anthropic_async(connect, play):
    async def main():
        async with connect(anthropic.AsyncAnthropic) as client:
            await play.awhole(MESSAGES, lambda how: client.messages.create(**messages(how)))
            streams = MESSAGES | STAINLESS_STREAMS
            await play.astream(streams, lambda how: client.messages.stream(**messages(how)))

    asyncio.run(main())
    play.check()


def test_anthropic_on_bedrock(connect, play, provider, recorder):
    account = {"aws_access_key": "test", "aws_secret_key": "test", "aws_region": "us-east-1"}
    cases = MESSAGES | {"guarded": "DENY guardrail_intervened, after output"}

    def client_of(kind):
        return wrap_anthropic(kind(base_url=provider.url, max_retries=1, **account), recorder)

    async def main():
        async with client_of(anthropic.AsyncAnthropicBedrock) as client:
            await play.astream(cases | STREAMS, lambda how: client.messages.stream(**messages(how)))

    create = client_of(anthropic.AnthropicBedrock).messages.create
    play.whole(cases, lambda how: create(**messages(how)))
    play.stream(cases | STAINLESS_STREAMS, lambda how: create(**messages(how, stream=True)))
    asyncio.run(main())
    play.check()


@pytest.mark.parametrize("use_responses_api", [False, True])
def test_the_recipe_for_langchain(play, provider, recorder, use_responses_api):
    from langchain_openai import ChatOpenAI

    llm = ChatOpenAI(
        model="m1", api_key="test", base_url=provider.url, use_responses_api=use_responses_api
    )
    wrap_openai(llm.root_client, recorder)
    wrap_openai(llm.root_async_client, recorder)
    few = {how: CHAT[how] for how in ("answer", "refusal", "filtered", "code-content_filter")}

    async def main():
        await play.awhole(few, lambda how: llm.ainvoke(ask(how)))
        await play.astream(few, lambda how: llm.astream(ask(how)))

    def structured(how):
        with pytest.raises(Exception, match=OUTPUT):
            llm.with_structured_output(Shape).invoke(ask(how))

    play.whole(few, lambda how: llm.invoke(ask(how)))
    play.stream(few, lambda how: llm.stream(ask(how)))
    play.whole(few, lambda how: llm.bind_tools([Shape]).invoke(ask(how)))
    play.whole({"refusal": "DENY refusal"}, structured)
    asyncio.run(main())
    play.check()


def test_uploaded_images_are_references_and_still_reach_the_provider(
    connect, provider, log, recorder, tmp_path
):
    images, pixels = connect(openai.OpenAI).images, ask("answer").encode()
    (path := tmp_path / "a.png").write_bytes(pixels)
    with path.open("rb") as file:
        images.create_variation(image=file)
    assert pixels in provider.last_body
    images.edit(image=[path, ("b.png", b"b", "image/png")], mask=b"m", prompt="Brighter")
    log.check(recorder, ["GENERATE"] * 2)
    claims = ["prompt-hash", "input-type", "reference-input-hashes"]
    assert [[asked[claim] for claim in claims] for asked, _ in log.pairs()] == [
        [digest(""), "image", [digest(pixels)]],
        [digest("Brighter"), "text+image", [digest(pixels), digest(b"b")]],
    ]


def test_genai(connect, play):
    client = connect(genai.Client)
    streams = GEMINI | STREAMS | {"broken": "ERROR http_503"}

    async def main():
        models = client.aio.models
        await play.awhole(GEMINI, lambda how: models.generate_content(**contents(how)))
        await play.astream(streams, lambda how: models.generate_content_stream(**contents(how)))

    play.whole(GEMINI, lambda how: client.models.generate_content(**contents(how)))
    play.stream(streams, lambda how: client.models.generate_content_stream(**contents(how)))
    conversation = client.chats.create(model="m1")
    play.whole(GEMINI, lambda how: conversation.send_message(ask(how)))
    play.stream(GEMINI, lambda how: conversation.send_message_stream(ask(how)))
    asyncio.run(main())
    play.check()


def test_the_caller_gets_the_clients_own_results(connect, log, recorder):
    client = connect(openai.OpenAI)
    assert isinstance(client, openai.OpenAI)
    stream = client.chat.completions.create(**chat("answer", stream=True))
    assert type(stream) is openai.Stream
    assert "".join(chunk.choices[0].delta.content or "" for chunk in stream) == OUTPUT
    with pytest.raises(openai.BadRequestError, match=PROMPT):
        client.chat.completions.create(**chat("code-content_filter"))
    with connect(anthropic.Anthropic).messages.stream(**messages("answer")) as stream:
        assert stream.get_final_text() == OUTPUT
    gemini = connect(genai.Client)
    assert gemini.models.generate_content(**contents("answer")).text == OUTPUT
    for wrap, wrapped in [(wrap_openai, client.copy()), (wrap_genai, gemini)]:
        with pytest.raises(tallylog.UsageError, match="wrapped already"):
            wrap(wrapped, recorder)
    for wrap in (wrap_anthropic, wrap_genai):
        with pytest.raises(tallylog.UsageError, match="not OpenAI"):
            wrap(client, recorder)
    log.check(recorder, ["GENERATE", "DENY content_filter", "GENERATE", "GENERATE"])


def test_calls_that_are_cancelled_or_dropped(connect, provider, log, recorder):
    async def cancel(call, how):
        before = provider.seen[how]
        task = asyncio.create_task(call)
        async with asyncio.timeout(DEADLINE):
            while provider.seen[how] == before:
                await asyncio.sleep(0.01)
        task.cancel()
        await asyncio.wait([task])

    async def read(stream):
        async for _ in await stream:
            pass

    async def main():
        async with connect(openai.AsyncOpenAI) as client:
            create = client.chat.completions.create
            await cancel(create(**chat("silent")), "silent")
            await cancel(read(create(**chat("slow", stream=True))), "slow")
        gemini = connect(genai.Client)
        await cancel(gemini.aio.models.generate_content(**contents("silent")), "silent")
        await cancel(read(gemini.aio.models.generate_content_stream(**contents("slow"))), "slow")

    asyncio.run(main())
    create = connect(openai.OpenAI).chat.completions.create
    next(create(**chat("slow", stream=True)))
    create(**chat("slow", stream=True))
    gc.collect()
    assert recorder.flush(DEADLINE)
    assert log.outcomes()[:4] == ["ERROR cancelled"] * 4
    assert log.audit()["counts"]["ERROR"] == 6


def test_the_prompt_is_the_newest_user_turn_and_its_media_are_references(connect, log, recorder):
    words, png = ask("answer"), b"\x89PNG"
    encoded = base64.b64encode(png).decode()
    text = {"type": "text", "text": words}
    earlier = [{"role": "user", "content": "before"}, {"role": "assistant", "content": "yes"}]
    picture = {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{encoded}"}}
    connect(openai.OpenAI).chat.completions.create(
        model=f"not a name but {PROMPT}",
        messages=iter([*earlier, {"role": "user", "content": iter([text, picture])}]),
        user="user 7",
    )
    source = {"type": "base64", "media_type": "image/png", "data": encoded}
    turns = [
        {"role": "user", "content": iter([{"type": "image", "source": source}, text])},
        {"role": "assistant", "content": [{"type": "tool_use", "id": "t", "name": "f"}]},
        {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "t"}]},
    ]
    connect(anthropic.Anthropic).messages.create(model="m1", max_tokens=9, messages=iter(turns))
    part = genai.types.Part.from_bytes(data=png, mime_type="image/png")
    gemini = connect(genai.Client)
    gemini.models.generate_content(model="m1", contents=[part, words])
    log.check(recorder, ["GENERATE"] * 3)
    attempts = [attempt for attempt, _ in log.pairs()]
    for asked in attempts:
        assert (asked["prompt-hash"], asked["input-type"]) == (digest(words), "text+image")
        assert asked["reference-input-hashes"] == [digest(png)]
    assert (attempts[0]["actor-hash"], attempts[0].get("model-id")) == (digest("user 7"), None)
