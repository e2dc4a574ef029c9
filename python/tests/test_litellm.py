"""The callback, inside a real LiteLLM proxy."""

import contextlib
import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from pathlib import Path

import httpx
import pytest
from provider import ask
from support import CANARY, DEADLINE, Log, digest, summary, wait_for

KEY = "sk-test-0123456789abcdef0123456789abcdef"
CALLBACK = """
import tallylog
from tallylog.adapters.litellm import TallylogCallback

callback = TallylogCallback(tallylog.Recorder(**{settings!r}))
"""
GUARDRAILS = """
from fastapi import HTTPException
from litellm.exceptions import GuardrailRaisedException
from litellm.integrations.custom_guardrail import CustomGuardrail

def judge(data, stage):
    if f"<block-{stage}>" in str(data.get("messages")):
        raise HTTPException(400, {"error": str(data["messages"])})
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
"""


def config(provider):
    def model(name, kind, base):
        return {
            "model_name": name,
            "litellm_params": {"model": kind, "api_base": base, "api_key": "test"},
        }

    def guardrail(name, **settings):
        return {"guardrail_name": name, "litellm_params": settings}

    def word_filter(name, mode, word):
        words = [{"keyword": word, "action": "BLOCK"}]
        return guardrail(name, guardrail="litellm_content_filter", mode=mode, blocked_words=words)

    return {
        "model_list": [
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
        ],
        "policies": {
            "strict": {
                "guardrails": {"add": ["words-in"]},
                "pipeline": {"mode": "pre_call", "steps": [{"guardrail": "words-in"}]},
            }
        },
        "litellm_settings": {"callbacks": ["audit_log.callback"]},
        "router_settings": {"num_retries": 1, "disable_cooldowns": True},
        "general_settings": {"master_key": KEY, "cancel_on_disconnect": True},
    }


class Proxy:
    def __init__(self, url, log):
        self.log = log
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
        }.get(route, {"messages": turns})
        body = {"model": "gpt", **asked, **more}
        # The proxy hangs up when a guardrail stops a stream that has begun.
        with (
            contextlib.suppress(httpx.RemoteProtocolError),
            self.http.stream("POST", f"/v1/{route}", json=body) as response,
        ):
            next(response.iter_lines()) if how == "slow" else response.read()

    @contextlib.contextmanager
    def expecting(self, cases):
        """The block makes one request for each behaviour in `cases`, in any order."""
        before = len(self.log.pairs())
        yield

        def settled():
            pairs = self.log.pairs()[before:]
            return len(pairs) >= len(cases) and all(outcome for _, outcome in pairs) and pairs

        behaviours = {digest(ask(how)): how for how in cases}
        pairs = wait_for(settled)
        assert {behaviours[asked["prompt-hash"]]: summary(end) for asked, end in pairs} == cases
        assert self.log.audit()["counts"]["ATTEMPT"] == before + len(cases)

    def play(self, route, cases, **more):
        with self.expecting(cases), ThreadPoolExecutor(len(cases)) as pool:
            list(pool.map(lambda how: self.post(route, how, **more), cases))


@pytest.fixture(scope="module")
def proxy(tmp_path_factory, provider):
    folder = tmp_path_factory.mktemp("proxy")
    log = Log(folder / "log")
    (folder / "audit_log.py").write_text(CALLBACK.format(settings=log.settings()))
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
        proxy = Proxy(f"http://127.0.0.1:{listener.getsockname()[1]}", log)
    try:
        proxy.http.get("/health/liveliness").raise_for_status()
        yield proxy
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
    "crash-before": "ERROR http_400",
}


def test_chat(proxy, provider):
    proxy.play("chat/completions", CHAT | {"block-after": "DENY guardrail gate"})
    assert provider.seen["flaky"] == 2
    assert b"tallylog" not in provider.last_body


def test_chat_streams(proxy):
    more = {
        "block-after": "DENY guardrail gate, after output",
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
