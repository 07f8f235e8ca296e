import os
import re
import subprocess

import pytest

from occnet.lab.testbed.compose_file import IMAGE, line_of
from occnet.lab.testbed.compose_line import ComposeLine, compose_command, run
from occnet.lab.testbed.topology import Impairment
from tests.system.helpers import MIB, staged_bytes, wait_until
from tests.tools.test_compose_file import ROOT

pytestmark = pytest.mark.compose

# Compose 1 prints what containers write to stderr on its stdout, and Compose 2 on its stderr.
MERGED_OUTPUT = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}


@pytest.fixture
def transfer(tmp_path, variables):
    """Runs a line to its end, checks the bytes, and returns each node's counters."""

    def go(links, meanwhile=None, **extra):
        with ComposeLine(
            line_of([Impairment(link) if isinstance(link, str) else link for link in links]),
            variables | extra,
        ) as line:
            line.start()
            if meanwhile:
                wait_until(lambda: staged_bytes(tmp_path / "out"))
                meanwhile(line)
            assert set(line.wait().values()) == {0}
            nodes = [next(e for e in line.events(name) if e["event"] == "statistics") for name in line.names]
        assert (tmp_path / "out/a $file").read_bytes() == (tmp_path / "a $file").read_bytes()
        assert nodes[-1]["transfers_done"] == 1
        assert nodes[-1]["packets_innovative"] >= 2 * MIB / 1408
        assert {node["kernel"] for node in nodes} == {"c"}
        return nodes

    return go


def test_the_committed_file_ends_by_itself_with_the_goodput(each_compose):
    compose = [*compose_command(), "--project-name", f"occnettest{os.getpid()}"]
    options = {"cwd": ROOT, "env": os.environ | {"LINE_SIZE": "1MiB"}} | MERGED_OUTPUT
    try:
        good = subprocess.run([*compose, "up"], timeout=200, **options)
        options["env"] |= {"LINK2": "loss 100%", "LINE_TIMEOUT": "3s"}
        bad = subprocess.run([*compose, "up", "--exit-code-from", "receiver"], timeout=200, **options)
    finally:
        subprocess.run([*compose, "down", "--volumes"], **options)
    assert good.returncode == 0
    assert "1 MiB received" in good.stdout
    assert "bit/s" in good.stdout
    assert bad.returncode == 1
    assert "link 2" in bad.stdout


def test_a_missing_image_is_built_once_and_not_pulled(each_compose, tmp_path):
    tag = f"occnettest{os.getpid()}"
    (tmp_path / "Dockerfile").write_text(f"FROM {IMAGE}\nARG BASE\nLABEL test={tag}\n")
    (tmp_path / "docker-compose.yml").write_text(
        (ROOT / "docker-compose.yml").read_text().replace(IMAGE, tag)
    )
    compose = [*compose_command(), "--project-name", tag]
    options = {"cwd": tmp_path} | MERGED_OUTPUT
    try:
        made = subprocess.run([*compose, "up", "--no-start"], timeout=200, **options)
    finally:
        subprocess.run([*compose, "down", "--volumes"], **options)
        subprocess.run(["docker", "image", "rm", tag], **options)
    assert made.returncode == 0, made.stdout
    assert len(re.findall("Successfully tagged|naming to .* done", made.stdout)) == 1, made.stdout
    assert "pull" not in made.stdout.lower()


def test_a_clean_line(transfer):
    nodes = transfer(["", ""])
    assert all(node["packets_sent"] < 1.1 * nodes[-1]["packets_innovative"] for node in nodes)


def test_loss_with_reordering(transfer):
    for node in transfer(["loss 10% delay 20ms 15ms"] * 3)[1:]:
        assert node["inbound_loss"] == pytest.approx(0.1, abs=0.05)


def test_bursts(transfer):
    assert all(
        0.03 < node["inbound_loss"] < 0.25 for node in transfer(["loss gemodel 1.11% 10% seed 1"] * 2)[1:]
    )


