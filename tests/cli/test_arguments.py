"""From words and variables to settings, or to one line. No daemon runs here."""

import json
import stat
from dataclasses import fields
from pathlib import Path

import pytest

from occnet.cli.commands import recv, relay, send
from occnet.cli.main import main
from occnet.coding.code import Code
from occnet.daemon.settings import ReceiveSettings, RelaySettings, SendSettings
from occnet.events import Failed
from occnet.wire.keys import Key

ANY = "127.0.0.1:0"


@pytest.fixture
def settings_of(monkeypatch):
    served = []
    for command in (send, relay, recv):
        monkeypatch.setattr(command, "serve", lambda daemon, *_, **__: served.append(daemon.args[0]) or 0)

    def parse(line, **variables):
        for name, value in variables.items():
            monkeypatch.setenv(f"OCCNET_{name}", value)
        assert main(line.split()) == 0
        return served.pop()

    return parse


def test_the_defaults_are_those_of_the_settings(settings_of):
    assert settings_of("send a --to h:1") == SendSettings(source=(Path("a"),), to="h:1")
    assert settings_of("relay --listen h:0 --to h:1") == RelaySettings(listen="h:0", to="h:1")
    assert settings_of("recv --listen h:0 --out d") == ReceiveSettings(listen="h:0", out=Path("d"))


def test_units_switches_and_the_code(settings_of):
    found = settings_of(
        "send a --to h:1 --one-way --rate 50mbit --expect-loss 20% --expect-outage 200ms --no-offload --k 512"
    )
    assert (found.one_way, found.rate, found.expect_loss, found.expect_outage) == (True, 50e6, 0.2, 0.2)
    assert (found.offload, found.code) == (False, Code.choose(k=512))
    assert settings_of("send a --to h:1 --order sweep").code is None
    assert settings_of("send a --to h:1 --order random").code == Code.choose("random")


@pytest.mark.parametrize("line", ["a --to h:1 b -- -c", "--to h:1 -- a b -c", "a --to h:1 -- b -c"])
def test_paths_may_follow_options(settings_of, line):
    assert settings_of(f"send {line}").source == (Path("a"), Path("b"), Path("-c"))


def test_a_repeatable_option_comes_from_its_flags_or_from_the_lines_of_its_variable(settings_of):
    assert settings_of("send a --to h:1", EXCLUDE="*.o\n\n!b,c").exclude == ("*.o", "!b,c")
    assert settings_of("send a --to h:1 --exclude x --exclude y", EXCLUDE="*.o").exclude == ("x", "y")


def test_options_come_from_the_environment(settings_of):
    found = settings_of(
        "relay", LISTEN="h:0", TO="h:1", NO_RECODE="1", NO_OFFLOAD="0", MEMORY="32MiB", KEY=""
    )
    assert found == RelaySettings(listen="h:0", to="h:1", recode=False, memory=32 << 20)


def test_a_flag_wins_even_over_a_bad_variable(settings_of):
    found = settings_of("send a --to h:1 --rate 1mbit --one-way", TO="h:2", RATE="fast", ONE_WAY="0")
    assert (found.to, found.rate, found.one_way) == ("h:1", 1e6, True)
    assert settings_of("recv --listen h:0 --discard", OUT="d").out is None
    assert settings_of("recv --listen h:0 --out e", DISCARD="1").out == Path("e")


