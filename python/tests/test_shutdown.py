"""After SIGTERM, the log is whole without the outbox: a container's disk goes away."""

import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import DEADLINE, OUTPUT, PROMPT, http, wait_for

SERVICE = """
import asyncio, contextlib, sys, tallylog, tallylog._sender, uvicorn
from fastapi import FastAPI

# So that only a shutdown can send in time.
tallylog._sender._IDLE_SECONDS = 600
connect = lambda: tallylog.Recorder(**{settings!r})
log = None if {is_lazy} else connect()
app = FastAPI()

@app.get("/{{seconds}}")
async def answer(seconds: float):
    global log
    log = log or await asyncio.to_thread(connect)
    async with log.attempt({prompt!r}) as attempt:
        print("asked", flush=True)
        await asyncio.sleep(seconds)
        await attempt.agenerate({output!r})

if __name__ == "__main__":
    uvicorn.run(app, fd=int(sys.argv[1]), timeout_graceful_shutdown=2, access_log=False)
"""
UVICORN = "-m uvicorn service:app --fd {} --timeout-graceful-shutdown 2 --no-access-log"
GUNICORN = "-m gunicorn service:app --bind fd://{} --preload -k uvicorn.workers.UvicornWorker"


@pytest.mark.parametrize(
    ("command", "is_lazy"),
    [("service.py {}", False), (UVICORN, False), (UVICORN, True), (GUNICORN, False)],
    ids=["before uvicorn", "on import", "in a thread", "gunicorn"],
)
def test_uvicorn(log, tmp_path, command, is_lazy):
    source = SERVICE.format(settings=log.settings(), is_lazy=is_lazy, prompt=PROMPT, output=OUTPUT)
    (tmp_path / "service.py").write_text(source)
    waits = {0.5: "GENERATE"} | ({} if command == GUNICORN else {600: "ERROR"})
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
        url, descriptor = f"http://127.0.0.1:{listener.getsockname()[1]}", listener.fileno()
        process = log.spawn(
            [sys.executable, *command.format(descriptor).split()],
            pass_fds=[descriptor],
            cwd=tmp_path,
        )
        for seconds in waits:
            pool.submit(http.get, f"{url}/{seconds}")
            assert process.stdout.readline() == "asked\n"
        process.terminate()
        process.wait(DEADLINE)
    assert [outcome.split()[0] for outcome in log.outcomes()] == list(waits.values())
    log.audit()


def test_a_program_without_a_handler_still_dies_of_the_signal(log):
    app = log.app("""
import contextlib, threading

def serve():
    with contextlib.suppress(tallylog.TallylogError):
        while True:
            with log.attempt(PROMPT) as attempt:
                attempt.generate(OUTPUT)

threading.Thread(target=serve).start()
with log.attempt(PROMPT):
    print("serving")
    serve()
""")
    app.stdout.readline()
    wait_for(log.events)
    app.terminate()
    assert app.wait(DEADLINE) == -signal.SIGTERM
    assert "ERROR recorder_closed" in log.outcomes()
    log.audit()


def test_a_programs_own_handler_decides(log):
    app = log.app("""
import signal
earlier = signal.getsignal(signal.SIGTERM)
signal.signal(signal.SIGTERM, lambda *given: earlier(*given))
second = tallylog.Recorder(**SETTINGS)
with log.attempt(PROMPT) as attempt:
    signal.raise_signal(signal.SIGTERM)
    attempt.generate(OUTPUT)
""")
    assert app.wait(DEADLINE) == 0
    assert log.outcomes() == ["GENERATE"]


def test_a_log_that_hangs_does_not_keep_the_process_alive(log, relay):
    relay.behave = relay.hang
    code = "tallylog._shutdown._SECONDS = 0.2\nwith log.attempt(PROMPT):\n print()\n input()"
    app = log.app(code, url=relay.url)
    app.stdout.readline()
    app.terminate()
    assert app.wait(20) == -signal.SIGTERM
    log.check(log.recorder(), ["ERROR recorder_closed"])
