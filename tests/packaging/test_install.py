"""Installs what is committed, outside the checkout, as users do."""

import json
import os
import subprocess
import sys
import zipfile

import pytest

from occnet.lab.testbed.line import write_noise
from tests.tools.test_compose_file import ROOT
from tools.sanitize import SOURCES

pytestmark = pytest.mark.install


def demo_kernel(folder, requirement, **environment):
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": ""} | environment}
    subprocess.run([sys.executable, "-m", "venv", "venv"], check=True, **options)
    subprocess.run(["venv/bin/pip", "install", "--quiet", requirement], check=True, **options)
    demo = ["venv/bin/occnet", "demo", "--json", write_noise(folder / "sample", 300_000)]
    return json.loads(subprocess.check_output(demo, **options))["kernel"]


def test_a_wheel_built_from_the_sdist_has_every_extension(tmp_path):
    subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path / "clone"], check=True)
    subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, tmp_path / "clone"], check=True)
    (wheel,) = tmp_path.glob("*-abi3-*.whl")
    # Each is optional, so a failure to build one does not fail the wheel.
    with zipfile.ZipFile(wheel) as archive:
        built = {name for name in archive.namelist() if name.endswith(".so")}
    assert built == {f"occnet/{name}.abi3.so" for name in SOURCES}
    assert demo_kernel(tmp_path, wheel) == "c"


@pytest.mark.parametrize(("environment", "kernel"), [({}, "c"), ({"CC": "/no/compiler"}, "numpy")])
def test_a_git_url_installs_with_or_without_a_compiler(tmp_path, environment, kernel):
    assert demo_kernel(tmp_path, f"git+{ROOT.as_uri()}", **environment) == kernel
