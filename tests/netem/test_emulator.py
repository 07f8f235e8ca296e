import numpy as np
import pytest

from occnet.netem.spec import parse_netem
from occnet.netem.stages import delay_line
from occnet.netem.stages.channel import arrival_times
from occnet.netem.trace import parse_trace
from tests.netem.driving import drain, emulator, numbers, order, packets, run, times

ROUGH = "loss 10% 20% delay 30ms 20ms reorder 25% gap 3 duplicate 5% corrupt 2% seed 7"


@pytest.mark.parametrize("spec", ["loss 10% seed 1", "loss gemodel 2% 20% duplicate 9% seed 1", ROUGH])
def test_fates_depend_on_neither_batches_nor_timing_nor_control_packets(spec):
    count, spec = 20_000, spec + " limit 100000"
    whole, pieces = emulator(spec), emulator(spec)
    whole.submit(packets(0, count), 0)
    got, sent = [], 0
    for step, size in enumerate(np.random.default_rng(1).integers(1, 300, count).tolist()):
        size = min(size, count - sent)
        pieces.submit(packets(0, 3, is_data=False), step / 100)
        pieces.submit(packets(sent, size), step / 100)
        got += numbers(batch for batch in pieces.release(step / 100) if batch.is_data)
        if (sent := sent + size) == count:
            break
    got += numbers(batch for batch in pieces.release(99) if batch.is_data)
    assert sorted(got) == sorted(numbers(whole.release(99)))
    assert 0.8 * count < len(set(got)) < 0.96 * count


def test_a_delay_does_not_change_which_packets_are_lost():
    plain = run(emulator("loss 30% seed 3"), [0], 500)
    assert order(plain) == sorted(order(run(emulator("loss 30% delay 5ms 4ms seed 3"), [0], 500)))


@pytest.mark.parametrize(
    "spec",
    [
        ROUGH,
        ROUGH + " limit 40",
        ROUGH + " rate 1mbit limit 60",
        "delay 2ms 9ms limit 5 seed 1",
        "delay 5ms 4ms slot 1ms 3ms packets 3 limit 50 seed 1",
    ],
)
@pytest.mark.parametrize("trace", [None, parse_trace(b"1\n1\n4\n9\n")])
def test_fates_without_payloads_are_those_of_the_shim(spec, trace):
    ticks = np.arange(60) * 0.002
    expected = np.full(600, np.nan)
    for time, number in reversed(run(emulator(spec, trace=trace), ticks, 10, length=208)):
        expected[number] = time
    fates = arrival_times(parse_netem(spec), ticks.repeat(10), frame_size=250, trace=trace)
    np.testing.assert_allclose(fates, expected, atol=1.1e-6)
    assert np.isfinite(fates).any()


def test_a_rate_counts_whole_frames():
    arrivals = run(emulator("rate 1mbit delay 10ms"), [0, 1], 2, length=1208)
    assert times(arrivals) == pytest.approx([0.02, 0.03, 1.02, 1.03])
    assert times(run(emulator("rate 1mbit", frame_overhead=62), [0], length=1188)) == [0.01]
    # 142 − 14 bytes fill three cells of 48, each sent as 53.
    assert times(run(emulator("rate 8kbit -14 48 5"), [0], length=100)) == [0.159]


def test_jitter_reorders_unless_there_is_a_rate():
    sent = np.arange(200) * 0.001
    assert order(run(emulator("delay 30ms 20ms seed 1"), sent)) != list(range(200))
    assert order(run(emulator("delay 30ms 20ms rate 1gbit seed 1"), sent)) == list(range(200))


def test_the_limit_counts_only_packets_that_wait():
    shim = emulator("delay 10ms limit 3")
    assert order(run(shim, [0, 0.005, 0.01], 5)) == [0, 1, 2, 10, 11, 12]
    assert shim.statistics()["overflowed"] == 9
    assert len(run(emulator("limit 3"), [0], 5000)) == 5000


def test_dropped_packets_take_none_of_the_rate():
    arrivals = run(emulator("rate 1mbit limit 2"), [0, 0.015], 50, length=1208)
    assert arrivals == [(0.01, 0), (0.02, 1), (0.03, 50)]


