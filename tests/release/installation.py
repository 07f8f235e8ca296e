"""Builds the release from the repository's history, once, in the user's cache folder.

It runs on today's interpreter and libraries, so no package index is needed.
"""

import fcntl
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from tests.cli.processes import ROOT

COMMIT = "3aae94d9ef124b619b4389ba8381380740efa24d"


class NoHistoryError(Exception):
    pass


def install():
    """The folder to put on PYTHONPATH."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "occnet")
    cache.mkdir(parents=True, exist_ok=True)
    folder = cache / f"release-{COMMIT[:7]}-{sysconfig.get_config_var('SOABI')}"
    with (cache / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "built").exists():
            _build(folder)
    # Were today's package found instead, every test would pass and show nothing.
    found = python(folder, "-c", "import occnet; print(occnet.__file__)")
    assert Path(found.strip()).is_relative_to(folder)
    return folder


def python(folder, *words):
    """What the interpreter prints, with the occnet that is in `folder`."""
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return subprocess.check_output([sys.executable, *words], cwd=folder, env=environment, text=True)


def _build(folder):
    try:
        archive = subprocess.run(["git", "-C", ROOT, "archive", COMMIT], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        raise NoHistoryError(f"needs git, and commit {COMMIT[:7]}: try `git fetch --unshallow`") from None
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    python(folder, "setup.py", "--quiet", "build_ext", "--inplace")
    python(folder, "-m", "compileall", "-q", "occnet")
    (folder / "built").touch()
