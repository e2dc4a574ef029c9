"""The check of the released names fails when it should."""

import shutil
import subprocess
import sys

import pytest
from support import PACKAGE, require


@pytest.mark.parametrize(
    ("file", "old", "new", "named"),
    [
        ("__init__.py", "RefusedEvent", "Receipt", "RefusedEvent"),
        ("_recorder.py", "def resend(", "def send_again(", "resend"),
        ("_recorder.py", "model_id: str | None = None,", "", "model_id"),
        ("_attempt.py", "def defer(", "def _defer(", "defer"),
        ("_reports.py", "index: int", "entry: int", "index"),
        ("adapters/_genai.py", "policy_id: str | None = None", "policy_id: str", "policy_id"),
        ("adapters/litellm.py", "policy_id: str | None = None,", "", "policy_id"),
    ],
)
def test_a_removal_is_noticed(tmp_path, file, old, new, named):
    require((PACKAGE.parent / ".git").exists(), "the git history")
    path = shutil.copytree(PACKAGE / "src/tallylog", tmp_path / "tallylog") / file
    path.write_text(path.read_text().replace(old, new))
    command = [sys.executable, PACKAGE / "check_api.py", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, named in done.stdout) == (1, True), done.stdout + done.stderr
