"""`occnet sim` and `occnet figures`, from the command line in."""

import csv
import json
import shlex
import subprocess
import sys
from dataclasses import replace

import pytest

from occnet.cli import trials
from occnet.cli.main import main
from occnet.lab.plots import figures
from tests.coding.helpers import needs_c

SMALL = "sim --k 64 --aperture 16 --chunks 8 --trials 20"
RANDOM = f"{SMALL} --order random"


@pytest.fixture
def occnet(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [f"{link},{step},{step if step % 5 else ''}" for link in (1, 2) for step in range(50)]
    (tmp_path / "line.csv").write_text("\n".join(["link,sent,arrived", *rows]))

    def run(command, status=0):
        try:
            found = main(shlex.split(command))
        except SystemExit as stop:
            found = stop.code
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


def result_of(printed):
    result = json.loads(printed.out.splitlines()[-1])
    assert result["event"] == "result"
    return result


def test_every_form_of_output_tells_the_same(occnet, tmp_path):
    result = result_of(occnet(f"{RANDOM} --seed 1 --json --csv curve.csv --plot curve.svg"))
    assert 64 <= result["capacity_p10"] <= result["capacity_p50"] <= result["capacity_p90"]
    assert result["capacity_mean_ci"][0] < result["capacity_mean"] < result["capacity_mean_ci"][1]
    assert [bound["theorem"] for bound in result["bounds"] if bound["covers"]] == [3]
    assert "<svg" in (tmp_path / "curve.svg").read_text()

    printed = occnet(f"{RANDOM} --seed 1 --csv -")
    assert printed.out == (tmp_path / "curve.csv").read_text()
    for row, point in zip(csv.DictReader(printed.out.splitlines()), result["curve"], strict=True):
        assert {name: float(cell) for name, cell in row.items()} == pytest.approx(point, abs=1e-6)
    assert f"{result['capacity_mean']:.1f}" in printed.err
    assert "tau* = 2, or --chunks 8" in printed.err


def test_the_reported_seed_repeats_the_run(occnet):
    result = result_of(occnet(f"{RANDOM} --json"))
    assert result_of(occnet(f"{RANDOM} --json --seed {result['seed']}")) == result
    assert result_of(occnet(f"{RANDOM} --json --seed {result['seed'] + 1}"))["curve"] != result["curve"]


def test_the_sweep_plans_for_the_specs_loss_and_takes_its_seed(occnet):
    result = result_of(occnet(f"{SMALL} --netem 'loss 20% seed 9' --json"))
    assert (result["expect_loss"], result["seed"], result["decoded"]) == (0.2, 9, 20)


@pytest.mark.parametrize("order", ["sweep", "random"])
def test_a_schedule_that_is_too_short_is_reported_as_such(occnet, order):
    command = f"{SMALL} --order {order} --schedule line.csv"
    result = result_of(occnet(f"{command} --json --plot none.png"))
    assert (result["schedule_capacity"], result["failed"], result["capacity_mean"]) == (40, 20, None)
    assert "20 never decoded: no code can carry more" in occnet(command).out


def test_a_long_run_shows_progress(occnet, monkeypatch):
    monkeypatch.setattr(trials, "_SECONDS_BETWEEN_LINES", 0)
    assert json.loads(occnet(f"{SMALL} --json").out.splitlines()[0])["trials_done"] == 1
    assert "19 of 20 trials" in occnet(SMALL).err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("sim --k 100 --chunks 7", "must divide k"),
        ("sim --trials 0", "whole number from 1"),
        ("sim --hops 65", "whole number from 1 to 64"),
        ("sim --seed -1", "whole number from 0"),
        ("sim --epsilon nan", "not a probability"),
        ("sim --netem 'los 5%'", "did you mean loss"),
        ("sim --netem 'loss 100%'", "too many to simulate"),
        ("sim --netem 'loss 1%' --traffic interleaved", "not allowed with"),
        ("sim --netem 'loss 1%' --rate 50", "needs a unit"),
        ("sim --rate 5mbit", "needs --netem"),
        ("sim --expect-loss 99%", "at most 95%"),
        ("sim --order random --expect-loss 5%", "for the sweep"),
        ("sim --order random --k 16384 --chunks 16384 --aperture 4096", "a relay would need"),
        ("sim --schedule absent.csv", "absent.csv"),
        ("sim --schedule line.csv --hops 3", "last link is 2"),
        ("sim --schedule line.csv --csv line.csv", "would overwrite"),
        ("sim --csv absent/curve.csv", "no directory"),
        ("sim --csv .", "is a directory"),
        ("sim --csv - --json", "both print"),
        ("sim --plot curve.doc", "must end in"),
        ("sim --order random --parity 3%", "are for the sweep"),
        ("sim --parity 3", "needs a % sign"),
        ("sim --parity 90%", "a generation has at most"),
        ("sim --blocks 16", "a generation has at most"),
        ("sim --parity 3% --check", "lower --blocks"),
        ("figures --out line.csv", "cannot make the directory"),
    ],
)
def test_bad_input_gets_one_line(occnet, command, message):
    printed = occnet(command, status=2)
    assert "trials" not in printed.out
    assert message in printed.err
    assert len(printed.err.splitlines()) == 1


