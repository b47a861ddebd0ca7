"""The statistics of ranks that scans work out themselves, against SciPy's."""

import numpy as np
import pytest
from scipy import stats

from perfsift.stats.arrays import ranks
from perfsift.stats.trend import trend


@pytest.mark.parametrize("size", [1, 2, 50])
def test_ranks_are_scipys(size):
    values = np.random.default_rng(size).integers(8, size=(20, size)).astype(float)
    assert ranks(values).tolist() == stats.rankdata(values, axis=1).tolist()


@pytest.mark.parametrize("size", [4, 7, 33, 34, 200])
@pytest.mark.parametrize("digits", [0, 9])  # with ties, and without
@pytest.mark.parametrize("rise", [-2, 1])
def test_a_trend_has_scipys_slope_and_p_value(size, digits, rise):
    values = (np.random.default_rng(size).normal(size=size) + np.linspace(0, rise, size)).round(digits)
    p_value = stats.kendalltau(np.arange(size), values).pvalue
    assert trend(values, p_value * 1.0001) == pytest.approx(stats.theilslopes(values).slope * (size - 1))
    assert trend(values, p_value * 0.9999) == 0
