"""Builds an earlier release from the repository's history, once, in the user's cache folder.

It runs on today's interpreter and libraries, so no package index is needed.
"""

import fcntl
import functools
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from occnet.errors import OccnetError

ROOT = Path(__file__).parents[1]

# Each release is known by its commit, and is called here after the latest wire version that it speaks.
RELEASES = WIRE_1, WIRE_2 = "3aae94d", "a945bd3"

_PATIENCE = 600


class NoHistoryError(OccnetError):
    pass


@functools.cache
def install(release: str) -> Path:
    """The folder to put on PYTHONPATH."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "occnet")
    cache.mkdir(parents=True, exist_ok=True)
    folder = cache / f"release-{release}-{sysconfig.get_config_var('SOABI')}"
    with (cache / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "built").exists():
            _build(release, folder)
    # Were today's package found instead, every test would pass and show nothing.
    found = python(folder, "-c", "import occnet; print(occnet.__file__)")
    assert Path(found.strip()).is_relative_to(folder)
    return folder


def checkout(name: str) -> Path:
    """For an option that takes a release, or the folder of a checkout that is built in place."""
    return install(name) if name in RELEASES else Path(name).resolve()


def python(folder: Path, *words: str | Path) -> str:
    """What the interpreter prints, with the occnet that is in `folder`."""
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, *words]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True, timeout=_PATIENCE)


def _build(release: str, folder: Path) -> None:
    try:
        archive = subprocess.run(["git", "-C", ROOT, "archive", release], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        raise NoHistoryError(f"needs git, and commit {release}: try `git fetch --unshallow`") from None
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    python(folder, "setup.py", "--quiet", "build_ext", "--inplace")
    python(folder, "-m", "compileall", "-q", "occnet")
    (folder / "built").touch()
