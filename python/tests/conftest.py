import logging
import os

import pytest

pytest.register_assert_rewrite("support")

from provider import Provider  # noqa: E402
from support import CANARY, Log, Relay  # noqa: E402

# Nothing in the developer's environment may point a test at another log, provider or proxy.
for variable in list(os.environ):
    prefixes = ("TALLYLOG_", "OPENAI_", "ANTHROPIC_", "GOOGLE_", "GEMINI_", "AZURE_")
    prefixes += ("AWS_", "OLLAMA_", "LANGCHAIN_", "LANGSMITH_")
    if variable.startswith(prefixes) and variable != "TALLYLOG_BIN":
        del os.environ[variable]
os.environ["no_proxy"] = os.environ["NO_PROXY"] = "127.0.0.1"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.fixture
def new_log(tmp_path, caplog):
    """Starts logs. Afterwards it looks for prompts and outputs in all that was written."""
    caplog.set_level(logging.DEBUG, logger="tallylog")
    logs = []

    def start():
        logs.append(Log(tmp_path / f"log-{len(logs)}"))
        return logs[-1]

    yield start
    for log in logs:
        log.finish()
    files = [path for log in logs for path in log.folder.rglob("*") if path.is_file()]
    assert [path for path in files if CANARY.encode() in path.read_bytes()] == []
    records = caplog.get_records("call") + caplog.records
    lines = [logging.Formatter().format(r) for r in records if r.name == "tallylog"]
    assert [line for line in lines if CANARY in line] == []


@pytest.fixture
def log(new_log):
    return new_log()


@pytest.fixture
def recorder(log):
    return log.recorder()


@pytest.fixture
def relay(log):
    server = Relay(log)
    yield server
    server.finish()


@pytest.fixture(scope="module")
def provider():
    server = Provider()
    yield server
    server.finish()
