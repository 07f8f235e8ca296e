"""Holds the reference, the help, the completion and the systemd units to the parsers."""

import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import fields
from typing import get_args

import pytest

from occnet.cli.main import COMMANDS, main, top_parser
from occnet.cli.parsing import variable_of
from occnet.coding.kernel import KERNEL
from occnet.events import Event, Hop, Listening, NextHopStatistics, ReceiverStatus
from occnet.version import VERSION
from occnet.wire.versions import VERSIONS
from tests.cli.processes import ROOT

UNITS = ROOT / "tools/systemd"
ENDS = ["tunnel entry", "tunnel exit"]


def section(title):
    manual = (ROOT / "docs/cli.md").read_text()
    return re.search(rf"^#+ {re.escape(title)}\n(.*?)(?=^#+ |\Z)", manual, re.M | re.S)[1]


def parser_of(command):
    parser = top_parser(with_options=True)
    for word in command.split():
        parser = parser.commands()[word]
    return parser


@pytest.mark.parametrize("command", [*(name for name in COMMANDS if name != "tunnel"), *ENDS])
def test_the_reference_lists_exactly_the_flags(command):
    rows = re.findall(r"^\| (.*?) \|", section(f"occnet {command}"), re.M)
    for row, commands in re.findall(r"^\| (.*?) \| (.*?) \|", section("Options of several daemons"), re.M):
        rows += [row] if command.split()[-1] in commands.split(", ") else []
    assert set(re.findall(r"`(--?\w[\w-]*)", " ".join(rows))) == set(parser_of(command).options())


@pytest.mark.parametrize("kind", [*get_args(Event), Hop, ReceiverStatus, NextHopStatistics])
def test_the_reference_lists_exactly_the_fields(kind):
    rows = re.findall(r"^\| (.*?) \|", section(kind.__name__.lower()), re.M)
    assert set(re.findall(r"`(\w+)`", " ".join(rows))) == {field.name for field in fields(kind)}


@pytest.mark.parametrize("command", [*COMMANDS, *ENDS])
def test_help_fits_80_columns_and_its_examples_parse(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert main([*command.split(), "--help"]) == 0
    text = capsys.readouterr().out
    assert [line for line in text.splitlines() if len(line) > 80] == []
    examples = re.findall(rf"^  (?:.*\| )?occnet {command}\b([^|>#\n]*)", text.replace("\\\n", ""), re.M)
    assert examples
    for example in examples:
        parser_of(command).parse(shlex.split(example))


def test_the_version_names_the_kernel_and_the_wire_versions(capsys):
    assert main(["--version"]) == 0
    spoken = ", ".join(map(str, VERSIONS))
    assert capsys.readouterr().out == f"occnet {VERSION} ({KERNEL.name} kernel), wire versions {spoken}\n"
    assert (Listening(address="").version, Listening(address="").wire_versions) == (VERSION, VERSIONS)


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("rel", "relay"),
        ("send --expect-o", "--expect-outage"),
        ("send --order r", "random"),
        ("send fi", "file.bin"),
    ],
)
def test_bash_completes(typed, offered, file, capsys):
    assert main(["completion", "bash"]) == 0
    script = capsys.readouterr().out + (
        f"\nCOMP_WORDS=(occnet {typed}); COMP_CWORD={len(typed.split())}"
        "\n_shtab_occnet; echo ${COMPREPLY[@]}"
    )
    assert subprocess.check_output(["bash"], input=script, text=True, cwd=file.parent).split() == [offered]


def test_zsh_completion_is_made(capsys):
    assert main(["completion", "zsh"]) == 0
    script = capsys.readouterr().out
    assert script.startswith("#compdef occnet")
    assert "--expect-outage" in script


@pytest.mark.parametrize(
    ("unit", "settings", "command"),
    [
        ("relay", "relay", "relay"),
        ("recv", "recv", "recv"),
        ("watch", "watch", "send"),
        ("entry@", "entry-ssh", "tunnel entry"),
        ("exit@", "exit-ssh", "tunnel exit"),
    ],
)
def test_a_unit_sets_only_variables_that_exist(unit, settings, command):
    text = (UNITS / f"occnet-{unit}.service").read_text() + (UNITS / f"{settings}.env").read_text()
    assert (
        {"OCCNET_KEY"}
        < set(re.findall(r"OCCNET_\w+", text))
        <= set(map(variable_of, parser_of(command).options()))
    )


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
@pytest.mark.parametrize("name", sorted(path.name for path in UNITS.glob("*.service")))
def test_systemd_accepts_the_unit(name, tmp_path):
    unit = tmp_path / name
    unit.write_text((UNITS / name).read_text().replace("ExecStart=", f"ExecStart={sys.executable} -m "))
    checked = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert checked.returncode == 0
    assert name not in checked.stderr
