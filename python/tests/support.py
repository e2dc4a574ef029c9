"""The real log, and a relay in front of it that misbehaves on request."""

import json
import os
import subprocess
import sys
import threading
import time
from hashlib import sha256
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import cbor2
import httpx
import pytest

import tallylog
from tallylog._cose import decode_sequence

PACKAGE = Path(__file__).resolve().parents[1]
BINARY = os.environ.get("TALLYLOG_BIN") or str(PACKAGE.parent / "target/debug/tallylog")
ISSUER = "urn:tallylog:trial"
DEADLINE = 60
# After each test, no file and no log line may hold this.
CANARY = "private-canary"
PROMPT, OUTPUT = f"a {CANARY} prompt", f"a {CANARY} answer"

http = httpx.Client(timeout=DEADLINE, trust_env=False)


def require(is_there, what):
    if not is_there:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{what} is missing")


def digest(content):
    return "sha256:" + sha256(content.encode() if isinstance(content, str) else content).hexdigest()


def wait_for(condition, seconds=DEADLINE):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return value


def cli(*arguments, code=0):
    done = subprocess.run(
        [BINARY, *map(str, arguments)], capture_output=True, text=True, timeout=DEADLINE
    )
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout


def summary(outcome):
    """An outcome's type, with its reason, its error code or whether it has OUTPUT's hash."""
    if outcome["event-type"] == "GENERATE":
        known = {digest(OUTPUT): "GENERATE", None: "GENERATE without hash"}
        return known.get(outcome.get("output-hash"), "GENERATE of something else")
    return f"{outcome['event-type']} {outcome.get('refusal-reason') or outcome.get('error-code')}"


class Log:
    """A `tallylog serve` process."""

    def __init__(self, folder):
        require(os.path.exists(BINARY), f"{BINARY} (run `cargo build`, or set TALLYLOG_BIN)")
        self.folder = folder
        self.data = folder / "data"
        self.url = "http://127.0.0.1:0"
        self._recorders = []
        self._apps = []
        self.start()
        # The server rewrites its own copy when its keys change.
        self.trust = folder / "first-trust.json"
        self.trust.write_bytes((self.data / "trust.json").read_bytes())

    def start(self):
        address = self.url.removeprefix("http://")
        command = [BINARY, "serve", "--data", self.data, "--listen", address]
        self._server = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        self.url = next(line for line in self._server.stdout if "Listening on" in line).split()[2]

    def kill(self):
        self._server.kill()
        self._server.communicate()

    def finish(self):
        for recorder in self._recorders:
            recorder.close(0)
        for app in self._apps:
            with app:
                app.kill()
        if self._server.returncode is None:
            self.kill()

    def settings(self, **changes):
        return {
            "url": self.url,
            "issuer": ISSUER,
            "key": str(self.data / "trial-issuer.pem"),
            "trust": str(self.trust),
            "outbox": str(self.folder / "outbox"),
            **changes,
        }

    def recorder(self, **changes):
        self._recorders.append(tallylog.Recorder(**self.settings(**changes)))
        return self._recorders[-1]

    def app(self, code, python=sys.executable, **changes):
        """Runs `code` in a process of its own, with a recorder named `log`."""
        start = (
            "import os, sys, tallylog\n"
            f"PROMPT, OUTPUT = {PROMPT!r}, {OUTPUT!r}\n"
            f"SETTINGS = {self.settings(**changes)!r}\n"
            "log = tallylog.Recorder(**SETTINGS)\n"
        )
        return self.spawn([python, "-u", "-c", start + code])

    def spawn(self, command, **options):
        """Starts a process that ends with this log at the latest."""
        pipe = subprocess.PIPE
        self._apps.append(subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, **options))
        return self._apps[-1]

    def admin(self, *arguments):
        return cli(*arguments, "--data", self.data, "--url", self.url)

    def events(self):
        """The claims of every event, as the log serves them."""
        size = cbor2.loads(cbor2.loads(http.get(f"{self.url}/sth").content).value[0])["tree-size"]
        statements = []
        while len(statements) < size:
            query = {"start": len(statements), "count": min(size - len(statements), 1000)}
            page = http.get(f"{self.url}/statements", params=query).raise_for_status()
            statements += decode_sequence(page.content)
        signed = [cbor2.loads(statement).value for statement in statements]
        return [cbor2.loads(s[2]) for s in signed if cbor2.loads(s[0])[3] == "application/cbor"]

    def pairs(self):
        """Each attempt in order, with its outcome."""
        events = self.events()
        outcomes = {event["attempt-id"]: event for event in events if "attempt-id" in event}
        return [(e, outcomes.get(e["event-id"])) for e in events if e["event-type"] == "ATTEMPT"]

    def outcomes(self):
        return [outcome and summary(outcome) for _, outcome in self.pairs()]

    def audit(self, verdict="complete", *options):
        code = {"complete": 0, "violated": 1, "empty": 3}[verdict]
        target = ["--url", self.url, "--trust", self.trust]
        report = json.loads(cli("audit", *target, "--grace", "0s", "--json", *options, code=code))
        assert (report["verdict"], report["repeats"]) == (verdict, 0)
        return report

    def check(self, recorder, outcomes):
        """Closes a test: these outcomes are on the log, and the audit finds the record whole."""
        assert recorder.flush(DEADLINE), (recorder.status(), recorder.refused())
        assert self.outcomes() == outcomes
        assert self.audit()["counts"]["ATTEMPT"] == len(outcomes)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def body(self):
        return self.rfile.read(int(self.headers["Content-Length"]))

    def answer(self, status, body, headers=()):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **dict(headers)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


class Server(ThreadingHTTPServer):
    def __init__(self, handler):
        super().__init__(("127.0.0.1", 0), handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.over = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def handle_error(self, request, address):
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, address)

    def finish(self):
        self.over.set()
        self.shutdown()
        self.server_close()


class Relay(Server):
    """Answers a batch with `behave(statements)`: a list of results, or what `answer` takes."""

    def __init__(self, log):
        super().__init__(RelayHandler)
        self.log = log
        self.behave = self.forward
        self.requests = []

    def forward(self, statements):
        response = http.post(
            f"{self.log.url}/entries/batch",
            content=b"".join(map(cbor2.dumps, statements)),
            headers={"Content-Type": "application/cbor-seq"},
        )
        return decode_sequence(response.raise_for_status().content)

    def hang(self, statements):
        self.over.wait(DEADLINE * 2)
        return 504, b""


class RelayHandler(Handler):
    def do_POST(self):
        self.server.requests.append((self.path, self.headers))
        results = self.server.behave(decode_sequence(self.body()))
        if isinstance(results, list):
            results = 200, b"".join(map(cbor2.dumps, results))
        self.answer(*results)
