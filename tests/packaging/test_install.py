"""Installs what is committed, outside the checkout, as users do."""

import json
import os
import subprocess
import sys
import zipfile

import pytest

from occnet.lab.testbed.line import write_noise
from occnet.version import VERSION
from tests.tools.test_compose_file import ROOT
from tools.sanitize import SOURCES

pytestmark = pytest.mark.install


NO_COMPILER = {"CC": "/no/compiler"}
PATIENCE = 600


def run(folder, *command, **environment):
    environment = os.environ | {"PYTHONPATH": ""} | environment
    return subprocess.check_output(command, cwd=folder, env=environment, text=True, timeout=PATIENCE)


def demo_kernel(folder, requirement, **environment):
    run(folder, sys.executable, "-m", "venv", "venv")
    run(folder, "venv/bin/pip", "install", "--quiet", requirement, **environment)
    assert run(folder, "venv/bin/occnet", "--version").startswith(f"occnet {VERSION} ")
    assert r"\-\-backup" in (folder / "venv/share/man/man1/occnet-recv.1").read_text()
    sample = write_noise(folder / "sample", 300_000)
    return json.loads(run(folder, "venv/bin/occnet", "demo", "--json", sample))["kernel"]


def test_make_wheel_gives_a_manylinux_wheel_that_needs_no_compiler(tmp_path):
    run(tmp_path, "git", "clone", "--quiet", ROOT, "clone")
    run(tmp_path / "clone", "make", "wheel", f"PYTHON={sys.executable}")
    assert (tmp_path / f"clone/dist/occnet-{VERSION}.tar.gz").exists()
    (wheel,) = tmp_path.glob(f"clone/dist/occnet-{VERSION}-cp311-abi3-manylinux*.whl")
    # Each is optional, so a failure to build one does not fail the wheel.
    with zipfile.ZipFile(wheel) as archive:
        built = {name for name in archive.namelist() if name.endswith(".so")}
    assert built == {f"occnet/{name}.abi3.so" for name in SOURCES}
    assert demo_kernel(tmp_path, wheel, **NO_COMPILER) == "c"


@pytest.mark.parametrize(("environment", "kernel"), [({}, "c"), (NO_COMPILER, "numpy")])
def test_a_git_url_installs_with_or_without_a_compiler(tmp_path, environment, kernel):
    assert demo_kernel(tmp_path, f"git+{ROOT.as_uri()}", **environment) == kernel
