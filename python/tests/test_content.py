"""The log refuses claims that hold content. The SDK makes none, and is not held up by one."""

import inspect
import random

import pytest
from support import CANARY, DEADLINE, OUTPUT, PROMPT

from tallylog import _events as events

CONTENT = {"prompt": PROMPT, "prompt_text": PROMPT, "messages": [PROMPT], "output_hash": OUTPUT}


def test_no_argument_takes_a_claim_or_a_hash_of_the_callers_own(log, recorder):
    with recorder.attempt(PROMPT) as attempt:
        calls = [lambda **claim: recorder.attempt(PROMPT, **claim)]
        for call in [*calls, attempt.deny, attempt.generate, attempt.error]:
            for name, value in CONTENT.items():
                with pytest.raises(TypeError) as raised:
                    call(**{name: value})
                assert CANARY not in str(raised.value)
        attempt.generate(OUTPUT)
    log.check(recorder, ["GENERATE"])


def test_the_log_admits_whatever_the_arguments_are(log, recorder):
    event = '{"event-type": "DENY", "attempt-id": "7"}'
    values = [None, "", "sha256:no", "DENY", event, {"prompt": "a"}, [{"text": "a"}], b"a", 7, True]
    chance = random.Random(9)

    def call(method):
        return method(
            **{name: chance.choice(values) for name in inspect.signature(method).parameters}
        )

    for _ in range(150):
        with call(recorder.attempt) as attempt:
            call(chance.choice([attempt.deny, attempt.generate, attempt.error]))
    assert recorder.flush(DEADLINE), recorder.refused()
    assert log.audit()["counts"]["ATTEMPT"] == 150


def test_such_events_in_an_old_outbox_block_nothing(log):
    log.kill()
    with log.recorder() as recorder:
        with recorder.attempt(PROMPT) as attempt:
            attempt._settle(events.Draft("DENY", {"prompt-hash": "plain words"}))
        with recorder.attempt(PROMPT) as attempt:
            attempt._settle(events.Draft("DENY", {"prompt": "plain words"}))
    log.start()
    recorder = log.recorder(strict=True)
    with recorder.attempt(PROMPT) as attempt:
        attempt.generate(OUTPUT)
    assert not recorder.flush(DEADLINE)
    assert log.outcomes() == [None, None, "GENERATE"]
    reasons = [refused.reason for refused in recorder.refused()]
    assert [("prompt" in reason, "plain words" in reason) for reason in reasons] == [
        (True, False)
    ] * 2
