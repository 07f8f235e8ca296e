"""Builds a release from the repository's history, once, in the user's cache folder.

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

from tests.cli.processes import ROOT

# Each release is known by its commit, and is called here after the latest wire version that it speaks.
RELEASES = WIRE_1, WIRE_2 = "3aae94d", "a945bd3"


class NoHistoryError(Exception):
    pass


@functools.cache
def install(release):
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


def python(folder, *words):
    """What the interpreter prints, with the occnet that is in `folder`."""
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return subprocess.check_output(
        [sys.executable, *words], cwd=folder, env=environment, text=True, timeout=600
    )


def _build(release, folder):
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
