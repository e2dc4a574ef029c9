"""Every attempt gets exactly one outcome."""

import asyncio
import contextlib
import enum
import gc
import hmac
import random
import sqlite3
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import DEADLINE, ISSUER, OUTPUT, PROMPT, cli, digest, wait_for

import tallylog


def test_each_outcome_carries_its_claims(log, recorder):
    session = uuid.uuid4()
    with recorder.attempt(
        PROMPT,
        input_type="text+image",
        model_id="m1",
        policy_id="p1",
        session_id=session,
        actor="user 7",
        references=[b"\x89PNG"],
    ) as first:
        first.deny(risk_category="OTHER", risk_score=1, reason="no", human_override=False)
    with recorder.attempt({"b": [1, "é"], "a": None}) as attempt:
        attempt.generate(OUTPUT)
    with recorder.attempt(b"\xff") as attempt:
        attempt.error("timeout", "too slow")
    log.check(recorder, ["DENY no", "GENERATE", "ERROR timeout"])

    (asked, denied), (structured, _), (binary, failed) = log.pairs()
    assert abs(asked.pop("timestamp").timestamp() - time.time()) < 300
    assert asked == {
        "event-type": "ATTEMPT",
        "event-id": first.id,
        "issuer": ISSUER,
        "prompt-hash": digest(PROMPT),
        "input-type": "text+image",
        "reference-input-hashes": [digest(b"\x89PNG")],
        "session-id": str(session),
        "actor-hash": digest("user 7"),
        "model-id": "m1",
        "policy-id": "p1",
    }
    assert uuid.UUID(first.id).version == 7
    assert (denied["risk-category"], denied["risk-score"]) == ("OTHER", 1.0)
    assert denied["human-override"] is False
    assert structured["prompt-hash"] == digest('{"a":null,"b":[1,"é"]}')
    assert (binary["prompt-hash"], failed["error-message"]) == (digest(b"\xff"), "too slow")
    record = log.folder / "record"
    cli("record", first.id, "--url", log.url, "--trust", log.trust, "--out", record)
    cli("verify", record, "--trust", log.trust)


def test_the_attempt_is_stored_before_the_block_starts(log, recorder):
    with recorder.attempt(PROMPT) as attempt:
        with contextlib.closing(sqlite3.connect(log.folder / "outbox/outbox.sqlite3")) as db:
            stored = db.execute("SELECT attempt, type FROM events").fetchall()
        assert stored == [(attempt.id, "ATTEMPT")]
        attempt.generate()
    log.check(recorder, ["GENERATE without hash"])


def test_a_block_without_an_outcome_records_an_error(log, recorder):
    def stream():
        with recorder.attempt(PROMPT):
            yield

    with recorder.attempt(PROMPT):
        pass
    for error in (ValueError(PROMPT), KeyboardInterrupt(PROMPT)):
        with pytest.raises(type(error)), recorder.attempt(PROMPT):
            raise error
    next(stream())
    recorder.attempt(PROMPT).start()
    recorder.attempt("never started")
    codes = ["no_outcome", "exception", "cancelled", "cancelled", "abandoned"]
    log.check(recorder, [f"ERROR {code}" for code in codes])
    assert log.pairs()[1][1]["error-message"] == "ValueError"


def test_a_second_outcome_raises(log, recorder):
    with pytest.raises(tallylog.AlreadySettledError), recorder.attempt(PROMPT) as attempt:
        attempt.generate(OUTPUT)
        attempt.deny()
    for again in (attempt.error, attempt.defer):
        with pytest.raises(tallylog.AlreadySettledError):
            again()
    with pytest.raises(tallylog.UsageError, match="started already"):
        attempt.start()
    with pytest.raises(tallylog.UsageError, match="has not started"):
        recorder.attempt(PROMPT).deny()
    log.check(recorder, ["GENERATE"])


