import csv
import json
import os
import subprocess
import sys

import pytest

from occnet.cli.main import main
from occnet.errors import OccnetError
from occnet.lab.testbed.line import Line, write_noise
from tests.cli.processes import ROOT
from tools.bench.cases import compare, daemons_from


def results(*arguments):
    printed = subprocess.check_output(
        [sys.executable, "-m", "occnet", *map(str, arguments), "--json"], timeout=120
    )
    return [json.loads(line) for line in printed.splitlines()]


def test_the_demo_sets_its_goodput_beside_the_limits(tmp_path):
    (result,) = results("demo", write_noise(tmp_path / "sample", 500_000))
    assert result["goodput_bps"] == pytest.approx(8 * 500_000 / result["seconds"])
    transfer = result["seconds"] - result["start_up_seconds"]
    assert 0 < transfer < result["seconds"]
    assert result["transfer_goodput_bps"] == pytest.approx(8 * 500_000 / transfer)
    assert (result["min_cut_bps"], result["end_to_end_limit_bps"]) == pytest.approx((40e6, 20.48e6))


@pytest.mark.long
def test_the_mesh_demo_carries_on_over_one_path_while_the_other_is_cut(tmp_path):
    (result,) = results("demo", "--mesh", write_noise(tmp_path / "sample", 24 << 20))
    before = [each["path_goodput_bps"] for each in result["intervals"] if not each["cut"]]
    during = [each["path_goodput_bps"] for each in result["intervals"] if each["cut"]]
    assert any(all(paths) for paths in before)
    assert any(cellular and not radio for radio, cellular in during)


@pytest.mark.parametrize(
    ("name", "nodes", "min_cut"),
    [("diamond", 4, 45e6), pytest.param("tree", 6, 20e6, marks=pytest.mark.long)],
)
def test_a_topology_is_measured_beside_its_min_cut(name, nodes, min_cut):
    (row,) = results("bench", "--topology", ROOT / f"examples/{name}.toml", "--size=1MiB", "--repeat=1")
    assert (len(row["cpu_seconds"]), row["min_cut_bps"]) == (nodes, min_cut)
    assert 0 < row["share_of_min_cut"] < 1


def test_a_schedule_is_replayed_from_one_start_and_measured_beside_its_capacity(tmp_path, capsys):
    rows = (f"{link},{n / 500 + link},{n / 500 + link}\n" for link in (1, 2) for n in range(10_000))
    (tmp_path / "s.csv").write_text("link,sent,arrived\n" + "".join(rows))
    (path := tmp_path / "line.toml").write_text(
        'version = 1\nsender = "a"\nrelays = ["b"]\nreceivers = ["c"]\nlinks = ['
        '{ from = "b", to = "c", schedule = "s.csv" }, { from = "a", to = "b", schedule = "s.csv" }]'
    )
    (row,) = results("bench", "--topology", path, "--size=300KB", "--repeat=1")
    seconds = 8 * 300_000 / row["goodput_bps"]
    assert row["min_cut_bps"] == pytest.approx(8 * 1514 * 500 * (seconds - 1) / seconds, rel=0.02)
    assert 0 < row["share_of_min_cut"] < 1
    assert main(["bench", "--topology", str(path), "--size=20MB"]) == 2
    assert "can carry no more than 14.4 MiB" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("ours", "theirs", "ratio"),
    [
        (["40 Mbit/s, 80%", "99 Mbit/s", "1 Mbit/s"], ["32.0 Mbit/s"] * 3, "1.250 (40 to 32 Mbit/s)"),
        (["5.0 and 1,000 ms (of 7)"], ["occnet 4.0 and 9 ms"], "0.800 (5 to 4 ms)"),
        (["572 MiB in 14.7 s"], ["572 MiB in 29.4 s"], "2.000 (14.7 to 29.4 s)"),
        (["40 Mbit/s", "FAILED: no progress for 10 s"], ["10 Mbit/s"] * 2, "-"),
        (["all arrived"], ["all arrived"], "-"),
    ],
)
def test_two_checkouts_are_compared_by_the_median_of_the_main_figure(ours, theirs, ratio):
    assert compare(ours, theirs)[2] == ratio


def test_a_folder_that_is_no_built_checkout_is_not_compared_with(tmp_path):
    with pytest.raises(OccnetError, match="no built checkout"), daemons_from(tmp_path):
        pass


def test_a_sweep_reports_each_case_and_node(tmp_path):
    files = "--csv", tmp_path / "runs.csv", "--plot", tmp_path / "runs.png"
    rows = results("bench", "--hops=1,2", "--one-way", "--rate=20mbit", "--size=500KB", "--repeat=1", *files)
    assert [len(row["cpu_seconds"]) for row in rows] == [2, 3]
    assert all(0 < row["share_of_min_cut"] < 1 and row["overhead"] >= 0 for row in rows)
    assert [row["hops"] for row in csv.DictReader((tmp_path / "runs.csv").read_text().splitlines())] == [
        "1",
        "2",
    ]
    assert (tmp_path / "runs.png").read_bytes().startswith(b"\x89PNG")


def test_a_standing_chain_is_measured_and_stores_nothing(tmp_path):
    with Line(["", "loss 20%"], tmp_path) as line:
        (row,) = results(
            "bench", "--to", line.address(1), "--size=3MiB", "--repeat=1", "--rate=50mbit", "--k=4096"
        )
        done = line.receiver.wait_for("done")
    assert done["bytes"] == 3 << 20
    assert done["packets_received"] > (3 << 20) / 1500, "the data must not have been compressed"
    assert (row["hops"], row["loss"]) == (2, pytest.approx(0.2, abs=0.05))
    assert os.listdir(tmp_path) == []
