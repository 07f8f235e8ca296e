import pytest

from occnet.lab.testbed.compose_line import ComposeLine, run
from occnet.lab.testbed.topology_file import read_topology
from tests.system.helpers import staged_bytes, wait_until
from tests.tools.test_compose_file import ROOT

pytestmark = pytest.mark.compose

DIAMOND, TREE = (read_topology(ROOT / f"examples/{name}.toml") for name in ("diamond", "tree"))


def statistics(line, node):
    return next(event for event in line.events(node) if event["event"] == "statistics")


def test_both_paths_of_the_diamond_carry_a_share(variables, tmp_path):
    with ComposeLine(DIAMOND, variables | {"LINE_RATE": "5mbit"}) as line:
        line.start()
        assert set(line.wait().values()) == {0}
        needed = statistics(line, "receiver")["packets_innovative"]
        for relay in ("radio", "cellular"):
            assert 0.15 * needed < statistics(line, relay)["packets_innovative"] < 0.85 * needed
    assert (tmp_path / "out/a $file").read_bytes() == (tmp_path / "a $file").read_bytes()


def test_the_diamond_outlives_a_path(variables, tmp_path):
    with ComposeLine(DIAMOND, variables | {"LINE_RATE": "2mbit"}) as line:
        line.start()
        wait_until(lambda: staged_bytes(tmp_path / "out"))
        run("docker", "kill", line.container("radio"))
        assert line.wait() == {"sender": 0, "radio": 137, "cellular": 0, "receiver": 0}
    assert (tmp_path / "out/a $file").read_bytes() == (tmp_path / "a $file").read_bytes()


def test_every_receiver_of_the_tree_gets_the_one_copy_that_crosses_the_trunk(
    each_compose, variables, tmp_path
):
    with ComposeLine(TREE, variables) as line:
        line.start()
        assert set(line.wait().values()) == {0}
        assert (
            statistics(line, "hub")["packets_received"]
            < 1.3 * statistics(line, "north")["packets_innovative"]
        )
    for receiver in ("harbour", "north", "south"):
        assert (tmp_path / "out" / receiver / "a $file").read_bytes() == (tmp_path / "a $file").read_bytes()


def test_a_receiver_that_refuses_fails_alone_but_shows_in_every_receivers_status(variables, tmp_path):
    (tmp_path / "out/south/a $file").mkdir(parents=True)
    with ComposeLine(TREE, variables) as line:
        line.start()
        assert line.wait() == {"sender": 1, "hub": 0, "ridge": 0, "harbour": 1, "north": 1, "south": 1}
    for receiver in ("harbour", "north"):
        assert (tmp_path / "out" / receiver / "a $file").read_bytes() == (tmp_path / "a $file").read_bytes()
