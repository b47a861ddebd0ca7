import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from perfsift.bench.analysis.evaluation import score
from perfsift.bench.analysis.shifts import level_of, size_shifts, student_95
from perfsift.detect.interface import ChangePoint


def shifts(values, *indexes, higher_is_better=False):
    return size_shifts(np.asarray(values, float), [ChangePoint(index) for index in indexes], higher_is_better)


def test_the_deviation_of_a_short_baseline_divides_by_n_less_one():
    assert level_of(np.array([9.0, 10, 11])).deviation == 1


def test_students_points_are_scipys():
    assert [student_95(n) for n in range(1, 60)] == pytest.approx(stats.t.ppf(0.975, range(1, 60)), rel=0.01)


@pytest.mark.parametrize(("size", "memory"), [(5, 0), (40, 0), (100, 0.5)])
def test_the_interval_holds_the_true_size_about_19_times_in_20(size, memory):
    rng = np.random.default_rng(0)
    noises = (lfilter([1], [1, -memory], rng.normal(size=2 * size)) for _ in range(300))
    intervals = [shifts(np.repeat([10, 15], size) + noise, size)[0].interval for noise in noises]
    assert 0.9 <= np.mean([low <= 5 <= high for low, high in intervals]) <= 0.99


def test_an_outlier_moves_neither_the_size_nor_the_range():
    values = np.repeat([10.0, 12.0], 20) + np.random.default_rng(0).normal(0, 0.1, 40)
    values[16] = 1000
    [shift] = shifts(values, 20)
    assert shift.relative == pytest.approx(0.2, abs=0.01)
    assert shift.span == (19, 20)


def test_a_run_between_the_levels_widens_the_range():
    assert shifts([9, 11] * 10 + [15] + [19, 21] * 10, 20)[0].span == (19, 21)


def test_direction_and_recovery():
    values = np.repeat([10, 20, 10, 30, 25], 10)
    verdicts = [(one.regression, one.recovered) for one in shifts(values[:30], 10, 20) + shifts(values[20:], 10, 20)]
    assert verdicts == [(True, True), (False, False), (True, False), (False, False)]
    assert [one.regression for one in shifts(values[:30], 10, 20, higher_is_better=True)] == [False, True]


def test_a_drift_is_sized_to_where_it_has_led():
    [shift] = size_shifts(100 + np.maximum(np.arange(200.0) - 100, 0), [ChangePoint(100, gradual=True)], False)
    assert (shift.before, shift.after) == pytest.approx((100, 199), abs=5)


def test_precision_is_against_anyone_and_recall_the_mean_of_each():
    result = score([[10, 50], [12], []], [11, 80], margin=5)
    assert (result.precision, result.recall) == pytest.approx((2 / 3, (2 / 3 + 1 + 1) / 3))


@pytest.mark.parametrize("higher_is_better", [False, True])
def test_a_change_of_spread_alone_is_no_regression(higher_is_better):
    values = np.concatenate([100 + np.tile([-1, 1], 20), 100.1 + np.tile([-5, 5], 20)])
    [shift] = size_shifts(values, [ChangePoint(40)], higher_is_better)
    assert (shift.moved, shift.regression) == (False, False)