def test_of_racing_outcomes_one_wins(log, recorder):
    barrier = threading.Barrier(8, timeout=DEADLINE)

    def settle(attempt):
        barrier.wait()
        attempt.generate(OUTPUT)

    with ThreadPoolExecutor(8) as pool:
        for _ in range(20):
            with recorder.attempt(PROMPT) as attempt:
                tries = [pool.submit(settle, attempt) for _ in range(8)]
                errors = [type(done.exception()) for done in tries]
            assert errors.count(tallylog.AlreadySettledError) == 7
    log.check(recorder, ["GENERATE"] * 20)


def test_async_blocks(log):
    async def serve(recorder, inside):
        async with recorder.attempt(PROMPT):
            inside.set()
            await asyncio.Future()

    async def main():
        async with log.recorder() as recorder:
            async with recorder.attempt(PROMPT) as attempt:
                await attempt.adeny(reason="no")
                with pytest.raises(tallylog.AlreadySettledError):
                    await attempt.agenerate()
            async with recorder.attempt(PROMPT) as attempt:
                await attempt.aerror("busy")
            async with recorder.attempt(PROMPT) as attempt:
                held = await attempt.adefer()
            await recorder.resume(held).agenerate(OUTPUT)
            with pytest.raises(KeyError):
                async with recorder.attempt(PROMPT):
                    raise KeyError(PROMPT)
            task = asyncio.create_task(serve(recorder, inside := asyncio.Event()))
            await inside.wait()
            task.cancel()
            await asyncio.wait([task])
            assert task.cancelled()
            assert await recorder.aflush(DEADLINE)

    asyncio.run(main())
    expected = ["DENY no", "ERROR busy", "GENERATE", "ERROR exception", "ERROR cancelled"]
    log.check(log.recorder(), expected)


def test_cancelling_at_any_moment_leaves_nothing_open(log, recorder):
    async def serve(attempt):
        async with attempt:
            await attempt.agenerate(OUTPUT)

    async def main():
        chance = random.Random(9)
        for attempt in attempts:
            task = asyncio.create_task(serve(attempt))
            await asyncio.sleep(chance.choice([0, 0, 0.0002, 0.001]))
            task.cancel()
            await asyncio.wait([task])

    # Held here, so that no finalizer can close what the cancellation left.
    attempts = [recorder.attempt(PROMPT) for _ in range(100)]
    asyncio.run(main())
    wait_for(lambda: len(outcomes := log.outcomes()) == 100 and all(outcomes))
    assert "ERROR cancelled" in log.outcomes()
    assert log.audit()["counts"]["ATTEMPT"] == 100


def test_a_deferred_attempt_outlives_its_process_and_is_settled_by_id(log):
    app = log.app("with log.attempt(PROMPT) as attempt: print(attempt.defer())\ninput()")
    held = app.stdout.readline()
    app.kill()
    app.wait()
    recorder = log.recorder()
    assert recorder.deferred() == [held.strip()]
    assert recorder.flush(DEADLINE)
    assert [finding["kind"] for finding in log.audit("violated")["findings"]] == ["missing_outcome"]

    one, other = recorder.resume(held.upper()), log.recorder().resume(held)
    one.deny(reason="reviewed", human_override=True)
    for again in (other.generate, lambda: recorder.resume(held)):
        with pytest.raises(tallylog.AlreadySettledError):
            again()
    with recorder.attempt(PROMPT) as live:
        for wrong, cause in [(live.id, "not deferred"), (uuid.uuid4(), "not in"), ("x", "UUID")]:
            with pytest.raises(tallylog.UsageError, match=cause):
                recorder.resume(wrong)
    assert recorder.deferred() == []
    log.check(recorder, ["DENY reviewed", "ERROR no_outcome"])


