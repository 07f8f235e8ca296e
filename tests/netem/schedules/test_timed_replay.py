"""Replay on a clock that all links share."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from occnet.netem.schedules.capacity import flow_arrivals
from occnet.netem.schedules.record import Recorder
from occnet.netem.schedules.schedule import LinkSchedule, read_link
from occnet.netem.schedules.timed_replay import TimedReplay
from occnet.netem.shim import open_shim
from tests.netem.driving import drain, numbers, packets, seeded
from tests.virtual import SYMBOL_SIZE, VirtualLine, noise

NEVER = np.nan


def rows_of(*rows):
    return LinkSchedule(*np.array(rows, float).T)


def passes(*spans, rate=1000, delay=0.01):
    sent = np.concatenate([np.arange(start * rate, stop * rate) / rate for start, stop in spans])
    return LinkSchedule(sent, sent + delay)


def test_the_start_stands_for_the_earliest_row_of_any_link(tmp_path):
    (path := tmp_path / "s.csv").write_text("link,sent,arrived\n2,12,12.5\n1,7,8\n")
    shim = open_shim(spec=None, trace=None, schedule=path, link=2, frame_overhead=42, start=100)
    assert (shim.allowance(100), shim.deadline()) == (0, 104.92)
    assert shim.allowance(104.92) == 1
    shim.submit(packets(0, 1), 104.92)
    assert drain(shim) == [(105.5, 0)]


def test_an_unused_row_is_gone_and_none_comes_again():
    shim = TimedReplay(rows_of((0, 0.5), (1, 1.5), (1.01, NEVER), (1.02, 1.25), (5, 6)), 0)
    assert shim.allowance(0.000001) == 0
    shim.submit(packets(0, 4), 1)
    assert drain(shim) == [(1.25, 2), (1.5, 0)]
    assert (shim.allowance(5), shim.deadline()) == (1, None)
    assert (shim.allowance(10), shim.deadline()) == (0, None)
    assert [shim.statistics()[name] for name in ("unused", "lost", "overflowed")] == [2, 1, 1]


@pytest.mark.parametrize("erased", [False, True], ids=["no rows", "erased rows"])
def test_control_packets_and_answers_cross_only_during_a_pass(erased):
    rows = passes((1, 4)) if erased else passes((1, 2), (3, 4))
    rows.arrived[(rows.sent >= 2) & (rows.sent < 3)] = NEVER
    rows.arrived[100:130] = NEVER  # a burst of loss is no outage
    shim, moments = TimedReplay(rows, 0), [0.99, 1.11, 2.005, 2.02, 2.99, 3.5, 4.02]
    assert [now for now in moments if shim.is_up(now)] == [1.11, 2.005, 3.5]
    for number, now in enumerate(moments):
        shim.submit(packets(number, 1, is_data=False), now)
    assert drain(shim) == [(1.12, 1), (2.015, 2), (3.51, 5)]
    assert shim.end == 4.009


def test_a_slow_link_is_up_between_its_rows():
    assert TimedReplay(passes((0, 20), rate=0.5), 0).is_up(5)


def test_a_control_packet_does_not_overtake_the_data():
    shim = TimedReplay(passes((0, 1)), 0)
    shim.submit(packets(0, 50), 0)
    shim.submit(packets(50, 1, is_data=False), 0)
    assert numbers(shim.release(1)) == list(range(51))


def test_a_record_has_the_rows_that_were_used(tmp_path):
    record = Recorder(tmp_path / "r.csv", 1, 0)
    TimedReplay(rows_of((0, 0.5), (1, 1.5), (1.01, NEVER)), 10, record).submit(packets(0, 2), 11)
    record.close()
    recorded = read_link(tmp_path / "r.csv", 1)
    np.testing.assert_equal([recorded.sent, recorded.arrived], [[11, 11.01], [11.5, NEVER]])


@st.composite
def links(draw):
    """In hundredths of a second, so that ties and near misses are common."""
    rows = draw(
        st.lists(st.tuples(st.integers(0, 40), st.none() | st.integers(0, 15)), min_size=1, max_size=25)
    )
    rows.sort(key=lambda row: row[0])
    return rows_of(*[(sent / 100, NEVER if delay is None else (sent + delay) / 100) for sent, delay in rows])


@settings(seeded, max_examples=120)
@given(st.lists(links(), min_size=1, max_size=4), st.lists(st.integers(0, 6), min_size=1), st.integers(0, 3))
def test_no_line_of_perfect_relays_ever_beats_the_capacity(schedule, pauses, greed):
    """A packet is new if its node held more than the next one does. Nodes may overstep their allowance."""
    shims, known = [TimedReplay(rows, 50) for rows in schedule], [1 << 20] + [0] * len(schedule)
    most, now, step = flow_arrivals(schedule), 4990, 0
    while now < 5070:
        for index, shim in enumerate(shims):
            has_news = known[index] > known[index + 1]  # it saves its rows until then
            batch = packets(0, (shim.allowance(now / 100) + greed) * has_news)
            batch.rows.view(np.uint32)[:] = known[index]
            shim.submit(batch, now / 100)
            for senders_rank in numbers(shim.release(now / 100)):
                known[index + 1] += senders_rank > known[index + 1]
            assert known[index + 1] <= most[index].searchsorted((now - 5000) / 100 + 1e-9, "right")
        step += 1
        now += pauses[step % len(pauses)] + (step % 3 == 0)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(2, 8))]
)
def test_real_nodes_never_beat_the_capacity(seed):
    rng = np.random.default_rng(seed)
    schedule = []
    for link in range(3):
        rows = passes(*[(lap + 0.2 * link, lap + 0.2 * link + 0.7) for lap in range(30)], rate=300)
        rows.arrived[:] += rng.uniform(0, 0.01, len(rows.sent))
        rows.arrived[rng.random(len(rows.sent)) < 0.1] = NEVER
        schedule.append(rows)
    line = VirtualLine([""] * 3, seed=seed)
    line.replay(schedule, start=0.5)
    one_way = {"one_way": True, "rate": 2e6, "loss": 0.3} if seed == 0 else {}
    transfer, most = line.send(noise(400 * SYMBOL_SIZE), **one_way), flow_arrivals(schedule)[-1] + 0.5
    while not transfer.finished:
        assert line.now < 30
        line.step()
        assert line.receiver.context.counters.packets_innovative <= most.searchsorted(line.now, "right")
    assert transfer.received == transfer.data
    assert transfer.finished > most[400]
