"""Fails if a public name or parameter of the released package is gone or changed."""

import subprocess
import sys
import tarfile
import tempfile
from io import BytesIO
from pathlib import Path

import griffe

RELEASE = "ac58084"
PACKAGE = Path(__file__).resolve().parent


def public_api(source: Path) -> griffe.Object | griffe.Alias:
    return griffe.load("tallylog", search_paths=[source], try_relative_path=False)


def breaks(old: Path, new: Path) -> list[str]:
    found = griffe.find_breaking_changes(public_api(old), public_api(new))
    return [breakage.explain() for breakage in found]


def main() -> int:
    source = Path(sys.argv[1]) if sys.argv[1:] else PACKAGE / "src"
    command = ["git", "archive", RELEASE, "python/src"]
    archive = subprocess.run(command, cwd=PACKAGE.parent, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"cannot read the released commit {RELEASE}; run `git fetch --unshallow`")
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=BytesIO(archive.stdout)) as tar,
    ):
        tar.extractall(folder, filter="data")
        found = breaks(Path(folder, "python/src"), source)
    print("\n".join(found) or f"Every public name of {RELEASE} still works.")
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main())