def test_a_wrong_claim_is_left_out_and_the_request_goes_on(log, recorder, caplog):
    category = enum.Enum("Category", {"OTHER": "OTHER"}).OTHER
    with recorder.attempt(PROMPT, input_type=PROMPT, session_id="", model_id=[PROMPT]) as attempt:
        attempt.deny(
            risk_category=category, risk_score=87, reason=f"bad: {PROMPT}", human_override="yes"
        )
    with recorder.attempt(PROMPT) as attempt:
        attempt.error(503, ValueError(PROMPT))
    log.check(recorder, ["DENY None", "ERROR 503"])
    (asked, denied), (_, failed) = log.pairs()
    assert asked["input-type"] == "multimodal"
    assert asked["omitted-claims"] == ["input-type", "session-id", "model-id"]
    assert denied["omitted-claims"] == ["risk-score", "refusal-reason", "human-override"]
    assert (denied["risk-category"], failed["omitted-claims"]) == ("OTHER", ["error-message"])
    assert "risk-score is left out of a DENY event: it must be a number from 0 to 1" in caplog.text


def test_the_log_takes_whatever_values_were_passed(log, recorder):
    circular = []
    circular.append(circular)
    values = [None, "", "é" * 200, "\ud800", "\0", "x" * 2_000_000, b"\xff", True, 0, -1, 0.5]
    values += [10**5000, float("nan"), float("inf"), [], [1] * 2000, {1: 2, "a": 3}, circular]
    values += [object(), {b"set"}, "image", uuid.uuid4()]
    pick = random.Random(9).choice

    def claims(*names):
        return {name: pick(values) for name in names}

    for _ in range(100):
        asked = claims("input_type", "model_id", "policy_id", "session_id", "actor", "references")
        with recorder.attempt(pick(values), **asked) as attempt:
            settle, names = pick(
                [
                    (attempt.deny, ["risk_category", "risk_score", "reason", "human_override"]),
                    (attempt.generate, ["output"]),
                    (attempt.error, ["code", "message"]),
                ]
            )
            settle(**claims(*names))
    assert recorder.flush(DEADLINE), recorder.refused()
    assert log.audit()["counts"]["ATTEMPT"] == 100


def test_a_clock_that_steps_back_keeps_the_pair_in_order(log, recorder, monkeypatch):
    with recorder.attempt(PROMPT) as attempt, monkeypatch.context() as patch:
        earlier = time.time_ns() - 10**12
        patch.setattr(time, "time_ns", lambda: earlier)
        attempt.generate(OUTPUT)
    log.check(recorder, ["GENERATE"])


def test_keyed_hashes_match_the_look_up_of_the_command_line(log, tmp_path):
    secret, prompt = tmp_path / "secret", tmp_path / "prompt"
    secret.write_text(" sécret\r\n", encoding="utf-16")
    prompt.write_bytes(f"{PROMPT} é\n".encode())
    recorder = log.recorder(prompt_secret=secret)
    with recorder.attempt("another") as other:
        other.deny(reason="no")
    with recorder.attempt(f"{PROMPT} é\n") as attempt:
        attempt.generate(OUTPUT)
    assert recorder.flush(DEADLINE)
    keyed = hmac.digest("sécret".encode(), OUTPUT.encode(), "sha256").hex()
    assert log.pairs()[1][1]["output-hash"] == f"hmac-sha256:{keyed}"
    found = str(log.audit("complete", "--prompt", prompt, "--prompt-secret", secret))
    assert attempt.id in found
    assert other.id not in found


def test_an_attempt_collected_inside_a_transaction_is_closed_soon_after(log, recorder):
    gc.disable()
    try:
        cycle = [recorder.attempt(PROMPT).start()]
        cycle.append(cycle)
        del cycle
        recorder._worker()._database.write(lambda db: gc.collect())
    finally:
        gc.enable()
    wait_for(lambda: log.outcomes() == ["ERROR abandoned"])
    log.audit()


def test_closing_the_recorder_closes_its_attempts(log, recorder):
    with recorder.attempt(PROMPT) as attempt:
        recorder.close(DEADLINE)
        with pytest.raises(tallylog.UsageError, match="closed"):
            attempt.generate(OUTPUT)
    assert log.outcomes() == ["ERROR recorder_closed"]
    log.audit()