def test_one_way(transfer):
    nodes = transfer(["loss 20%"] * 3, LINE_SEND="--one-way --expect-loss 20%")
    assert [node["feedback_sent"] for node in nodes] == [0] * 4
    assert all(node["packets_recoded"] > 500 for node in nodes[:-1])


def test_the_papers_order(transfer):
    nodes = transfer(["loss 10%"] * 2, LINE_SEND="--order random")
    assert all(node["packets_recoded"] == node["packets_sent"] > 0 for node in nodes[:-1])


def test_a_replay_keeps_to_one_clock_and_reports_its_share_of_the_capacity(tmp_path, variables):
    """The second link begins 3 s late, which a node with a clock of its own would not notice."""
    rows = [
        f"{link},{sent},{'' if n % 4 == 1 else sent + 0.005}"
        for link in (1, 2)
        for n in range(30_000)
        for sent in [n / 1000 + 3 * (link - 1)]
    ]
    (path := tmp_path / "schedule.csv").write_text("\n".join(["link,sent,arrived", *rows]))
    with ComposeLine(line_of([Impairment(schedule=path)] * 2), variables) as line:
        line.start()
        assert set(line.wait().values()) == {0}
        events = {event["event"]: event for event in line.events("receiver")}
    assert (tmp_path / "out/a $file").read_bytes() == (tmp_path / "a $file").read_bytes()
    assert events["statistics"]["inbound_loss"] == pytest.approx(0.25, abs=0.03)
    assert events["result"]["seconds"] > 3 + 2 * MIB / 1472 / 750
    assert 0 < events["result"]["share_of_min_cut"] < 1


def test_eight_links(transfer):
    nodes = transfer(["loss 20%"] * 8)
    assert len(nodes) == 9
    assert all(node["packets_sent"] < 1.6 * nodes[-1]["packets_innovative"] for node in nodes)


def test_a_relay_killed_and_recreated(transfer):
    def recreate(line):
        run("docker", "kill", line.container("relay1"))
        line.compose("up", "--detach", "--no-deps", "--force-recreate", "relay1")

    nodes = transfer(["loss 5%"] * 3, recreate, LINE_RATE="3mbit")
    assert 0 < nodes[1]["packets_innovative"] < nodes[-1]["packets_innovative"]


def test_a_link_disconnected_and_reconnected(transfer):
    def unplug(line):
        network, relay = f"{line.project}_link2", line.container("relay1")
        run("docker", "network", "disconnect", network, relay)
        wait_until(
            lambda: any(hop["silent"] for event in line.events("sender") for hop in event.get("hops", ()))
        )
        run("docker", "network", "connect", "--alias", "relay1", network, relay)

    assert transfer(["", ""], unplug, LINE_RATE="3mbit")[0]["transfers_done"] == 1


def test_the_sender_cannot_reach_the_receiver_directly(transfer):
    def knock(line):
        for node, routed in (("receiver", False), ("relay1", True)):
            address = "{{range $name, $n := .NetworkSettings.Networks}}{{$name}} {{$n.IPAddress}}\n{{end}}"
            networks = dict(
                map(
                    str.split,
                    run("docker", "inspect", "-f", address, line.container(node)).strip().splitlines(),
                )
            )
            assert (f"{line.project}_link1" in networks) == routed
            target = networks[min(networks)]
            inside = "docker", "run", "--rm", f"--network=container:{line.container('sender')}", IMAGE
            ask = "send", "/etc/os-release", f"--to={target}:9000", "--timeout=3s"
            answer = subprocess.run([*inside, *ask], capture_output=True, text=True).stderr
            assert ("its key" in answer, "no answer" in answer) == (routed, not routed)

    nodes = transfer(["", ""], knock, LINE_RATE="1mbit")
    assert "other_key" in nodes[1]["drops"]
    assert "other_key" not in nodes[2]["drops"]
