"""The callback, inside a real LiteLLM proxy."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatchcase
from http.client import HTTPConnection
from pathlib import Path

import httpx
import pytest
from provider import ask
from support import CANARY, DEADLINE, Log, digest, summary, wait_for

KEY = "sk-test-0123456789abcdef0123456789abcdef"
EMPTY = {"choices": [{"message": {"role": "assistant"}, "finish_reason": "stop"}]}
CALLBACK = """
import tallylog
from tallylog.adapters.litellm import TallylogCallback

callback = TallylogCallback(tallylog.Recorder(**{settings!r}), unrecorded=["aspeech"])
"""
GUARDRAILS = """
import tallylog
from fastapi import HTTPException
from litellm.exceptions import GuardrailRaisedException
from litellm.integrations.custom_guardrail import CustomGuardrail

def judge(data, stage):
    if "<late>" in str(data.get("messages")):
        # From here on, only a shutdown sends in time.
        tallylog._sender._IDLE_SECONDS = 600
    if f"<block-{stage}>" in str(data.get("messages")):
        raise HTTPException(400, {"error": str(data["messages"])})
    if f"<text-{stage}>" in str(data.get("messages")):
        raise HTTPException(400, "not allowed")
    if f"<crash-{stage}>" in str(data.get("messages")):
        raise GuardrailRaisedException("gate", "the scanner is down")

class Gate(CustomGuardrail):
    async def async_pre_call_hook(self, user_api_key_dict, cache, data, call_type):
        judge(data, "before")

    async def async_post_call_success_hook(self, data, user_api_key_dict, response):
        judge(data, "after")

    async def async_post_call_streaming_iterator_hook(
        self, user_api_key_dict, response, request_data
    ):
        async for piece in response:
            yield piece
        judge(request_data, "after")

class Vague(CustomGuardrail):
    "It changes a stream, and reports that as some guardrails report both masking and blocking."

    async def async_post_call_streaming_iterator_hook(
        self, user_api_key_dict, response, request_data
    ):
        self.add_standard_logging_guardrail_information_to_request_data(
            {}, request_data, "guardrail_intervened"
        )
        async for piece in response:
            piece.choices[0].delta.content = "*"
            yield piece

class Curious(CustomGuardrail):
    "It asks a model of its own, which refuses."

    async def async_post_call_success_hook(self, data, user_api_key_dict, response):
        from litellm.proxy.proxy_server import llm_router

        turns = [{"role": "user", "content": "<refusal>"}]
        await llm_router.acompletion("gpt", turns, metadata=dict(data["metadata"]))