@pytest.mark.parametrize(
    ("line", "variables", "cause"),
    [
        ("sned", {}, "did you mean send?"),
        ("--bogus", {}, "unknown option --bogus"),
        ("send --to TO", {}, "PATH"),
        ("send FILE", {}, "--to HOST:PORT is required"),
        ("send FILE --to nowhere", {}, "HOST:PORT"),
        ("send FILE --to 127.0.0.1:70000", {}, "65535"),
        ("send absent --to TO", {}, "absent"),
        ("send FILE - --to TO", {}, "standard input"),
        ("send FILE --to TO --rat 1mbit", {}, "did you mean --rate?"),
        ("send FILE --to TO --rate 50", {}, "--rate: '50' needs a unit"),
        ("send FILE --to TO --k many", {}, "not a whole number"),
        ("send FILE --to TO --k 100 --chunks 7", {}, "must divide"),
        ("send FILE --to TO --one-way", {}, "needs --rate"),
        ("send FILE --to TO --record r.csv --link -1 --timeout 1s", {}, "--link must be from 1"),
        ("send FILE --to TO --netem lose", {}, "did you mean loss?"),
        ("send FILE --to TO --key absent.key", {}, "absent.key"),
        ("send FILE --to TO --key=", {}, "cannot be empty"),
        ("send FILE --to TO --\x1b[2J", {}, r"\x1b[2J"),
        ("send FILE --to TO", {"RATE": "50"}, "OCCNET_RATE: '50' needs a unit"),
        ("send FILE --to TO", {"ONE_WAY": "maybe"}, "OCCNET_ONE_WAY must be 1 or 0"),
        ("send FILE --to TO", {"ORDER": "best"}, "OCCNET_ORDER must be sweep or random"),
        ("send FILE --to TO", {"KEY": "absent.key"}, "OCCNET_KEY"),
        ("send FILE --to TO", {"MTU": "1"}, "OCCNET_MTU"),
        ("send FILE", {"TO": "nowhere"}, "OCCNET_TO"),
        ("relay --to TO", {}, "--listen HOST:PORT is required"),
        (f"relay --listen {ANY} --to TO extra", {}, "unexpected argument 'extra'"),
        (f"recv --listen {ANY}", {}, "--out DIR is required"),
        (f"recv --listen {ANY} --out d --discard", {}, "not both"),
        ("keygen FILE", {}, "never overwritten"),
        ("keygen --relay-of FILE new.key", {}, "not an occnet key"),
        ("sim --netem ecn --rate 50", {}, "--rate: '50' needs a unit"),
        ("sim --parity 3", {}, "--parity: '3' needs a % sign"),
        ("completion fish", {}, "bash"),
    ],
)
def test_bad_usage_is_one_line(line, variables, cause, file, silent, monkeypatch, capsys):
    monkeypatch.chdir(file.parent)
    for name, value in variables.items():
        monkeypatch.setenv(f"OCCNET_{name}", value)
    assert main([{"FILE": file.name, "TO": silent}.get(word, word) for word in line.split()]) == 2
    out, err = capsys.readouterr()
    [message] = (line for line in err.splitlines() if "numpy kernel" not in line)
    assert message.startswith("occnet: ")
    assert cause in message
    assert not out


@pytest.mark.parametrize("variable", ["NO_OFFLOAD", "ROUNDS"])
def test_a_variable_is_not_blamed_because_its_value_is_in_the_message(variable, file, monkeypatch, capsys):
    monkeypatch.setenv(f"OCCNET_{variable}", "1")
    assert main(["send", str(file), "--to", "127.0.0.1:9", "--wire", "3"]) == 2
    assert capsys.readouterr().err == "occnet: --wire must be 1 or 2\n"


def test_usage_errors_are_events_too(capsys, monkeypatch):
    monkeypatch.setenv("OCCNET_JSON", "1")
    assert main(["send", "--rate", "fast"]) == 2
    out, err = capsys.readouterr()
    assert json.loads(out)["event"] == "failed"
    assert set(json.loads(out)) == {"event", *(field.name for field in fields(Failed))}
    assert err == f"occnet: {json.loads(out)['reason']}\n"


@pytest.mark.parametrize("words", [["--out", "-"], ["--out=-"]])
def test_no_event_goes_where_the_data_should(words, capsys):
    assert main(["recv", *words, "--json", "--memory", "lots"]) == 2
    out, err = capsys.readouterr()
    assert (out, json.loads(err)["event"]) == ("", "failed")


@pytest.mark.parametrize(
    ("error", "line"),
    [
        (KeyboardInterrupt(), "interrupted"),
        (PermissionError(13, "Permission denied", "a\nb"), r"a\nb: Permission denied"),
        (ExceptionGroup("", [KeyError("x")]), "internal error, KeyError('x')"),
    ],
)
def test_nothing_gives_a_traceback(error, line, monkeypatch, capsys):
    def fail(arguments):
        raise error

    monkeypatch.setattr(relay, "run", fail)
    assert main(["relay"]) == 1
    [message] = capsys.readouterr().err.splitlines()
    assert message.startswith(f"occnet: {line}")


def test_keygen_writes_both_keys_and_shows_neither(tmp_path, capsys):
    ends, relays = tmp_path / "ends.key", tmp_path / "relays.key"
    assert main(["keygen", str(ends)]) == 0
    assert main(["keygen", "--relay-of", str(ends), str(relays)]) == 0
    assert Key.load(ends).is_endpoint
    assert Key.load(relays) == Key.load(ends).for_relays()
    said = "".join(capsys.readouterr())
    for path in (ends, relays):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
        assert f"--key {path}" in said
        assert Key.load(path).secret.hex() not in said