@pytest.mark.parametrize(
    ("command", "missing"),
    [(SMALL, None), ("sim --check", "galois"), ("sim --plot p.png", "matplotlib"), ("figures", "matplotlib")],
)
def test_without_the_lab_extra(command, missing, tmp_path):
    program = (
        "import sys; sys.modules.update(galois=None, matplotlib=None); "
        "from occnet.cli.main import main; sys.exit(main())"
    )
    arguments = [sys.executable, "-c", program, *command.split()]
    done = subprocess.run(arguments, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == (1 if missing else 0), done.stderr
    assert f"needs {missing}" in done.stderr if missing else "20 of 20 trials decoded" in done.stdout


@needs_c
@pytest.mark.long
def test_one_command_draws_every_picture(occnet, tmp_path, monkeypatch):
    shorter = [[replace(one, blocks=2, burst=one.burst // 6) for one in curve] for curve in figures._OUTAGE]
    monkeypatch.setattr(figures, "_OUTAGE", shorter)
    events = [json.loads(line) for line in occnet("figures --out a/b --trials 1 --json").out.splitlines()]
    drawn = {event["path"]: event["results"] for event in events if event["event"] == "figure"}
    assert list(drawn) == [
        f"a/b/{name}.png" for name in ("chunks", "figure2", "figure3", "efficiency", "outage")
    ]
    assert all((tmp_path / path).read_bytes().startswith(b"\x89PNG") for path in drawn)
    longest = {one["order"]: one["capacity_mean"] for one in drawn["a/b/efficiency.png"] if one["hops"] == 16}
    assert longest["sweep"] < longest["random"] / 1.5
    assert {one["parity"] for one in drawn["a/b/outage.png"] if one["decoded"] and one["burst"] > 200} == {
        0.03,
        0.06,
    }


def test_parity_carries_a_generation_through_a_burst_that_loses_it_without(occnet):
    command = "sim --k 512 --blocks 4 --netem 'loss 10%' --burst 150 --trials 4 --seed 1 --json"
    without, protected = (result_of(occnet(f"{command} --parity {parity}")) for parity in ("0%", "12%"))
    assert (without["decoded"], without["parity_symbols"]) == (0, 0)
    assert (protected["decoded"], protected["parity_symbols"]) == (4, 270)
    assert 2048 <= protected["capacity_p10"] < protected["packets_sent"]
    assert "raise --parity" in occnet(f"{command.removesuffix('--json')} --parity 1%").out


def test_a_picture_can_be_drawn_alone(occnet, tmp_path):
    assert occnet("figures --only chunks --format pdf").out == "figures/chunks.pdf\n"
    assert [path.read_bytes()[:4] for path in (tmp_path / "figures").iterdir()] == [b"%PDF"]