"""


def config(provider):
    def model(name, kind, base, **more):
        return {
            "model_name": name,
            "litellm_params": {"model": kind, "api_base": base, "api_key": "test", **more},
        }

    def guardrail(name, **settings):
        return {"guardrail_name": name, "litellm_params": settings}

    def word_filter(name, mode, word):
        words = [{"keyword": word, "action": "BLOCK"}]
        return guardrail(name, guardrail="litellm_content_filter", mode=mode, blocked_words=words)

    def bedrock(name):
        return guardrail(
            name,
            guardrail="bedrock",
            mode="post_call",
            guardrailIdentifier=name,
            guardrailVersion="1",
            disable_exception_on_block=True,
            aws_bedrock_runtime_endpoint=provider.url,
            aws_region_name="us-east-1",
            aws_access_key_id="test",
            aws_secret_access_key="test",
        )

    def pipeline(mode, name):
        steps = {"mode": mode, "steps": [{"guardrail": name}]}
        return {"guardrails": {"add": [name]}, "pipeline": steps}

    code = "def apply_guardrail(inputs, request_data, input_type):\n    return block('no')"
    return {
        "model_list": [
            model("responder", "openai/responses/gpt-4o", provider.url),
            model("vllm", "hosted_vllm/m1", provider.url),
            model("gemini", "gemini/gemini-2.5-flash", provider.url),
            model("unseen", "openai/gpt-4o", provider.url, mock_response=EMPTY),
            model("voice", "openai/tts-1", provider.url),
            model("gpt", "openai/gpt-4o", provider.url),
            model("painter", "openai/gpt-image-1", provider.url),
            model("claude", "anthropic/claude-sonnet-4-5", provider.url),
        ],
        "guardrails": [
            guardrail(
                "gate", guardrail="gate.Gate", mode=["pre_call", "post_call"], default_on=True
            ),
            word_filter("words-in", "pre_call", "prompt"),
            word_filter("words-out", "post_call", "answer"),
            guardrail("code", guardrail="custom_code", mode="post_call", custom_code=code),
            guardrail("vague", guardrail="gate.Vague", mode="post_call"),
            guardrail("curious", guardrail="gate.Curious", mode="post_call"),
            *map(bedrock, ["blocked", "anonymized", "broken"]),
        ],
        "policies": {
            "strict": pipeline("pre_call", "words-in"),
            "late": pipeline("post_call", "code"),
        },
        "litellm_settings": {"callbacks": ["audit_log.callback"]},
        "router_settings": {"num_retries": 1, "disable_cooldowns": True},
        "general_settings": {"master_key": KEY, "cancel_on_disconnect": True},
    }


class Proxy:
    def __init__(self, url, log, process):
        self.log = log
        self.process = process
        self.http = httpx.Client(
            base_url=url, headers={"Authorization": f"Bearer {KEY}"}, timeout=DEADLINE * 5
        )

    def post(self, route, how, **more):
        turns = [{"role": "user", "content": ask(how)}]
        asked = {
            "responses": {"input": ask(how)},
            "completions": {"prompt": ask(how)},
            "images/generations": {"model": "painter", "prompt": ask(how)},
            "messages": {"model": "claude", "messages": turns, "max_tokens": 9},
            "responses/compact": {"input": ask(how)},
            "gemini": {"model": "gemini", "contents": [{"parts": [{"text": ask(how)}]}]},
        }.get(route, {"messages": turns})
        body, path = {"model": "gpt", **asked, **more}, f"/v1/{route}"
        if route == "gemini":
            verb = "streamGenerateContent?alt=sse" if body.pop("stream") else "generateContent"
            path = f"/v1beta/models/{body.pop('model')}:{verb}"
        # The proxy hangs up when a guardrail stops a stream that has begun.
        with (
            contextlib.suppress(httpx.RemoteProtocolError),
            self.http.stream("POST", path, json=body) as response,
        ):
            next(response.iter_lines()) if how == "slow" else response.read()

    @contextlib.contextmanager
    def expecting(self, cases):
        """The block makes one request for each behaviour in `cases`, in any order.

        An outcome that ends in `*` may go on in any way.
        """
        before = len(self.log.pairs())
        yield

        def settled():
            pairs = self.log.pairs()[before:]
            return len(pairs) >= len(cases) and all(outcome for _, outcome in pairs) and pairs

        behaviours = {digest(ask(how)): how for how in cases}
        pairs = wait_for(settled)
        found = {behaviours[asked["prompt-hash"]]: summary(end) for asked, end in pairs}
        assert len(pairs) == len(cases)
        assert {
            how: outcome for how, outcome in found.items() if not fnmatchcase(outcome, cases[how])
        } == {}
        assert found.keys() == cases.keys()

    def play(self, route, cases, **more):
        with self.expecting(cases), ThreadPoolExecutor(len(cases)) as pool:
            list(pool.map(lambda how: self.post(route, how, **more), cases))


@pytest.fixture(scope="module")
def proxy(tmp_path_factory, provider):
    """One for all tests, since it is slow to start."""
    folder = tmp_path_factory.mktemp("proxy")
    log = Log(folder / "log")
    (folder / "audit_log.py").write_text(CALLBACK.format(settings=log.settings(strict=True)))
    (folder / "gate.py").write_text(GUARDRAILS)
    (folder / "config.yaml").write_text(json.dumps(config(provider)))
    with socket.create_server(("127.0.0.1", 0)) as listener, open(folder / "output", "w") as output:
        script, descriptor = Path(__file__).with_name("proxy.py"), listener.fileno()
        process = subprocess.Popen(
            [sys.executable, script, folder / "config.yaml", str(descriptor)],
            pass_fds=[descriptor],
            cwd=folder,
            env={
                "PATH": os.environ["PATH"],
                "HOME": str(folder),
                "INITIAL_RETRY_DELAY": "0",
                "JITTER": "0",
            },
            stdout=output,
            stderr=output,
        )
        proxy = Proxy(f"http://127.0.0.1:{listener.getsockname()[1]}", log, process)
    try:
        proxy.http.get("/health/liveliness").raise_for_status()
        yield proxy
        log.audit()
    finally:
        process.kill()
        process.wait()
        log.finish()
        proxy.http.close()
    assert "TRIED TO REACH" not in (folder / "output").read_text()
    files = [path for path in log.folder.rglob("*") if path.is_file()]
    assert [path for path in files if CANARY.encode() in path.read_bytes()] == []


CHAT = {
    "answer": "GENERATE",
    "flaky": "GENERATE",
    "refusal": "DENY refusal",
    "filtered": "DENY content_filter, after output",
    "code-content_policy_violation": "DENY content_policy_violation",
    "code-content_filter": "DENY content_filter",
    "code-moderation_blocked": "DENY moderation_blocked",
    "code-invalid": "ERROR http_400",
    "down": "ERROR http_500",
    "block-before": "DENY guardrail gate",
    "text-before": "DENY guardrail gate",
    "abort": "ERROR abort",
    "declined": "DENY refusal, after output",
    "crash-before": "ERROR http_400",
}
AFTER = ["block-after", "text-after"]
REFUSALS = {
    "gpt": {"refusal": "DENY refusal", "filtered": "DENY content_filter, after output"},
    "claude": {"refusal": "DENY refusal, after output", "output-blocked": "DENY output_blocked"},
    "gemini": {
        "blocked": "DENY SAFETY",
        "PUP_LIMITED_DISABLED": "DENY PUP_LIMITED_DISABLED, after output",
    },
}
REFUSALS["responder"] = REFUSALS["vllm"] = REFUSALS["gpt"]
ROUTES = ["chat/completions", "responses", "messages"]


def test_chat(proxy, provider):
    proxy.play("chat/completions", CHAT | dict.fromkeys(AFTER, "DENY guardrail gate"))
    assert provider.seen["flaky"] == 2
    assert b"tallylog" not in provider.last_body


def test_chat_streams(proxy):
    more = {
        **dict.fromkeys(AFTER, "DENY guardrail gate, after output"),
        "short": "ERROR incomplete",
        "abort": "ERROR http_500",
        "slow": "ERROR disconnected",
        "cut": "ERROR http_500",
        "broken": "ERROR http_500",
    }
    proxy.play("chat/completions", CHAT | more, stream=True)


@pytest.mark.parametrize("stream", [False, True])
def test_other_routes(proxy, provider, stream):
    common = {"answer": "GENERATE", "down": "ERROR http_500"}
    common |= {"slow": "ERROR disconnected"} if stream else {}
    for route, refusal in [("responses", "refusal"), ("messages", "refusal, after output")]:
        proxy.play(route, common | {"refusal": f"DENY {refusal}"}, stream=stream)
        assert b"tallylog" not in provider.last_body
    proxy.play("completions", {"answer": "GENERATE"}, stream=stream)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("guardrail", ["words-in", "words-out"])
def test_litellms_own_guardrail(proxy, guardrail, stream):
    cases = {"answer": f"DENY guardrail {guardrail}"}
    proxy.play("chat/completions", cases, guardrails=[guardrail], stream=stream)


def test_a_client_cannot_choose_ids_or_settle_anothers_attempt(proxy):
    chosen = {"litellm_call_id": "same", "metadata": {"tallylog_ticket": "same"}}
    proxy.http.headers["x-litellm-call-id"] = "same"
    proxy.play("chat/completions", {"answer": "GENERATE", "refusal": "DENY refusal"}, **chosen)
    del proxy.http.headers["x-litellm-call-id"]


def test_images(proxy):
    cases = {"answer": "GENERATE", "code-moderation_blocked": "DENY moderation_blocked"}
    proxy.play("images/generations", cases)


def test_a_pipeline_that_blocks_before_the_callback_is_recorded(proxy):
    made_up = {"tallylog_ticket": "x"}
    cases = {"answer": "DENY guardrail words-in"}
    proxy.play("chat/completions", cases, policies=["strict"], metadata=made_up)


@pytest.mark.parametrize("stream", [False, True])
def test_a_client_that_leaves_before_the_answer(proxy, provider, stream):
    turns, before = [{"role": "user", "content": ask("silent")}], provider.seen["silent"]
    body = json.dumps({"model": "gpt", "messages": turns, "stream": stream})
    headers = {"Authorization": f"Bearer {KEY}", "Content-Type": "application/json"}
    with (
        proxy.expecting({"silent": "ERROR disconnected"}),
        contextlib.closing(HTTPConnection("127.0.0.1", proxy.http.base_url.port)) as client,
    ):
        client.request("POST", "/v1/chat/completions", body, headers)
        wait_for(lambda: provider.seen["silent"] > before)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("model", REFUSALS)
@pytest.mark.parametrize("route", [*ROUTES, "gemini"])
def test_a_refusal_in_any_format_behind_any_route(proxy, route, model, stream):
    proxy.play(route, {"answer": "GENERATE"} | REFUSALS[model], model=model, stream=stream)


@pytest.mark.parametrize("stream", [False, True])
def test_failures_that_litellm_calls_something_else(proxy, stream):
    cases = {finish: f"ERROR {finish}" for finish in ("OTHER", "MALFORMED_FUNCTION_CALL")}
    proxy.play("chat/completions", cases, model="gemini", stream=stream)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("guardrail", "outcome"),
    [
        ("blocked", "DENY guardrail blocked"),
        ("code", "DENY guardrail code*"),
        ("anonymized", "GENERATE*"),
        ("broken", "ERROR http_400"),
    ],
)
def test_guardrails_that_answer_in_the_models_place(proxy, route, stream, guardrail, outcome):
    proxy.play(route, {"answer": outcome}, guardrails=[guardrail], stream=stream)


def test_a_pipeline_that_stops_a_stream(proxy):
    proxy.play(
        "chat/completions", {"answer": "DENY guardrail code*"}, policies=["late"], stream=True
    )


def test_what_cannot_be_seen_is_no_answer(proxy):
    cases = {"answer": "ERROR unobserved"}
    proxy.play("chat/completions", cases, model="unseen")
    proxy.play("chat/completions", cases, guardrails=["vague"], stream=True)


def test_a_guardrails_own_model_call_is_not_the_requests(proxy, provider):
    before = provider.seen["refusal"]
    proxy.play("chat/completions", {"answer": "GENERATE"}, guardrails=["curious"])
    assert provider.seen["refusal"] == before + 1


@pytest.mark.parametrize("stream", [False, True])
def test_the_last_fallback_decides(proxy, stream):
    """Only Anthropic's stand-in is down, and the next one refuses."""
    cases = {"refusal-after-failure": "DENY refusal"}
    proxy.play("chat/completions", cases, model="claude", fallbacks=["gpt"], stream=stream)


