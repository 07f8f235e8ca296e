"""Unpacks Debian's packages of any release and architecture into a folder, without installing them.

apt fetches and verifies them from the machine's own mirror, with lists of its own in the user's cache
folder. It needs no root, and changes nothing else on the machine.
"""

import fcntl
import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from occnet.errors import OccnetError

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "occnet")


def is_available() -> bool:
    return bool(shutil.which("apt-get"))


def own_source() -> tuple[str, str]:
    """The machine's release, and the mirror that it comes from."""
    if not is_available():
        raise OccnetError("this needs Debian, or its apt-get")
    asking = "apt-get", "indextargets", "--no-release-info", "--format", "$(RELEASE) $(REPO_URI)"
    sources = [line.split() for line in subprocess.check_output(asking, text=True).splitlines()]
    suite, mirror = min(source for source in sources if "-" not in source[0])
    return suite, mirror


def unpacked(suite: str, architecture: str, packages: Sequence[str], *, dependencies: bool = True) -> Path:
    """A root folder with these packages' files. It is made once, and again when the list changes."""
    root = CACHE / f"{suite}-{architecture}-{packages[0]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(f"{root}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        record, wanted = root / "packages", "\n".join(packages)
        if not record.exists() or record.read_text() != wanted:
            _fetch(root, suite, architecture, packages, dependencies)
            record.write_text(wanted)
    return root


def _fetch(root: Path, suite: str, architecture: str, packages: Sequence[str], dependencies: bool) -> None:
    print(f"fetching {', '.join(packages)} of {suite} for {architecture} into {root}", flush=True)
    shutil.rmtree(root, ignore_errors=True)
    (root / "usr/lib").mkdir(parents=True)
    (root / "lib").symlink_to("usr/lib")
    with tempfile.TemporaryDirectory(prefix="occnet-apt-") as name:
        folder = Path(name)
        apt = _private_apt(folder, suite, architecture)
        fetch = (
            ["install", "--yes", "--download-only", "--no-install-recommends"]
            if dependencies
            else ["download"]
        )
        for action in (["update", "--error-on=any"], [*fetch, *packages]):
            if subprocess.call([*apt, *action], cwd=folder):
                raise OccnetError(f"apt-get {action[0]} failed for {suite} on {architecture}")
        for package in folder.glob("*.deb"):
            subprocess.run(["dpkg-deb", "--extract", package, root], check=True)


def _private_apt(folder: Path, suite: str, architecture: str) -> list[str]:
    (folder / "lists").mkdir()
    (folder / "status").touch()
    (folder / "sources.list").write_text(f"deb {own_source()[1]} {suite} main\n")
    settings = {
        "APT::Architecture": architecture,
        "APT::Architectures": architecture,
        "APT::Sandbox::User": "root",
        "Acquire::Languages": "none",
        "Debug::NoLocking": "true",
        "Dir::Cache": folder,
        "Dir::Cache::Archives": folder,
        "Dir::Etc::SourceList": folder / "sources.list",
        "Dir::Etc::SourceParts": "-",
        "Dir::State::Lists": folder / "lists",
        "Dir::State::Status": folder / "status",
    }
    return ["apt-get", "-qq", *(f"--option={name}={value}" for name, value in settings.items())]
