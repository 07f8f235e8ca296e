"""Real links into the lab: recorded, joined and replayed by real processes."""

import socket
import time
from pathlib import Path

import numpy as np
import pytest

from occnet.cli.main import main
from occnet.lab.testbed.line import Line, write_noise
from occnet.netem.schedules.arrivals import read_arrivals
from occnet.netem.schedules.capacity import flow_arrivals
from occnet.netem.schedules.joining import join_line
from occnet.netem.schedules.schedule import LinkSchedule, format_schedule, read_line
from occnet.wire.header import Kind, Prefix
from tests.system.helpers import MIB, endpoint
from tools.kernel_line import KernelLine, Wire


def recording(folder, links):
    """Each node's flags, and the files in the order that `occnet schedule` takes."""
    files = [str(folder / f"{kind}{link}.csv") for link in range(links) for kind in ("sent", "arrivals")]
    flags = {node: [] for node in range(links + 1)}
    for index, file in enumerate(files):
        flags[(index + 1) // 2] += ["--record-arrivals" if index % 2 else "--record", file]
    return flags, files


def joined(folder, files):
    assert main(["schedule", *files, "-o", str(folder / "line.csv")]) == 0
    return read_line([folder / "line.csv"])


@pytest.mark.parametrize("mode", [[], ["--one-way", "--expect-loss=30%"]], ids=["feedback", "one-way"])
def test_the_schedule_has_just_what_each_node_sent_and_heard(tmp_path, out, key, mode):
    flags, files = recording(tmp_path, 2)
    netem = ["loss 10% corrupt 10% duplicate 5% delay 20ms", ""]
    with Line(netem, out, node_flags=flags, flags=["--key", key]) as line:
        line.measure(write_noise(tmp_path / "sample", MIB), "--rate=20mbit", *mode)
        time.sleep(0.3)
        nodes = line.statistics()
    links = joined(tmp_path, files)
    made = join_line(zip(map(Path, files[::2]), map(Path, files[1::2]), strict=True))
    for link, how, near, far in zip(links, made, nodes, nodes[1:], strict=False):
        assert (len(link.sent) + how.left_out, np.isfinite(link.arrived).sum()) == (
            near["packets_sent"],
            far["packets_received"],
        )
    assert np.nanmin(links[0].arrived - links[0].sent) >= 0.019


@pytest.mark.root
def test_a_kernel_links_loss_and_delay_are_recorded(tmp_path, out, sample):
    flags, files = recording(tmp_path, 1)
    with (
        KernelLine([Wire(20e6, 0.05, delay=0.03, loss_run=4)]) as kernel,
        kernel.occnet(out, node_flags=flags) as line,
    ):
        line.measure(sample)
        line.close()
        counts = kernel.frames(0)[0]
    (link,) = joined(tmp_path, files)
    lost = (counts.lost_bytes + counts.overflowed_bytes) / counts.offered_bytes
    assert np.isnan(link.arrived).mean() == pytest.approx(lost, abs=0.005)
    assert np.nanmin(link.arrived - link.sent) == pytest.approx(0.03, abs=0.015)


def test_a_node_that_is_killed_while_idle_has_written_all(tmp_path, out, sample):
    flags, files = recording(tmp_path, 1)
    with Line([""], out, node_flags=flags) as line:
        sent = line.measure(sample, "--rate=50mbit").sender.wait_for("done")["packets_sent"]
        time.sleep(0.5)
        line.receiver.kill()
    assert len(joined(tmp_path, files)[0].sent) == sent


def test_strangers_add_nothing_to_the_arrivals(tmp_path, out, key):
    flags = {1: ["--record-arrivals", tmp_path / "a.csv"]}
    with Line([""], out, node_flags=flags, flags=["--key", key]) as line:
        with socket.socket(type=socket.SOCK_DGRAM) as stranger:
            for datagram in (b"", b"x", bytes(99), Prefix(Kind.DATA, 1, 2).pack(keyed=True) + bytes(99)):
                stranger.sendto(datagram, endpoint(line.address(1)))
        done = line.measure(write_noise(tmp_path / "sample", 99)).sender.wait_for("done")
    assert len(read_arrivals(tmp_path / "a.csv").packets) == done["packets_sent"]


def test_a_replay_with_a_common_start_is_no_faster_than_its_schedule(tmp_path, out):
    sent = np.arange(0, 20, 0.002)
    links = [LinkSchedule(sent, sent + 0.01), LinkSchedule(sent[sent % 1 > 0.8], sent[sent % 1 > 0.8] + 0.01)]
    (path := tmp_path / "line.csv").write_text(format_schedule(dict(enumerate(links, 1))))
    start = time.time() + 2
    flags = {node: ["--schedule", path, f"--link={node + 1}", f"--schedule-start={start}"] for node in (0, 1)}
    with Line(["", ""], out, node_flags=flags) as line:
        line.measure(write_noise(tmp_path / "sample", 150 * 1500))
        ended = line.receiver.wait_for("done")["at"] - time.monotonic() + time.time()
    assert ended >= start + flow_arrivals(links)[-1][150]


def test_a_schedule_that_is_over_carries_nothing_and_says_so(tmp_path, out, sample):
    (path := tmp_path / "line.csv").write_text("link,sent,arrived\n1,0,0\n")
    with Line([""], out) as line:
        sender = line.send(sample, "--schedule", path, "--schedule-start=1.5", "--timeout=300ms")
        assert sender.wait() == 1
        assert "the schedule is over" in sender.wait_for("notice")["message"]
        assert line.statistics()[-1]["feedback_sent"] == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--schedule=FILE --record=FILE", "--record would overwrite the file that is being replayed"),
        ("--trace=FILE --record-arrivals=FILE", "--record-arrivals would overwrite the file that is being"),
        ("--record=FILE --record-arrivals=FILE", "would overwrite the file of --record"),
        ("--record-arrivals=FILE --schedule=absent", "cannot read absent"),
        ("--record=FILE --schedule-start=5", "give --schedule too"),
        ("--schedule=FILE --schedule-start=now", "not a Unix time"),
    ],
)
def test_options_that_are_refused_leave_the_files_alone(tmp_path, capsys, words, message):
    (path := tmp_path / "file").write_text("link,sent,arrived\n1,0,1\n")
    options = words.replace("FILE", str(path)).split()
    assert main(["relay", "--listen=127.0.0.1:0", "--to=127.0.0.1:9", *options]) == 2
    assert message in capsys.readouterr().err
    assert path.read_text() == "link,sent,arrived\n1,0,1\n"


def test_a_record_never_replaces_the_file_that_is_to_be_sent(tmp_path, capsys):
    (path := tmp_path / "data.csv").write_text("precious")
    assert main(["send", str(path), "--to=127.0.0.1:9", f"--record={path}", "--timeout=100ms"]) == 2
    assert "which is to be sent" in capsys.readouterr().err
    assert path.read_text() == "precious"