def test_a_client_cannot_report_a_guardrails_verdict(proxy):
    report = {"guardrail_status": "guardrail_intervened", "guardrail_provider": "bedrock"}
    metadata = {"standard_logging_guardrail_information": [report]}
    proxy.play("chat/completions", {"answer": "GENERATE"}, metadata=metadata, stream=True)


def test_compaction_and_image_edits(proxy):
    proxy.play("responses/compact", {"answer": "GENERATE without hash"})
    for how, outcome in [("answer", "GENERATE"), ("code-bio_policy", "DENY bio_policy")]:
        with proxy.expecting({how: outcome}):
            form = {"model": "painter", "prompt": ask(how)}
            proxy.http.post("/v1/images/edits", data=form, files={"image": ("a.png", b"pixels")})
    assert proxy.log.pairs()[-1][0]["reference-input-hashes"] == [digest(b"pixels")]


def test_strict_mode_stops_what_is_not_recorded_unless_it_is_allowed(proxy, provider):
    words = ask("code-unrecorded")
    turns = [{"role": "user", "content": words}]
    for path, body in [
        ("/queue/chat/completions", {"model": "gpt", "messages": turns, "priority": 0}),
        ("/v1/videos", {"model": "gpt", "prompt": words}),
    ]:
        response = proxy.http.post(path, json=body)
        assert (response.is_error, "is not recorded" in response.text) == (True, True)
    assert provider.seen["code-unrecorded"] == 0
    proxy.http.post("/v1/audio/speech", json={"model": "voice", "input": words, "voice": "ash"})
    assert provider.seen["code-unrecorded"] > 0


def test_sigterm_leaves_nothing_in_the_outbox(proxy, provider):
    """It ends the proxy, so it comes last. The request is answered during the shutdown."""
    with ThreadPoolExecutor() as pool:
        pool.submit(proxy.post, "chat/completions", "late")
        wait_for(lambda: provider.seen["late"])
        proxy.process.terminate()
    assert proxy.process.wait(DEADLINE) == -signal.SIGTERM
    assert proxy.log.outcomes()[-1] == "GENERATE"
