"""Destroying one actor's key unlinks that actor and no other."""

import asyncio
import hmac
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256

import pytest
from support import CANARY, DEADLINE, PROMPT, digest

import tallylog

ONE, OTHER, SESSION = f"{CANARY} one", f"{CANARY} other", f"{CANARY} session"


def ask(recorder, actor, session=SESSION):
    with recorder.attempt(PROMPT, actor=actor, session_id=session) as attempt:
        attempt.generate()


def names(log, recorder):
    assert recorder.flush(DEADLINE)
    return [(asked.get("actor-hash"), asked["session-id"]) for asked, _ in log.pairs()]


def test_forgetting(log):
    folder = log.folder / "keys"
    recorder, elsewhere = (log.recorder(actor_keys=folder) for _ in range(2))
    for actor in (ONE, OTHER, ONE):
        ask(recorder, actor)
    file = folder / sha256(ONE.encode()).hexdigest()
    key = file.read_bytes().strip()
    first = tuple(
        f"hmac-sha256:{hmac.digest(key, v.encode(), 'sha256').hex()}" for v in (ONE, SESSION)
    )
    assert elsewhere.actor_hash(ONE) == first[0]
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, file)] == [0o700, 0o600]

    shutil.copy(file, file.with_suffix(".left-by-a-crash"))
    assert (elsewhere.forget(ONE), elsewhere.forget(ONE)) == (True, False)
    assert recorder.actor_hash(ONE) is None
    assert [p for p in log.folder.rglob("*") if p.is_file() and key in p.read_bytes()] == []
    for actor in (ONE, OTHER):
        ask(recorder, actor)
    ask(recorder, None, "anonymous")
    one, other, one_again, returned, other_again, anonymous = names(log, recorder)
    assert (one, one_again, other_again, anonymous) == (first, first, other, (None, "anonymous"))
    assert len({*one, *other, *returned}) == 6
    log.audit()


def test_workers_that_meet_an_actor_together_agree_on_the_key(log):
    recorder = log.recorder(actor_keys=log.folder / "keys")

    async def ask_async(actor):
        async with recorder.attempt(PROMPT, actor=actor, session_id=SESSION) as attempt:
            await attempt.agenerate()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda turn: asyncio.run(ask_async(turn // 4)), range(40)))
    assert len(set(names(log, recorder))) == len(list((log.folder / "keys").iterdir())) == 10


def test_a_key_that_cannot_be_used_fails_the_request(log):
    with pytest.raises(tallylog.ConfigError, match="for actor keys"):
        log.recorder(actor_keys=log.trust)
    recorder = log.recorder(actor_keys=(folder := log.folder / "keys"))
    (folder / sha256(ONE.encode()).hexdigest()).touch()
    with pytest.raises(tallylog.OutboxError, match="holds no key"):
        ask(recorder, ONE)
    shutil.rmtree(folder)
    with pytest.raises(tallylog.OutboxError, match="cannot store"):
        ask(recorder, OTHER)
    assert names(log, recorder) == []


def test_without_keys_nobody_can_be_forgotten(recorder):
    assert recorder.actor_hash(ONE) == digest(ONE)
    with pytest.raises(tallylog.UsageError, match="actor_keys"):
        recorder.forget(ONE)
