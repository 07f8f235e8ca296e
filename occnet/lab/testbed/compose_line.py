"""Runs a line or another topology on the image `occnet:local`, with either generation of Compose."""

import json
import os
import secrets
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, Self

from occnet.errors import OccnetError
from occnet.lab.testbed.compose_file import IMAGE, compose_file
from occnet.lab.testbed.topology import Topology

_PATIENCE = 300


@cache
def compose_command() -> tuple[str, ...]:
    for command in (("docker", "compose"), ("docker-compose",)):
        if (
            shutil.which(command[0])
            and subprocess.run([*command, "version"], capture_output=True).returncode == 0
        ):
            return command
    raise OccnetError("neither `docker compose` nor `docker-compose` is installed")


def run(*command: str, environment: Mapping[str, str] | None = None) -> str:
    try:
        result = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=_PATIENCE)
    except subprocess.TimeoutExpired:
        raise OccnetError(f"`{' '.join(command)}` has not finished after {_PATIENCE} s") from None
    if result.returncode:
        raise OccnetError(f"`{' '.join(command)}` failed: {' '.join(result.stderr.splitlines()[-3:])}")
    return result.stdout


class ComposeLine:
    """`variables` are the compose file's. Leaving the block removes all that was made."""

    def __init__(self, topology: Topology, variables: Mapping[str, str]) -> None:
        self.names = list(topology.names)
        self.project = f"occnet{secrets.token_hex(4)}"
        self._text = compose_file(topology, build_context=None)
        inherited = {
            name: value for name, value in os.environ.items() if not name.startswith(("LINE_", "LINK"))
        }
        self._environment = {**inherited, "LINE_JSON": "1", **variables}

    def __enter__(self) -> Self:
        compose_command()
        if not run("docker", "images", "--quiet", IMAGE):
            raise OccnetError(f"there is no image {IMAGE}; `make image` in a checkout of occnet builds it")
        self._folder = tempfile.TemporaryDirectory(prefix="occnet-compose-")
        Path(self._folder.name, "line.yml").write_text(self._text)
        return self

    def __exit__(self, *_: object) -> None:
        with self._folder:
            self.compose("down", "--volumes", "--timeout", "2")

    def compose(self, *arguments: str) -> str:
        where = "--project-name", self.project, "--file", f"{self._folder.name}/line.yml"
        return run(*compose_command(), *where, *arguments, environment=self._environment)

    def container(self, node: str) -> str:
        labels = f"com.docker.compose.project={self.project}", f"com.docker.compose.service={node}"
        return run(
            "docker", "ps", "--all", "--quiet", *(f"--filter=label={label}" for label in labels)
        ).strip()

    def start(self) -> None:
        self.compose("up", "--detach")

    def wait(self) -> dict[str, int]:
        """Each node's exit status, once the line has ended by itself."""
        statuses = run("docker", "wait", *map(self.container, self.names))
        return dict(zip(self.names, map(int, statuses.split()), strict=True))

    def events(self, node: str) -> list[dict[str, Any]]:
        lines = run("docker", "logs", self.container(node)).splitlines()
        return [json.loads(line) for line in lines if line.startswith("{") and line.endswith("}")]
