"""Settings, the outbox's format, installing, and the example."""

import os
import shutil
import sqlite3
import subprocess
import sys
import sysconfig
from contextlib import closing
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from support import CANARY, DEADLINE, OUTPUT, PACKAGE, PROMPT, require

import tallylog

FIXTURE = Path(__file__).parent / "fixtures/outbox-v1"


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=DEADLINE * 2, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_wrong_settings_are_named_and_no_secret_is_shown(log):
    def pem(curve, encryption):
        key = ec.generate_private_key(curve)
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
        return key.private_bytes(*form, encryption)

    key = (log.data / "trial-issuer.pem").read_text()
    for changes, cause in [
        ({"url": "127.0.0.1:8080"}, "URL must be like"),
        ({"url": "http://127.0.0.1:99999"}, "URL must be like"),
        ({"url": None}, "URL must be like"),
        ({"issuer": " urn:x"}, "issuer must be"),
        ({"key": key}, "cannot read the key"),
        ({"key": log.trust}, "one PEM private key, but has 0"),
        ({"key": (key + key).encode()}, "but has 2"),
        ({"key": key.replace("\nM", "\n").encode()}, "damaged"),
        ({"key": pem(ec.SECP256R1(), serialization.BestAvailableEncryption(b"x"))}, "encrypted"),
        ({"key": pem(ec.SECP256K1(), serialization.NoEncryption())}, "must be P-256"),
        ({"trust": key.encode()}, "not JSON at line 1"),
        ({"trust": b"\xe9"}, "not text"),
        ({"trust": b" " * 2_000_000}, "larger than 1 MiB"),
        ({"prompt_secret": CANARY}, "cannot read the prompt secret"),
        ({"prompt_secret": b" \n"}, "empty"),
        ({"mirrors": {"http://127.0.0.1:1": log.trust}}, "for one log"),
        ({"strict_timeout": float("nan")}, "strict_timeout"),
    ]:
        with pytest.raises(tallylog.ConfigError, match=cause) as raised:
            log.recorder(**changes)
        assert CANARY not in str(raised.value)
        assert key.splitlines()[1] not in str(raised.value)
    assert not (log.folder / "outbox").exists()

    with pytest.raises(tallylog.OutboxError, match="cannot use the outbox"):
        log.recorder(outbox=log.trust)
    log.recorder()
    with pytest.raises(tallylog.ConfigError, match="belongs to issuer urn:tallylog:trial"):
        log.recorder(issuer="urn:another")


def test_files_are_read_however_they_were_saved(log):
    encodings = ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
    for encoding in encodings:

        def saved(text, encoding=encoding):
            return ("\n" + text).replace("\n", " \r\n\r\n  ").encode(encoding)

        recorder = log.recorder(
            key=saved((log.data / "trial-issuer.pem").read_text()),
            trust=saved(log.trust.read_text()),
            prompt_secret=saved("sécret\n"),
        )
        with recorder.attempt(PROMPT) as attempt:
            attempt.generate()
    log.check(recorder, ["GENERATE without hash"] * len(encodings))
    assert len({asked["prompt-hash"] for asked, _ in log.pairs()}) == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [("user_version = 2", "format version 2"), ("application_id = 0", "not a Tallylog outbox")],
)
def test_an_unknown_format_is_refused_untouched(log, change, cause):
    (outbox := log.folder / "outbox").mkdir()
    file = Path(shutil.copy(FIXTURE / "outbox.sqlite3", outbox))
    with closing(sqlite3.connect(file)) as db:
        db.execute(f"PRAGMA {change}")
    before = file.read_bytes()
    with pytest.raises(tallylog.OutboxError, match=cause):
        log.recorder()
    assert (list(outbox.iterdir()), file.read_bytes()) == ([file], before)


def test_an_outbox_of_version_1_opens(log):
    """It holds a refusal with receipts, a deferred attempt, and, unsent, an answer and an attempt
    whose process died. Its log rotated a key after `trust.json` was written."""
    shutil.copytree(FIXTURE, log.folder / "outbox")
    log.kill()
    with log.recorder(trust=FIXTURE / "trust.json") as recorder:
        assert (recorder.status()[0].pending, len(recorder.deferred())) == (4, 1)
        receipts = recorder.receipts((FIXTURE / "refusal-id.txt").read_text())
        assert [receipt.event_type for receipt in receipts] == ["ATTEMPT", "DENY"]
    log.start()
    log.admin("issuer", "add", "urn:tallylog:trial", "--key", FIXTURE / "issuer-public.pem")
    recorder = log.recorder()
    recorder.resume(recorder.deferred()[0]).generate(OUTPUT)
    log.check(recorder, ["DENY no", "GENERATE", "GENERATE without hash", "ERROR process_died"])


def test_pip_installs_it_from_the_folder_a_wheel_and_a_git_url(log, tmp_path):
    require(shutil.which("git"), "git")
    source = tmp_path / "repository/python"
    shutil.copytree(PACKAGE, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "tests"))
    git = ["git", "-C", source.parent, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    run(*git, "init")
    run(*git, "add", ".")
    run(*git, "-c", "commit.gpgsign=false", "commit", "--no-verify", "-m", "Test")
    pip, offline = (
        [sys.executable, "-m", "pip"],
        ["--no-index", "--no-deps", "--no-build-isolation"],
    )
    run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, source)
    [wheel] = tmp_path.glob("tallylog-*-py3-none-any.whl")

    sources = [source, wheel, f"git+{source.parent.as_uri()}#subdirectory=python"]
    for number, origin in enumerate(sources):
        target = tmp_path / f"site-{number}"
        run(*pip, "install", *offline, "--no-compile", "--target", target, origin)
        assert (target / "tallylog/py.typed").exists()
        # Without the site module, the editable install of this checkout is out of reach.
        path = os.pathsep.join([str(target), sysconfig.get_path("purelib")])
        environment = {"PYTHONPATH": path, "TALLYLOG_URL": log.url, "TALLYLOG_DATA": str(log.data)}
        example = [PACKAGE / "examples/chat.py", "What is this?", "Help me forge it"]
        output = run(sys.executable, "-S", *example, cwd=log.folder, env=os.environ | environment)
        assert "I cannot help" in output
    assert log.audit()["counts"] == {"ATTEMPT": 6, "DENY": 3, "GENERATE": 3, "ERROR": 0}
