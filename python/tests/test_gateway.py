"""The providers' own clients, through `tallylog gateway`."""

import base64
import contextlib

import anthropic
import httpx2
import openai
import pytest
from cases import CONFORMANCE, WRAPPERS, Playback, connect, load, send
from provider import ask
from support import BINARY, DEADLINE, OUTPUT, digest, wait_for

SECRET = b"a secret"
CLAIMS = ["prompt-hash", "input-type", "reference-input-hashes", "actor-hash", "model-id"]
CLAIMS += ["event-type", "output-hash", "refusal-reason", "risk-category"]


@pytest.fixture
def gateway(log):
    def start(upstream, *options):
        flags = ["--upstream", upstream.url, "--listen", "127.0.0.1:0", "--url", log.url]
        flags += ["--data", log.data, "--outbox", log.folder / "gateway", *options]
        process = log.spawn([BINARY, "gateway", *flags])
        return next(line for line in process.stdout if "Listening on" in line).split()[2]

    return start


def settled(log, count):
    def pairs():
        found = log.pairs()
        return len(found) >= count and all(outcome for _, outcome in found) and found

    return wait_for(pairs)


@pytest.mark.parametrize("file", ["prompts.jsonl", "refusals.jsonl"])
def test_the_gateway_and_the_adapters_record_the_same(log, gateway, tmp_path, file):
    (secret := tmp_path / "secret").write_bytes(SECRET)
    server, recorder = Playback(), log.recorder(prompt_secret=secret)
    url = gateway(server, "--prompt-secret", secret)
    clients = {
        api: wrap(connect(api, url), recorder, policy_id="adapter")
        for api, wrap in WRAPPERS.items()
    }
    # Google's client always asks for server-sent events, and cannot read the array form.
    cases = [
        c for c in load(CONFORMANCE / file) if not c["path"].endswith(":streamGenerateContent")
    ]
    for server.case in cases:
        with contextlib.suppress(Exception):
            send(clients[server.case["api"]], server.case)
    server.finish()
    assert recorder.flush(DEADLINE)
    records = {"adapter": [], None: []}
    for attempt, outcome in settled(log, 2 * len(cases)):
        both = attempt | outcome
        records[attempt.get("policy-id")].append({claim: both.get(claim) for claim in CLAIMS})
    compared = zip(cases, *records.values(), strict=True)
    assert [(case["name"], ours, theirs) for case, ours, theirs in compared if ours != theirs] == []
    log.audit()


def chat(client, how):
    turns = [{"role": "user", "content": ask(how)}]
    with client.chat.completions.create(model="m1", messages=turns, stream=True) as stream:
        yield from (chunk.choices[0].delta.content for chunk in stream)


def messages(client, how):
    turns = [{"role": "user", "content": ask(how)}]
    with client.messages.stream(model="m1", max_tokens=9, messages=turns) as stream:
        yield from stream.text_stream


def gemini(client, how):
    stream = client.models.generate_content_stream(model="m1", contents=ask(how))
    yield from (piece.text for piece in stream)


@pytest.mark.parametrize(
    ("api", "stream", "refusal"),
    [("openai", chat, "refusal"), ("anthropic", messages, "refusal"), ("gemini", gemini, "SAFETY")],
)
def test_streams_pass_at_once_and_end_in_one_outcome(log, gateway, provider, api, stream, refusal):
    client = connect(api, gateway(provider))
    assert "".join(filter(None, stream(client, "answer"))) == OUTPUT
    list(stream(client, refusal))
    # The provider sends no more until the test is over.
    with contextlib.closing(stream(client, "slow")) as pieces:
        assert OUTPUT.startswith(next(filter(None, pieces)))
    with pytest.raises((httpx2.TransportError, openai.APIError, anthropic.APIError)):
        list(stream(client, "cut"))
    client.close()
    pairs = settled(log, 4)
    asked = [digest(ask(how)) for how in ("answer", refusal, "slow", "cut")]
    assert [attempt["prompt-hash"] for attempt, _ in pairs] == asked
    assert [outcome["event-type"] for _, outcome in pairs] == ["GENERATE", "DENY", "ERROR", "ERROR"]
    assert pairs[0][1]["output-hash"] == digest(OUTPUT)
    log.audit()


def test_an_upload_is_hashed_alike_and_the_caller_can_check_its_headers(
    log, gateway, provider, recorder
):
    client = WRAPPERS["openai"](connect("openai", gateway(provider)), recorder)
    raw = client.images.with_raw_response.edit(
        model="m1", prompt=ask("answer"), image=[b"one", b"two"], mask=b"mask", user="u1"
    )
    assert recorder.flush(DEADLINE)
    pairs = settled(log, 2)
    ours, theirs = ({claim: (a | o).get(claim) for claim in CLAIMS} for a, o in pairs)
    assert ours == theirs
    assert ours["reference-input-hashes"] == [digest("one"), digest("two")]
    [attempt] = [a for a, _ in pairs if a["event-id"] == raw.headers["Tallylog-Attempt"]]
    salt = base64.urlsafe_b64decode(raw.headers["Tallylog-Salt"] + "==")
    assert attempt["request-commitment"] == digest(salt + provider.last_body)
