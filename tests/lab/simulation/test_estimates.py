import numpy as np
import pytest

from occnet.lab.simulation.estimates import Sample


def test_intervals_match_textbook_values():
    sample = Sample(range(1, 101))
    assert sample.mean() == pytest.approx((50.5, 44.743, 56.257), abs=0.002)
    assert Sample(range(1, 11)).mean() == pytest.approx((5.5, 3.334, 7.666), abs=0.005)
    assert sample.quantile(50) == (50, 40, 61)
    assert sample.at(50) == pytest.approx((50, 0.5, 0.4038, 0.5962), abs=1e-4)
    assert sample.at(0) == pytest.approx((0, 0, 0, 0.037), abs=1e-4)


@pytest.mark.parametrize("trials", [3, 8, 100])
def test_the_interval_of_the_mean_holds_the_truth_19_times_in_20(trials):
    runs = np.random.default_rng(1).normal(5000, 300, (3000, trials)).round().astype(int).tolist()
    held = [low <= 5000 <= high for _, low, high in (Sample(run).mean() for run in runs)]
    assert np.mean(held) == pytest.approx(0.95, abs=0.015)


def test_a_trial_that_never_decodes_counts_against_the_code():
    sample = Sample([10, None, 30, 20, None])
    assert (sample.trials, sample.decoded, sample.mean().value) == (5, 3, 20)
    assert (sample.quantile(50).value, sample.quantile(90).value) == (30, None)
    assert [point[:2] for point in sample.curve()] == [(9, 0), (10, 0.2), (20, 0.4), (30, 0.6)]


def test_too_few_trials_give_no_figure():
    assert Sample([7]).mean() == Sample([7]).quantile(50) == (7, None, None)
    assert Sample([None]).mean() == Sample([None]).quantile(50) == (None, None, None)
    assert Sample([None]).curve() == []
