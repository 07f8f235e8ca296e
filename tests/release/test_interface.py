"""A program written against a release keeps working: its calls, its flags and the events that it reads."""

import json
import os
import subprocess
import sys

import pytest

from occnet.cli.parsing import variable_of
from tests.cli.processes import PATIENCE, ROOT
from tests.cli.test_manual import parser_of
from tests.release.nodes import FIXTURES
from tests.release.scenes import every_event
from tests.release.surface import describe
from tools.releases import RELEASES

SURFACES = {name: json.loads((FIXTURES / name / "surface.json").read_text()) for name in RELEASES}
# An example that two releases share is run once.
EXAMPLES = {path.read_text(): path for path in sorted(FIXTURES.glob("*/api-example-*.txt"))}
DAEMONS = ("send", "relay", "recv", "tunnel entry", "tunnel exit")
SAMPLES = {
    "HOST:PORT": "127.0.0.1:9",
    "N": "2",
    "RATE[,...]": "5mbit",
    "--parity": "5%",
    "P%": "5%",
    "SPEC": "loss 1%",
    "RATE": "5mbit",
    "--rate": "5mbit",
    "SIZE": "64MiB",
}
SAMPLES |= {"TIME": "2s", "BYTES": "1400", "LIST": "2,4", "--loss": "1%,2%", "--epsilon": "0.1"}
OPERANDS = {"send": ["file"], "keygen": ["file"], "capacity": ["file"], "completion": ["bash"]}


@pytest.fixture(scope="module")
def now():
    return describe()


def test_every_name_and_member_is_there(now, release):
    assert set(SURFACES[release]["names"]) <= set(now["names"])
    for name, then in SURFACES[release]["classes"].items():
        assert set(then["members"]) <= set(now["classes"][name]["members"]), name
        assert set(then["bases"]) <= set(now["classes"][name]["bases"]), name


def test_every_call_binds_as_it_did(now, release):
    for name, then in SURFACES[release]["calls"].items():
        today = now["calls"][name]
        positional = [each for each in then if each["kind"] != "KEYWORD_ONLY"]
        assert today[: len(positional)] == positional, name
        assert [each for each in then if each not in today] == [], name
        assert [each for each in today if each not in then and each["default"] is None] == [], name


def test_every_flag_and_variable_takes_what_it_took(release, monkeypatch):
    for command, flags in SURFACES[release]["options"].items():
        check_flags(command, flags, monkeypatch)


def check_flags(command, flags, monkeypatch):
    parser, operands = parser_of(command), OPERANDS.get(command, [])
    for flag, then in flags.items():
        sample = SAMPLES.get(flag) or SAMPLES.get(then["metavar"], "word")
        for value in then["choices"] or [
            "sweep,random" if (command, flag) == ("bench", "--order") else sample
        ]:
            by_flag = parser.parse([*operands, flag, *([] if then["switch"] else [value])])
            if command in DAEMONS:
                with monkeypatch.context() as patch:
                    patch.setenv(variable_of(flag), "1" if then["switch"] else value)
                    by_variable = parser.parse_with_environment(operands)
                assert vars(by_variable) == vars(by_flag) | {"from_environment": [flag]}


def lost_from(then, now, path):
    """The paths of what was there and is missing, or has another type. A null may be filled in."""
    if then is None:
        return []
    if type(then) is not type(now) and {type(then), type(now)} != {int, float}:
        return [path]
    if isinstance(then, list) and then:
        return lost_from(then[0], now[0], f"{path}[0]") if now else [path]
    if not isinstance(then, dict) or path.endswith(".drops"):
        return []
    missing = [f"{path}.{key}" for key in then if key not in now]
    return missing + [
        lost for key in then if key in now for lost in lost_from(then[key], now[key], f"{path}.{key}")
    ]


def test_every_event_has_the_fields_that_it_had(new, tmp_path):
    now = every_event(new, tmp_path)
    for release in RELEASES:
        then = json.loads((FIXTURES / release / "events.json").read_text())
        assert lost_from(then, now, release) == []
        for end in ("send done", "recv done"):
            for field in ("name", "bytes", "digest", "confirmed", "reused_bytes"):
                assert now[end][field] == then[end][field]
    assert [hop["link"] for hop in now["send done"]["hops"]] == [1, 2]


@pytest.mark.parametrize("path", EXAMPLES.values(), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_the_examples_of_its_manual_print_what_it_said(path, tmp_path):
    example = path.read_text()
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    result = subprocess.run(
        [sys.executable, "-c", example],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert (result.stdout, result.stderr) == (example.rpartition("\n# ")[2], "")
