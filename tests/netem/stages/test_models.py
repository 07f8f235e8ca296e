"""Long-run behaviour against the formulas."""

import numpy as np
import pytest

from occnet.netem.spec import parse_netem
from occnet.netem.stages.channel import arrival_times
from tests.netem.driving import emulator, order, packets, run

COUNT = 600_000


def delays(spec, count=COUNT):
    return arrival_times(parse_netem(f"{spec} limit {count}"), np.zeros(count), seed=1)


def loss_and_mean_burst(spec):
    lost = np.isnan(delays(spec))
    return lost.mean(), lost.sum() / np.count_nonzero(lost[1:] & ~lost[:-1])


@pytest.mark.parametrize("p", [0.02, 0.2, 0.9])
def test_random_loss(p):
    assert loss_and_mean_burst(f"loss {p:%}") == pytest.approx((p, 1 / (1 - p)), rel=0.03)


@pytest.mark.parametrize(("p", "r"), [(0.0111, 0.1), (0.2, 0.5)])
def test_gilbert_loss(p, r):
    assert loss_and_mean_burst(f"loss gemodel {p:%} {r:%}") == pytest.approx((p / (p + r), 1 / r), rel=0.04)


def test_gilbert_elliott_loss():
    p, r, loss = 0.05, 0.2, np.array([0.03, 0.7])
    lost_in = np.array([r, p]) / (p + r) * loss
    lost_twice = lost_in @ np.array([[1 - p, p], [r, 1 - r]]) @ loss
    expected = (lost_in.sum(), lost_in.sum() / (lost_in.sum() - lost_twice))
    assert loss_and_mean_burst("loss gemodel 5% 20% 70% 3%") == pytest.approx(expected, rel=0.02)


def test_four_state_loss():
    p13, p31, p32, p23, p14 = 0.02, 0.1, 0.2, 0.4, 0.03
    in3 = p13 / p31
    shares = np.array([1, in3 * p32 / p23, in3, p14])
    shares /= shares.sum()
    loss, bursts = shares[2] + shares[3], shares[2] * (p31 + p32) + shares[3]
    assert loss_and_mean_burst("loss state 2 10 20 40 3") == pytest.approx((loss, loss / bursts), rel=0.03)


def test_gemodel_judges_before_its_transition_and_state_after():
    assert np.isnan(delays("loss gemodel 100% 100%", 4)).tolist() == [False, True, False, True]
    assert np.isnan(delays("loss state 100% 100%", 4)).tolist() == [True, False, True, False]


@pytest.mark.parametrize(("p", "c"), [(0.2, 0.25), (0.45, 0.9)])
def test_correlation_is_the_recurrence_that_netem_uses(p, c):
    x, lost = 0.5, []
    for u in np.random.default_rng(2).random(COUNT).tolist():
        x = (1 - c) * u + c * x
        lost.append(x < p)
    lost = np.array(lost)
    expected = (lost.mean(), lost.sum() / np.count_nonzero(lost[1:] & ~lost[:-1]))
    assert loss_and_mean_burst(f"loss {p:%} {c:%}") == pytest.approx(expected, rel=0.03)
    assert lost.mean() < 0.6 * p


def test_a_duplicate_draws_its_own_loss():
    assert np.isnan(delays("duplicate 100% loss 30%")).mean() == pytest.approx(0.09, rel=0.02)


@pytest.mark.parametrize(
    ("distribution", "deviation", "median"),
    [("uniform", 3**-0.5, 0), ("normal", 1, 0), ("pareto", None, -0.32), ("paretonormal", None, -0.24)],
)
def test_jitter(distribution, deviation, median):
    spread = (delays(f"delay 100ms 10ms distribution {distribution}", 100_000) - 0.1) / 0.01
    assert np.median(spread) == pytest.approx(median, abs=0.02)
    assert spread.mean() == pytest.approx(0, abs=0.06)
    assert np.abs(spread).max() <= (1.001 if distribution == "uniform" else 4.001)
    assert deviation is None or spread.std() == pytest.approx(deviation, rel=0.02)


@pytest.mark.parametrize(("shape", "deviation"), [("", 0.01 / 3**0.5), ("distribution normal", 0.01)])
@pytest.mark.parametrize("correlation", ["25%", "90%"])
def test_correlated_jitter_keeps_its_spread(shape, deviation, correlation):
    spread = delays(f"delay 100ms 10ms {correlation} {shape}", 100_000)
    assert (spread.mean(), spread.std()) == pytest.approx((0.1, deviation), rel=0.02)


@pytest.mark.parametrize("jitter_ms", [10, 1000])
def test_correlated_jitter_is_the_draw_modulo_the_range(jitter_ms):
    draw, expected = 2**31, []
    for fresh in np.random.default_rng(2).integers(2**32, size=100_000).tolist():
        draw = (fresh + 99 * draw) // 100
        expected.append(2 + (draw % (2_000_000 * jitter_ms) - 1_000_000 * jitter_ms) / 1e9)
    found = delays(f"delay 2s {jitter_ms}ms 99%", 100_000)
    for measure in (np.std, lambda values: np.std(np.diff(values))):
        assert measure(found[1000:]) == pytest.approx(measure(expected[1000:]), rel=0.1)


@pytest.mark.parametrize(("p", "gap"), [(0.25, 1), (0.25, 5), (1, 7)])
def test_reorder(p, gap):
    skipped = np.flatnonzero(delays(f"delay 10ms reorder {p:%} gap {gap}", 100_000) == 0)
    assert np.diff(skipped, prepend=-1).min() == gap
    assert np.diff(skipped).mean() == pytest.approx(gap - 1 + 1 / p, rel=0.02)


def test_corruption_flips_one_bit_of_a_copy():
    shim = emulator("corrupt 20% seed 1")
    batch = packets(0, 20_000)
    shim.submit(batch, 0)
    (out,) = shim.release(0)
    flipped = np.unpackbits(out.rows ^ packets(0, 20_000).rows, axis=1)
    assert set(flipped.sum(axis=1).tolist()) == {0, 1}
    assert flipped.any(axis=0).all()
    assert flipped.sum() == shim.statistics()["corrupted"] == pytest.approx(4000, rel=0.05)
    assert (batch.rows == packets(0, 20_000).rows).all()


def test_without_a_seed_runs_differ():
    assert order(run(emulator("loss 50%"), [0], 200)) != order(run(emulator("loss 50%"), [0], 200))
