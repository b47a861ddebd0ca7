import numpy as np
import pytest

from perfsift.core.measure import Measure
from perfsift.detect.series.noise import Noise
from perfsift.detect.series.windows import Series
from perfsift.stats.noise import Normal, rise_score


@pytest.mark.parametrize(("factor", "wobble"), [(0.002, 0), (1, 0), (1, 0.1)], ids=["rare", "poisson", "correlated"])
def test_p_values_are_honest(bench, factor, wobble):
    before, after = slice(1000, 1450), slice(1450, None)
    noises = [Noise(bench.series(factor, wobble=wobble), 1440, 50) for _ in range(400)]
    assert 0.02 < np.mean([noise.p_value(before, after) < 0.05 for noise in noises]) < 0.08


def test_the_interval_covers_the_true_size(bench):
    before, after, covered = slice(1000, 1450), slice(1450, None), []
    for _ in range(300):
        series = bench.series(1 + bench.between(1450), wobble=0.05)
        error = Noise(series, 1440, 50).error(before, after)
        covered.append(abs(series.level(after) - series.level(before) - 0.01) < 1.96 * error)
    assert 0.91 < np.mean(covered) < 0.99


def test_an_old_step_or_spike_is_not_taken_for_noise(bench):
    series = bench.series(1 + bench.between(700) + 3 * bench.between(200, 210), wobble=0)
    assert Noise(series, 1440, 20).usual < 2


def test_nothing_to_compare_scores_zero():
    assert rise_score(np.array([0, 5, 0]), np.array([1, 1, 0]), np.array([0, 0, 5]), np.array([1, 0, 1])).tolist() == [
        0,
        0,
        0,
    ]


def test_bursts_that_have_just_begun_count_as_noise(bench):
    before, after = slice(1000, 1450), slice(1450, None)
    steady = bench.series(0.0002 + 0.002 * bench.between(1450))
    restarts = bench.series(0.0002 + 0.02 * bench.between(1450) * (bench.t % 10 == 0))
    assert (
        Noise(steady, 1440, 50).p_value(before, after) < 1e-12 < 1e-7 < Noise(restarts, 1440, 50).p_value(before, after)
    )


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (1e6, -5e7)])
def test_readings_have_honest_p_values_in_any_unit_and_at_any_level(bench, unit, offset):
    before, after, latency = slice(1000, 1450), slice(1450, None), Measure("metric", "latency")
    p_values = []
    for readings in offset + unit * (bench.wobble(1, rows=(400,)) - 1):
        series = Series(readings, np.ones(1500), bench.windows, latency, Normal(0.5 * unit**2))
        p_values.append(Noise(series, 1440, 50).p_value(before, after))
    assert 0.02 < np.mean(np.array(p_values) < 0.05) < 0.08


def test_readings_cannot_pass_for_counts(bench):
    with pytest.raises(ValueError, match="readings"):
        Series(np.ones(1500), np.ones(1500), bench.windows, Measure.of_profile("wait"))
