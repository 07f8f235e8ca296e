import json
import os
import subprocess

import pytest

from occnet.lab.testbed.compose_line import compose_command
from occnet.lab.testbed.line import write_noise
from tests.system.helpers import MIB
from tools import debian


@pytest.fixture
def variables(tmp_path):
    (tmp_path / "out").mkdir()
    return {
        "LINE_FILE": str(write_noise(tmp_path / "a $file", 2 * MIB)),
        "LINE_OUT": str(tmp_path / "out"),
        "LINE_USER": f"{os.getuid()}:{os.getgid()}",
        "LINE_RATE": "20mbit",
        "LINE_TIMEOUT": "60s",
    }


@pytest.fixture(params=["installed", "trixie"])
def each_compose(request, tmp_path_factory, monkeypatch):
    """The machine's own Compose, and then version 2.26 from Debian 13, as a plugin for this test alone."""
    if request.param == "trixie":
        if not debian.is_available():
            pytest.skip("needs Debian's apt-get")
        architecture = subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()
        root = debian.unpacked("trixie", architecture, ["docker-compose"], dependencies=False)
        settings = tmp_path_factory.mktemp("docker")
        plugins = {"cliPluginsExtraDirs": [str(root / "usr/libexec/docker/cli-plugins")]}
        (settings / "config.json").write_text(json.dumps(plugins))
        monkeypatch.setenv("DOCKER_CONFIG", str(settings))
        assert "2.26" in subprocess.check_output(["docker", "compose", "version"], text=True)
    compose_command.cache_clear()
    yield
    compose_command.cache_clear()
