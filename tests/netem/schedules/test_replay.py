"""Records, and schedules replayed."""

from pathlib import Path

import numpy as np
import pytest

from occnet.errors import TransferError, UsageError
from occnet.netem.schedules.record import Recorder
from occnet.netem.schedules.replay import Replay
from occnet.netem.schedules.schedule import LinkSchedule, read_link
from occnet.netem.shim import open_shim
from occnet.netem.spec import NetemSpec
from occnet.netem.stages import delay_line
from tests.netem.driving import drain, emulator, numbers, order, packets, run

UNIX = 1_797_000_000.123456
NEVER = np.nan


def replay(*rows, record=None):
    return Replay(LinkSchedule(*np.array(rows, float).T), record)


def shim_for(**options):
    return open_shim(
        **{"spec": None, "trace": None, "schedule": None, "link": None} | options, frame_overhead=42
    )


def order_in(path):
    arrived = read_link(path, None).arrived
    return np.argsort(arrived, kind="stable")[: np.isfinite(arrived).sum()].tolist()


def run_paced(shim, count, pauses):
    """A node that sends what it is allowed, and sleeps for the given times in between."""
    now, sent, arrived = 50.0, 0, []
    while sent < count:
        size = min(shim.allowance(now), count - sent)
        shim.submit(packets(sent, size), now)
        arrived += numbers(shim.release(now))
        sent += size
        now += next(pauses)
    return arrived


def test_rows_are_anchored_to_the_first_packet():
    shim = replay((7, 7.010), (7.001, NEVER), (7.002, 7.008))
    assert (shim.deadline(), shim.allowance(3), shim.allowance(100)) == (None, 1, 1)
    shim.submit(packets(0, 1), 100)
    assert (shim.allowance(100), shim.deadline()) == (0, 100.001)
    assert shim.allowance(100.002) == 2
    shim.submit(packets(1, 2), 100.002)
    assert drain(shim) == [(100.008, 2), (100.01, 0)]
    assert shim.statistics()["lost"] == 1


def test_a_node_that_runs_ahead_gains_nothing_and_the_rows_repeat():
    shim = replay((0, 0.5), (1, NEVER), (2, 2.25))
    assert run(shim, [0], 7) == [(0.5, 0), (2.25, 2), (3.5, 3), (5.25, 5), (6.5, 6)]
    assert shim.statistics()["repeats"] == 2


def test_a_late_node_shifts_its_clock_instead_of_bursting():
    shim = replay(*[(n / 100, n / 100 + 0.5) for n in range(1000)])
    shim.submit(packets(0, 1), 0)
    assert shim.allowance(5) == 3
    assert drain(shim) == [(0.5, 0)]
    assert shim.deadline() is None, "an idle node is not woken for departures that it knows of"
    shim.submit(packets(1, 3), 5)
    assert (shim.allowance(5), shim.deadline()) == (0, 5.01)


def test_a_packet_waits_for_one_that_is_to_overtake_it():
    assert order(run(replay((0, 0.01), (0.001, 0.005)), [0, 0.9])) == [1, 0]


def test_but_not_for_ever():
    shim = replay((0, 0.01), (0.001, 0.005))
    assert run(shim, [0, 60]) == [(1.001, 0), (60, 1)]
    assert shim.statistics()["misordered"] == 1


def test_nor_for_long_while_the_node_trickles():
    shim = replay((0, 0.2), *[(n / 1000, n / 1000) for n in range(1, 100)])
    assert (5.2, 0) in run(shim, np.arange(20) / 2)


def test_nor_for_one_that_overflowed(monkeypatch):
    monkeypatch.setattr(delay_line, "MAX_HELD_BYTES", 96)
    assert run(replay((0, 0.01), (0, 0.005)), [0], 2) == [(5.01, 0)]


def test_control_packets_take_the_usual_delay_and_no_row():
    shim = replay((0, 30), (1, NEVER), (2, 2.25), (3, 3.25))
    shim.submit(packets(9, 1, is_data=False), 10)
    assert drain(shim) == [(10.25, 9)]
    assert run(shim, [20]) == [(50, 0)]


