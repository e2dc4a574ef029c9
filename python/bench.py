"""The time that recording adds to a request, beside one signature plus one SQLite commit.

The two are measured in turns, on the same disk, while a real log takes the events. Exits with 1
if an event costs more than twice the baseline.
"""

import argparse
import asyncio
import os
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

import tallylog

PROMPT, OUTPUT = "p" * 1000, "o" * 2000
STATEMENT = bytes(480)
ROUNDS, REQUESTS = 8, 500


@contextmanager
def serving(binary: str, data: Path) -> Iterator[str]:
    command = [binary, "serve", "--data", str(data), "--listen", "127.0.0.1:0"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as server:
        try:
            yield next(line for line in server.stdout or () if "Listening on" in line).split()[2]
        finally:
            server.kill()


@contextmanager
def baseline(path: Path) -> Iterator[Callable[[], None]]:
    """One ES256 signature and one durable commit of a single row."""
    key, scheme = ec.generate_private_key(ec.SECP256R1()), ec.ECDSA(hashes.SHA256())
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
            "CREATE TABLE events (statement BLOB)"
        )

        def sign_and_commit() -> None:
            db.execute("INSERT INTO events VALUES (?)", (STATEMENT + key.sign(STATEMENT, scheme),))

        yield sign_and_commit


def time_sync(request: Callable[[], object]) -> list[float]:
    times = []
    for _ in range(REQUESTS):
        start = time.perf_counter()
        request()
        times.append(time.perf_counter() - start)
    return times


async def time_async(log: tallylog.Recorder) -> list[float]:
    times = []
    for _ in range(REQUESTS):
        start = time.perf_counter()
        async with log.attempt(PROMPT, model_id="m1") as attempt:
            await attempt.agenerate(OUTPUT)
        times.append(time.perf_counter() - start)
    return times


def measure(log: tallylog.Recorder, floor: Callable[[], None]) -> dict[str, list[float]]:
    """The seconds for each request, which is two events."""

    def twice() -> None:
        floor()
        floor()

    def request() -> None:
        with log.attempt(PROMPT, model_id="m1") as attempt:
            attempt.generate(OUTPUT)

    cases: dict[str, Callable[[], list[float]]] = {
        "baseline": lambda: time_sync(twice),
        "with": lambda: time_sync(request),
        "async with": lambda: asyncio.run(time_async(log)),
    }
    times: dict[str, list[float]] = {name: [] for name in cases}
    for _ in range(ROUNDS):
        for name, case in cases.items():
            times[name] += case()
            # The sender must not be at work while the baseline is timed.
            if not log.flush(120):
                sys.exit(f"the log did not take every event: {log.status()}")
    return times


def main() -> int:
    built = Path(__file__).resolve().parents[1] / "target/release/tallylog"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default=os.environ.get("TALLYLOG_BIN", str(built)))
    parser.add_argument("--folder", help="a folder on the disk to measure")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as scratch:
        data = Path(scratch, "log")
        with (
            serving(arguments.binary, data) as url,
            baseline(Path(scratch, "baseline.sqlite3")) as floor,
            tallylog.Recorder(
                url,
                issuer="urn:tallylog:trial",
                key=data / "trial-issuer.pem",
                trust=data / "trust.json",
                outbox=Path(scratch, "outbox"),
            ) as log,
        ):
            times = measure(log, floor)
    print(f"{ROUNDS * REQUESTS} requests each, in microseconds; a request is two events")
    print(f"{'':12}{'mean':>8}{'median':>8}{'p99':>8}{'per event':>11}{'ratio':>7}")
    ratios = []
    for name, seconds in times.items():
        mean, median = statistics.fmean(seconds), statistics.median(seconds)
        p99 = statistics.quantiles(seconds, n=100)[-1]
        ratios.append(mean / statistics.fmean(times["baseline"]))
        figures = "".join(f"{value * 1e6:8.0f}" for value in (mean, median, p99))
        print(f"{name:12}{figures}{mean * 1e6 / 2:11.0f}{ratios[-1]:7.2f}")
    return int(max(ratios) > 2)


if __name__ == "__main__":
    sys.exit(main())
