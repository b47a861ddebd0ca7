from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy import stats

from perfsift.stats.arrays import running
from perfsift.stats.steps import best_step, likelihood_ratio_test, locate_rise, optimal_partition


def squares(values):
    return ((values - values.mean()) ** 2).sum()


@pytest.fixture
def stepped():
    random = np.random.default_rng(2)
    starts = random.integers(5, 75, 50)
    return random.normal(size=(50, 80)) + 3 * (np.arange(80) >= starts[:, None])


def test_converges_on_the_change_that_trying_every_one_gives(stepped):
    found = locate_rise(running(stepped), running(np.ones_like(stepped)), 1, 79)
    best = [min(range(1, 80), key=lambda k: squares(row[:k]) + squares(row[k:])) for row in stepped]
    assert np.mean(found == best) > 0.9  # EM can come to rest at a local best


def test_likelihood_ratio_equals_the_formula(stepped):
    changes = np.full(50, 3)
    before, after, p_values = likelihood_ratio_test(stepped, changes)
    wanted = [stats.chi2.sf(80 * np.log(squares(row) / (squares(row[:3]) + squares(row[3:]))), 1) for row in stepped]
    assert p_values == pytest.approx(wanted)
    assert (before, after) == (pytest.approx(stepped[:, :3].mean(axis=1)), pytest.approx(stepped[:, 3:].mean(axis=1)))


def test_a_constant_series_has_no_change():
    assert likelihood_ratio_test(np.ones((1, 20)), np.array([10]))[2] == pytest.approx([1])


@pytest.mark.parametrize("margin", [1, 30])
def test_best_step_is_the_best_of_all_cuts(stepped, margin):
    for row in stepped[:10]:
        gains = {k: squares(row) - squares(row[:k]) - squares(row[k:]) for k in range(margin, 81 - margin)}
        assert best_step(running(row) + 7, margin) == (max(gains, key=gains.get), pytest.approx(max(gains.values())))


def test_optimal_partition_is_the_best_of_all_partitions(stepped):
    for row in stepped[:10, ::10]:
        partitions = [[0, *cuts, 8] for count in range(8) for cuts in combinations(range(1, 8), count)]
        best = min(partitions, key=lambda edges: sum(squares(row[a:b]) + 2 for a, b in pairwise(edges)))
        assert optimal_partition(running(row), np.arange(9.0), 2) == best
