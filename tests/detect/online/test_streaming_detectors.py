"""The statistics on histograms, against libraries and plain loops on the points."""

import numpy as np
import pytest
from scipy import stats

from perfsift.detect.online.features import STATISTICS, features
from perfsift.detect.online.windows import SPLITS, Windows

SPLIT = 5
NEW = SPLITS[SPLIT]


def window(values):
    return Windows.of(np.asarray(values, float), np.array([0]), np.array([len(values) - 1]))


@pytest.fixture
def values():
    """Forty points have a rank cell each, so tests on ranks are exact."""
    values = np.random.default_rng(1).normal(size=40)
    values[-NEW:] += 1.5
    return values


def statistic(name, values):
    return STATISTICS[name](window(values))[0, SPLIT] / np.sqrt(NEW * (len(values) - NEW) / len(values))


@pytest.mark.parametrize("tick", [1e-9, 1])
def test_kswin_is_the_kolmogorov_smirnov_distance_with_and_without_ties(values, tick):
    values = np.round(values / tick)
    assert statistic("kswin", values) == pytest.approx(stats.ks_2samp(values[:-NEW], values[-NEW:]).statistic, 1e-4)


def test_energy_is_the_energy_distance_over_the_mean_distance(values):
    expected = stats.energy_distance(values[:-NEW], values[-NEW:]) / np.abs(values - values[:, None]).mean() ** 0.5
    assert statistic("energy", values) == pytest.approx(expected, 0.05)


def test_kernel_cpd_is_the_maximum_mean_discrepancy(values):
    kernel = np.exp(-(((values - values[:, None]) / window(values).spread) ** 2) / 2)
    squared = kernel[:-NEW, :-NEW].mean() + kernel[-NEW:, -NEW:].mean() - 2 * kernel[:-NEW, -NEW:].mean()
    assert statistic("kernel-cpd", values) == pytest.approx(np.sqrt(squared / (1 - kernel.mean())), 0.05)


def test_ewma_follows_its_recursion():
    values, level = np.random.default_rng(2).uniform(size=100), 0
    for score in stats.zscore(values):
        level = 0.75 * level + 0.25 * score
    assert STATISTICS["ewma"](window(values))[0, 2] == pytest.approx(abs(level) / np.sqrt(0.25 / 1.75), 1e-3)


@pytest.mark.parametrize(("factor", "offset"), [(1e-12, 0), (1e9, 0), (1, 1e6)])
def test_evidence_does_not_depend_on_the_unit(values, factor, offset):
    assert features(window(values * factor + offset)) == pytest.approx(features(window(values)), abs=1e-3)


@pytest.mark.parametrize("odd", [[0] * 50, [0] * 49 + [1], [1e150, -1e150] * 20, [1e-300] * 30 + [1e150] * 3])
@pytest.mark.filterwarnings("error")
def test_odd_windows_give_finite_evidence(odd):
    assert np.isfinite(features(window(odd))).all()