def test_held_bytes_are_bounded_whatever_the_limit(monkeypatch):
    monkeypatch.setattr(delay_line, "MAX_HELD_BYTES", 10 * 1536)
    assert len(run(emulator("delay 1s limit 1000000"), [0, 2], 50, length=1472)) == 20


def test_slots():
    assert times(run(emulator("slot 10ms"), [0, 0.004, 0.5])) == [0.01, 0.01, 0.51]
    assert times(run(emulator("slot 10ms packets 2"), [0], 5)) == [0.01, 0.01, 0.02, 0.02, 0.03]
    assert times(run(emulator("slot 10ms bytes 100"), [0], 3)) == [0.01, 0.01, 0.02]


def test_a_long_delayed_packet_does_not_keep_others_from_earlier_slots():
    sent, spec = np.arange(300) * 0.001, "delay 100ms 80ms seed 1"
    extra = arrival_times(parse_netem(f"{spec} slot 1ms"), sent) - arrival_times(parse_netem(spec), sent)
    assert 0 <= extra.min() < extra.max() < 0.0021


def test_a_trace_repeats_and_loses_unused_chances():
    trace = parse_trace(b"0\n5\n5\n20\n")
    arrivals = run(emulator("", trace=trace), [100, 100.061], 5, length=1472)
    expected = [0, 5, 5, 20, 20, 65, 65, 80, 80, 85]
    assert times(arrivals) == pytest.approx([100 + ms / 1000 for ms in expected], abs=1e-7)


def test_packets_share_and_span_chances_and_a_spec_adds_to_them():
    trace = parse_trace(b"10\n")
    assert times(run(emulator("delay 1s", trace=trace), [0], 4, length=472)) == [1.01, 1.01, 1.01, 1.02]
    assert times(run(emulator("", trace=trace), [0], 2, length=2000)) == [0.02, 0.03]


@pytest.mark.parametrize("spec", ["", "delay 1ms"])
def test_neighbours_of_one_kind_merge_and_others_keep_their_labels(spec):
    shim = emulator(spec)
    labels = [(16, None, True), (16, None, True), (16, "a", True), (16, "a", False), (20, "a", False)]
    for index, label in enumerate(labels):
        shim.submit(packets(2 * index, 2, *label), 0)
    shim.submit(packets(0, 0), 0)
    assert (shim.pending, shim.deadline(), shim.allowance(0)) == (10, 0.001 if spec else 0, None)
    out = shim.release(0.001)
    assert [(batch.rows.shape[1], batch.peer, batch.is_data) for batch in out] == labels[1:]
    assert numbers(out) == list(range(10))
    assert (shim.pending, shim.deadline(), drain(shim)) == (0, None, [])


def test_the_timeline_is_a_stable_priority_queue():
    random, timeline, plain, made = np.random.default_rng(1), delay_line.Timeline(), [], 0
    for now in range(400):
        ticks = now + random.integers(0, 60, random.integers(0, 40)).astype(float)
        timeline.push(ticks, np.arange(made, made + len(ticks)))
        plain = sorted(plain + [(tick, made + index) for index, tick in enumerate(ticks.tolist())])
        made += len(ticks)
        due = timeline.pop(now)
        assert (due[1].tolist() if due else []) == [value for tick, value in plain if tick <= now]
        plain = [entry for entry in plain if entry[0] > now]
        assert (len(timeline), timeline.earliest()) == (len(plain), plain[0][0] if plain else None)


def test_sifting_gives_the_same_fates_and_counts_as_submitting():
    sifting, copying = (emulator("loss 20% duplicate 9% seed 1") for _ in range(2))
    batch = packets(0, 5000)
    copying.submit(batch, 0)
    assert numbers([batch._replace(rows=batch.rows[sifting.sift(batch, 0)])]) == numbers(copying.release(0))
    assert sifting.statistics() == copying.statistics()


@pytest.mark.parametrize("spec", ["delay 1ms", "rate 1gbit", "corrupt 1%"])
def test_a_link_that_delays_or_alters_does_not_sift(spec):
    shim = emulator(spec)
    assert shim.sift(packets(0, 10), 0) is None
    assert shim.statistics()["submitted"] == 0
