"""The cases that the gateway runs too, and a server that plays one back."""

import base64
import json

import anthropic
import boto3
import httpx2
import ollama
import openai
from botocore.config import Config
from google import genai
from support import PACKAGE, Handler, Server

from tallylog import adapters

CONFORMANCE = PACKAGE.parent / "tests/conformance"
WRAPPERS = {
    "openai": adapters.wrap_openai,
    "anthropic": adapters.wrap_anthropic,
    "gemini": adapters.wrap_genai,
    "bedrock": adapters.wrap_bedrock,
    "ollama": adapters.wrap_ollama,
}


def load(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


def body_of(case):
    is_binary = "body_base64" in case
    return base64.b64decode(case["body_base64"]) if is_binary else case["body"].encode()


class Playback(Server):
    def __init__(self):
        super().__init__(PlaybackHandler)
        self.case = None


class PlaybackHandler(Handler):
    def do_POST(self):
        self.body()
        case = {"status": 400, "content_type": "application/json", "body": "{}"} | self.server.case
        self.answer(case["status"], body_of(case), {"Content-Type": case["content_type"]})


def connect(api, url):
    """The API's official client, which tries each request once."""
    if api == "openai":
        return openai.OpenAI(api_key="test", base_url=f"{url}/v1", max_retries=0)
    if api == "anthropic":
        return anthropic.Anthropic(api_key="test", base_url=url, max_retries=0)
    if api == "gemini":
        options = {"base_url": url, "httpx_async_client": httpx2.AsyncClient()}
        return genai.Client(api_key="test", http_options=options)
    if api == "ollama":
        return ollama.Client(url)
    return boto3.Session("test", "test", region_name="us-east-1").client(
        "bedrock-runtime", endpoint_url=url, config=Config(retries={"total_max_attempts": 1})
    )


def send(client, case):
    """Makes the case's request as a program would, and reads the whole reply."""
    api, path, request = case["api"], case["path"].partition("?")[0], dict(case["request"])
    is_stream = request.get("stream", api == "ollama") or "stream" in path.lower()
    if api == "openai":
        method = {
            "chat/completions": client.chat.completions.create,
            "completions": client.completions.create,
            "responses": client.responses.create,
            "generations": client.images.generate,
        }
        reply = next(call for end, call in method.items() if path.endswith(end))(**request)
    elif api == "anthropic":
        reply = client.messages.create(**{"model": "m"} | request)
    elif api == "gemini":
        models = client.models
        method = models.generate_content_stream if is_stream else models.generate_content
        reply = method(model="m", contents=request["contents"])
    elif api == "ollama":
        method = client.chat if path == "/api/chat" else client.generate
        known = {k: v for k, v in request.items() if k != "stream"}
        reply = method(**known, stream=is_stream)
    else:
        request = json.loads(json.dumps(request), object_hook=_with_bytes)
        reply = (client.converse_stream if is_stream else client.converse)(modelId="m:0", **request)
        reply = reply.get("stream")
    return list(reply) if is_stream else reply


def _with_bytes(members):
    return {k: base64.b64decode(v) if k == "bytes" else v for k, v in members.items()}