def test_a_link_that_erases_everything():
    assert run(replay((0, NEVER)), [0, 1, 2], 3) == []


@pytest.mark.parametrize(
    "spec",
    [
        "loss 10% seed 1",
        "loss 10% delay 30ms 20ms reorder 25% duplicate 5% corrupt 2% seed 1",
        "delay 3us 3us limit 20 seed 1",
        "rate 5mbit delay 1ms reorder 10% limit 100 seed 1",
    ],
)
@pytest.mark.parametrize("longest_pause", [0.002, 0.3])
def test_a_record_replays_with_the_same_drops_and_order(tmp_path, spec, longest_pause):
    first, second = Recorder(tmp_path / "first.csv", 2, UNIX), Recorder(tmp_path / "second.csv", 2, UNIX)
    arrived = list(dict.fromkeys(order(run(emulator(spec, record=first), np.arange(100) * 0.0021, 30))))
    first.close()
    assert 1000 < len(arrived) < 3000
    assert order_in(tmp_path / "first.csv") == arrived

    pauses = iter(np.random.default_rng(1).uniform(0, longest_pause, 10_000).tolist())
    shim = shim_for(schedule=tmp_path / "first.csv", link=2, record=second)
    assert run_paced(shim, 3000, pauses) + order(drain(shim)) == arrived
    second.close()
    assert order_in(tmp_path / "second.csv") == arrived


def test_packets_under_way_at_the_close_are_recorded_in_order(tmp_path):
    record = Recorder(tmp_path / "r.csv", 1, 0)
    shim = replay((0, 2), (0.001, 1.9), record=record)
    shim.submit(packets(0, 1), 0)
    shim.submit(packets(1, 1), 0.5)
    record.close()
    assert order_in(tmp_path / "r.csv") == [1, 0]


def test_a_record_holds_only_data_and_replaces_an_older_file(tmp_path):
    path = tmp_path / "r.csv"
    path.write_text("an older and longer file\n" * 9)
    record = Recorder(path, None, UNIX)
    shim = shim_for(spec=NetemSpec(), record=record)
    shim.submit(packets(0, 1, is_data=False), 1)
    shim.submit(packets(1, 1), 1.000001)
    assert numbers(shim.release(1.000001)) == [0, 1]
    record.link = 3
    record.close()
    record.close()
    assert path.read_text().splitlines()[1:] == ["3,1797000001.123457,1797000001.123457,,"]


def test_a_record_is_readable_before_it_is_closed(tmp_path):
    record = Recorder(tmp_path / "r.csv", 1, 0)
    run(emulator("loss 50% seed 1", record=record), [0, 0.5, 1.5], 4)
    record.flush()
    assert len(read_link(tmp_path / "r.csv", 1).sent) == 12
    record.close()


def test_a_record_that_cannot_be_written(tmp_path):
    with pytest.raises(UsageError, match="No such file"):
        Recorder(tmp_path / "no" / "r.csv", 1, 0)
    record = Recorder(Path("/dev/full"), 1, 0)
    with pytest.raises(TransferError, match="No space left"):
        record.close()


def test_options_that_make_no_sense(tmp_path):
    path = tmp_path / "s.csv"
    path.write_text("link,sent,arrived\n1,0,1\n2,0,1\n")
    assert shim_for() is None
    for options, message in [
        ({"link": 1}, "--link names"),
        ({"schedule": path}, "links 1, 2; .*--link N"),
        ({"schedule": path, "link": 3}, "line 2.*link 3 is missing"),
        ({"schedule": path, "link": 1, "spec": NetemSpec()}, "leave out --netem"),
        ({"schedule": path, "link": 1, "trace": path}, "leave out --trace"),
        ({"trace": tmp_path}, "cannot read .*Is a directory"),
    ]:
        with pytest.raises(UsageError, match=message):
            shim_for(**options)
