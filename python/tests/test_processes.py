"""Crashes, forks and workers that share an outbox."""

import os
from collections import Counter

from support import DEADLINE, OUTPUT, PROMPT, wait_for

HOLD_ONE = """
with log.attempt(PROMPT) as attempt:
    print(attempt.id)
    input()
    attempt.generate(OUTPUT)
"""
SERVE_FOREVER = """
import time
while True:
    with log.attempt(PROMPT) as attempt:
        time.sleep(0.002)
        attempt.generate(OUTPUT)
    print(attempt.id)
"""


def test_a_start_closes_the_attempts_of_the_dead_and_not_of_the_living(log):
    living = log.app(HOLD_ONE)
    living.stdout.readline()
    dead = log.app(HOLD_ONE)
    dead.stdout.readline()
    dead.kill()
    dead.wait()

    recorder = log.recorder()
    assert recorder.flush(DEADLINE)
    assert log.outcomes() == [None, "ERROR process_died"]
    living.communicate("\n", DEADLINE)
    assert living.returncode == 0
    log.check(recorder, ["GENERATE", "ERROR process_died"])
    assert len(os.listdir(log.folder / "outbox/workers")) == 1


def test_a_running_worker_notices_a_death(log, recorder):
    app = log.app(HOLD_ONE)
    app.stdout.readline()
    app.kill()
    wait_for(lambda: log.outcomes() == ["ERROR process_died"])
    log.audit()


def test_nothing_is_lost_when_the_application_and_the_log_are_killed(log):
    answered = set()
    for turn in range(2):
        apps = [log.app(SERVE_FOREVER) for _ in range(2)]
        sent = len(log.events())
        answered |= {app.stdout.readline().strip() for app in apps}
        wait_for(lambda sent=sent: len(log.events()) > sent)
        if turn:
            log.kill()
        for app in apps:
            app.kill()
            answered |= {line.strip() for line in app.stdout if line.endswith("\n")}
            app.wait()
        if turn:
            log.start()
    assert log.recorder().flush(DEADLINE)
    generated = {e["attempt-id"] for e in log.events() if e["event-type"] == "GENERATE"}
    assert answered <= generated
    assert log.audit()["counts"]["ERROR"] <= 4


def test_forked_workers_with_threads_share_one_recorder(log):
    app = log.app("""
import threading, warnings
warnings.simplefilter("ignore", DeprecationWarning)

def serve():
    for _ in range(20):
        with log.attempt(PROMPT) as attempt:
            attempt.generate(OUTPUT)

def serve_in_threads():
    threads = [threading.Thread(target=serve) for _ in range(2)]
    [thread.start() for thread in threads]
    return threads

threads, children = serve_in_threads(), []
with log.attempt(PROMPT) as parents:
    for _ in range(3):
        if not (child := os.fork()):
            [thread.join() for thread in serve_in_threads()]
            sys.exit(0 if log.flush(60) else 1)
        children.append(child)
    assert [os.waitpid(child, 0)[1] for child in children] == [0, 0, 0]
    parents.deny(reason="the parent's")
[thread.join() for thread in threads]
assert log.flush(60)
""")
    assert app.wait(DEADLINE * 2) == 0
    assert Counter(log.outcomes()) == {"GENERATE": 160, "DENY the parent's": 1}
    log.audit()


def test_a_living_child_does_not_hide_its_parents_death(log):
    app = log.app("""
import warnings
warnings.simplefilter("ignore", DeprecationWarning)
with log.attempt(PROMPT):
    if os.fork():
        os.kill(os.getpid(), 9)
    with log.attempt(PROMPT) as attempt:
        print(attempt.id)
        input()
        attempt.generate(OUTPUT)
""")
    app.stdout.readline()
    app.wait(DEADLINE)
    recorder = log.recorder()
    assert recorder.flush(DEADLINE)
    assert log.outcomes() == ["ERROR process_died", None]
    app.communicate("\n", DEADLINE)
    log.check(recorder, ["ERROR process_died", "GENERATE"])


def test_a_log_that_hangs_does_not_hold_up_the_exit(log, relay):
    relay.behave = relay.hang
    app = log.app(HOLD_ONE, url=relay.url)
    wait_for(lambda: relay.requests)
    # Less than the sender's own time limit for an answer.
    app.communicate("\n", 25)
    assert (app.returncode, log.events()) == (0, [])
    log.check(log.recorder(), ["GENERATE"])


def test_a_full_disk_fails_the_request_and_loses_no_outcome(log):
    app = log.app("""
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
try:
    with log.attempt(PROMPT) as attempt:
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
        with log.attempt(PROMPT):
            print("ran unrecorded")
except tallylog.OutboxError as error:
    print("refused")
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
""")
    assert app.communicate(timeout=DEADLINE)[0] == "refused\n"
    recorder = log.recorder()
    with recorder.attempt(PROMPT) as attempt:
        attempt.generate(OUTPUT)
    log.check(recorder, ["ERROR exception", "GENERATE"])


def test_sending_imports_nothing_that_a_fork_could_interrupt(log):
    app = log.app("""
before = set(sys.modules)
with log.attempt(PROMPT) as attempt:
    attempt.generate(OUTPUT)
print(log.flush(60), set(sys.modules) - before)
""")
    assert app.communicate(timeout=DEADLINE * 2)[0] == "True set()\n"
    log.audit()


def test_a_worker_that_is_stuck_sending_does_not_stop_the_others(log, relay, monkeypatch):
    monkeypatch.setattr("tallylog._sender._PATIENCE_SECONDS", 0.2)
    monkeypatch.setattr("tallylog._endpoint._TIMEOUT_SECONDS", DEADLINE * 2)
    relay.behave = relay.hang
    with log.recorder(url=relay.url).attempt(PROMPT) as attempt:
        attempt.generate(OUTPUT)
    wait_for(lambda: relay.requests)
    log.check(log.recorder(), ["GENERATE"])
