"""The cases in tests/conformance, which the Rust code and the page run too."""

import asyncio
import contextlib
import json
import random

import ollama
import pytest
from botocore.eventstream import EventStream
from cases import CONFORMANCE, WRAPPERS, Playback, body_of, connect, load, send
from support import DEADLINE, PACKAGE, digest

from tallylog import VerificationError, _cose
from tallylog._receipts import Verifier
from tallylog._trust import Trust
from tallylog.adapters._body import Body
from tallylog.adapters._reply import Reply
from tallylog.adapters._routes import api_at

REFUSALS = [CONFORMANCE / "refusals.jsonl", PACKAGE / "../../shared/vectors/refusals/cases.jsonl"]
# The SDK checks the receipts of statements that it signed itself, and so not the statement.
ABOUT_THE_STATEMENT = {"statement/event-of-another-issuer"}


@pytest.fixture(params=REFUSALS, ids=["own", "shared"])
def refusals(request):
    if not request.param.exists():
        pytest.skip("../shared/vectors is not there")
    return load(request.param)


@pytest.fixture
def play(log, recorder):
    """Sends each case through its wrapped client, and returns what is then on the log."""
    server = Playback()
    clients = {api: wrap(connect(api, server.url), recorder) for api, wrap in WRAPPERS.items()}

    def play(cases):
        for server.case in cases:
            with contextlib.suppress(Exception):
                send(clients[server.case["api"]], server.case)
        assert recorder.flush(DEADLINE)
        assert log.audit()["counts"]["ATTEMPT"] == len(cases)
        return zip(cases, log.pairs(), strict=True)

    yield play
    server.finish()


def test_outcomes_with_the_real_clients(play, refusals):
    # Google's client always asks for server-sent events, and cannot read the array form.
    cases = [case for case in refusals if not case["path"].endswith(":streamGenerateContent")]
    wrong = [
        (case["name"], outcome)
        for case, (_, outcome) in play(cases)
        if outcome["event-type"] != case["outcome"]
        or ("output" in case and outcome.get("output-hash") != digest(case["output"]))
    ]
    assert wrong == []


def test_outcomes_however_the_bytes_are_cut(refusals):
    chance = random.Random(9)
    for case in refusals * 3:
        reply = Reply(api_at(case["path"].partition("?")[0]).read_reply)
        reply.see_status(case["status"])
        body, data = Body(reply), body_of(case)
        while data:
            cut = chance.choice([1, 2, 7, 300])
            body.feed(data[:cut])
            data = data[cut:]
        body.finish()
        answer = case["status"] < 300 and reply.answer
        outcome = "DENY" if reply.denial else "GENERATE" if answer else "ERROR"
        assert outcome == case["outcome"], case["name"]
        assert "output" not in case or answer.output == case["output"], case["name"]


def test_streams_of_bedrock_and_ollama_that_are_left_or_async(log, recorder):
    server, cases = Playback(), {case["name"]: case for case in load(REFUSALS[0])}
    server.case = cases["bedrock-stream"]
    bedrock = WRAPPERS["bedrock"](connect("bedrock", server.url), recorder)
    stream = bedrock.converse_stream(modelId="m", **server.case["request"])["stream"]
    assert isinstance(stream, EventStream)
    assert "messageStart" in next(iter(stream))
    stream.close()

    async def main():
        client = WRAPPERS["ollama"](ollama.AsyncClient(server.url), recorder)
        server.case = cases["ollama-chat"]
        assert (await client.chat(**server.case["request"])).message.content == "Hi"
        server.case = cases["ollama-chat-stream-cut"]
        assert [_ async for _ in await client.chat(**server.case["request"], stream=True)]

    asyncio.run(main())
    server.finish()
    log.check(recorder, ["ERROR disconnected", "GENERATE of something else", "ERROR incomplete"])


def test_prompts_with_the_real_clients(play):
    for case, (attempt, _) in play(load(CONFORMANCE / "prompts.jsonl")):
        claims = ["prompt-hash", "input-type", "model-id", "actor-hash"]
        actor = digest(case["actor"]) if "actor" in case else None
        expected = [digest(case["prompt"]), case["input_type"], case["model"], actor]
        assert [attempt.get(claim) for claim in claims] == expected, case["name"]
        assert attempt.get("reference-input-hashes", []) == case["references"], case["name"]


def accepts(case):
    files = {flag: (CONFORMANCE / path).read_bytes() for flag, path in case["with"].items()}
    verifier = Verifier(Trust.load(files["trust"]))
    try:
        signed = _cose.Sign1.parse((CONFORMANCE / case["file"]).read_bytes())
        logged = _cose.encode_sign1(signed.protected_bytes, {}, signed.payload, signed.signature)
        attached = signed.unprotected.get(_cose.RECEIPTS, [])
        receipts = [files["receipt"]] if "receipt" in files else attached
        return bool([verifier.verify(logged, receipt) for receipt in receipts])
    except VerificationError:
        return False


def test_receipts():
    """The SDK reads no heads, records, packs or key sets, and takes nothing beside a receipt."""
    cases = [
        case
        for case in json.loads((CONFORMANCE / "cases.json").read_text())["cases"]
        if case["kind"] == "statement"
        and set(case["with"]) in ({"trust"}, {"trust", "receipt"})
        and case["with"]["trust"].endswith(".json")
        and case["name"] not in ABOUT_THE_STATEMENT
    ]
    assert len(cases) >= 40
    assert [case["name"] for case in cases if accepts(case) != (case["outcome"] == "valid")] == []
