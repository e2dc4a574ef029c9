"""The README and the tutorial run as they are written, and the manual's links lead somewhere."""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from support import BINARY, DEADLINE, PACKAGE, require

ROOT = PACKAGE.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
DEFAULT_URL = "http://127.0.0.1:6962"
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# tests/install and test_setup.py do the installing.
INSTALLS = ("cargo install", "pip install", "tests/run")
END = "the command exited with "


class Terminal:
    """One bash, in which `tallylog serve` takes a free port in place of the default one."""

    def __init__(self, folder: Path) -> None:
        require(os.path.exists(BINARY), f"{BINARY} (run `cargo build`, or set TALLYLOG_BIN)")
        folders = [Path(BINARY).parent, Path(sys.executable).parent, os.environ["PATH"]]
        settings = {"PATH": os.pathsep.join(map(str, folders)), "TALLYLOG_LISTEN": "127.0.0.1:0"}
        self.url = DEFAULT_URL
        self.bash = subprocess.Popen(
            ["timeout", str(2 * DEADLINE), "bash"],
            cwd=folder,
            env=os.environ | settings,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )

    def run(self, command: str) -> tuple[int, str]:
        """Gives the exit code and the output, and leaves `$?` as the command did."""
        command = command.replace(DEFAULT_URL, self.url)
        is_starting = command.startswith("tallylog serve &")
        self.bash.stdin.write(f'{command}\ncode=$?; echo "{END}$code"; (exit $code)\n')
        self.bash.stdin.flush()
        code, output = None, ""
        while code is None or (is_starting and "Listening on" not in output):
            line = self.bash.stdout.readline()
            assert line, f"{command} did not end:\n{output}"
            code = int(line.split(END)[1]) if END in line else code
            output += line
        if is_starting:
            self.url = re.search(r"Listening on (\S+)", output)[1]
            self.run(f"export TALLYLOG_URL={self.url}")
        return code, output.replace(self.url, DEFAULT_URL)

    def close(self) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self.bash.pid, signal.SIGKILL)
        self.bash.communicate()


def steps(page: str) -> list[tuple[str, list[str]]]:
    """Each command of a page, with the lines that the page shows as its output."""
    found = []
    for language, text in BLOCK.findall(page):
        if language == "python":
            found.append((f"python -c {shlex.quote(text)}", []))
        elif language == "json":
            found.append((f"echo {shlex.quote(text)} > events.json", []))
        elif language == "console":
            for part in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
                command, *shown = part.splitlines()
                found.append((command, shown))
        else:
            assert language == "sh"
            commands = [text] if "<<" in text else text.splitlines()
            found += [(command, []) for command in commands if not command.startswith(INSTALLS)]
    return found


def follow(page: str, folder: Path) -> str:
    """Runs a page. Only a command before `echo $?` may fail. Gives all the output."""
    commands, terminal, seen = steps(page), Terminal(folder), ""
    try:
        for (command, shown), (following, _) in zip(
            commands, [*commands[1:], ("", [])], strict=True
        ):
            code, output = terminal.run(command)
            assert code == 0 or following == "echo $?", f"{command}\n{output}"
            lines = iter(output.splitlines())
            for line in shown:
                pattern = ".*".join(map(re.escape, line.split("…")))
                assert any(re.fullmatch(pattern, got) for got in lines), f"{line}\nnot in\n{output}"
            seen += output
    finally:
        terminal.close()
    return seen


@pytest.mark.parametrize("name", ["README.md", "docs/tutorial.md"])
def test_a_page_leads_from_nothing_to_a_verified_pack(name: str, tmp_path: Path) -> None:
    assert "Verified: pack" in follow((ROOT / name).read_text(), tmp_path)


def test_the_example_events_are_a_whole_request(tmp_path: Path) -> None:
    page = (ROOT / "docs/events.md").read_text()
    output = follow(f"```sh\ntallylog serve &\n```\n{page}\n```sh\ntallylog audit\n```", tmp_path)
    assert "1 ATTEMPT, 1 DENY" in output


@pytest.mark.parametrize("block", ["sh\ntallylog verify absent", "console\n$ echo one\ntwo"])
def test_a_page_that_is_wrong_fails(block: str, tmp_path: Path) -> None:
    with pytest.raises(AssertionError):
        follow(f"```{block}\n```", tmp_path)


def links(page: Path) -> list[tuple[Path, str]]:
    found = re.findall(r"\]\(([^):#]*)#?([^):]*)\)", BLOCK.sub("", page.read_text()))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def anchors(page: Path) -> list[str]:
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_link_leads_to_a_page_and_its_heading() -> None:
    dead = [
        f"{page.name}: {target.name}#{anchor}"
        for page in PAGES
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert dead == []


def test_the_index_lists_every_page() -> None:
    index = ROOT / "docs/README.md"
    assert set(PAGES[1:]) - {index, *(target for target, _ in links(index))} == set()
