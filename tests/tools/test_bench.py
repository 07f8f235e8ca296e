import csv
import json
import os
import subprocess
import sys

import pytest

from occnet.lab.testbed.line import Line, write_noise
from tests.cli.processes import ROOT


def results(*arguments):
    printed = subprocess.check_output(
        [sys.executable, "-m", "occnet", *map(str, arguments), "--json"], timeout=120
    )
    return [json.loads(line) for line in printed.splitlines()]


def test_the_demo_sets_its_goodput_beside_the_limits(tmp_path):
    (result,) = results("demo", write_noise(tmp_path / "sample", 500_000))
    assert result["goodput_bps"] == pytest.approx(8 * 500_000 / result["seconds"])
    assert (result["min_cut_bps"], result["end_to_end_limit_bps"]) == pytest.approx((40e6, 20.48e6))


def test_the_mesh_demo_carries_on_over_one_path_while_the_other_is_cut(tmp_path):
    (result,) = results("demo", "--mesh", write_noise(tmp_path / "sample", 24 << 20))
    before = [each["path_goodput_bps"] for each in result["intervals"] if not each["cut"]]
    during = [each["path_goodput_bps"] for each in result["intervals"] if each["cut"]]
    assert any(all(paths) for paths in before)
    assert any(cellular and not radio for radio, cellular in during)


@pytest.mark.parametrize(("name", "nodes", "min_cut"), [("diamond", 4, 45e6), ("tree", 6, 20e6)])
def test_a_topology_is_measured_beside_its_min_cut(name, nodes, min_cut):
    (row,) = results("bench", "--topology", ROOT / f"examples/{name}.toml", "--size=1MiB", "--repeat=1")
    assert (len(row["cpu_seconds"]), row["min_cut_bps"]) == (nodes, min_cut)
    assert 0 < row["share_of_min_cut"] < 1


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
