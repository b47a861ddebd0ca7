"""The Mozilla study's methods, each against a slow twin or against SciPy."""

from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy import stats

from perfsift.bench.detectors import registry
from perfsift.bench.detectors.scaling import in_noise_units, standardised
from perfsift.bench.detectors.voting import agree
from tests.wheels import needs_ruptures


def found(name, values, **settings):
    return [point.index for point in registry.create(name, settings).detect(values)]


def history(seed, size=160):
    rng = np.random.default_rng(seed)
    return 50 + np.repeat(rng.normal(0, 3, 8), size // 8) + rng.normal(size=size)


def plain_perfherder(runs, threshold):
    def side(window):
        weights = np.concatenate([[len(window) - at] * len(run) for at, run in enumerate(window)])
        values = np.concatenate(window)
        mean = np.average(values, weights=weights)
        return mean, ((values - mean) ** 2).sum() / max(len(values) - 1, 1) / len(values), values

    def gather(nearest_first, most_values):
        return [run for at, run in enumerate(nearest_first) if sum(map(len, nearest_first[:at])) < most_values]

    scores, passing, quiet = [0], [], 0
    for at in range(1, len(runs)):
        old, new = side(gather(runs[:at][::-1][: min(max(quiet, 12), 24)], 24)), side(gather(runs[at:][:12], 12))
        scores.append(abs(new[0] - old[0]) / np.sqrt(old[1] + new[1]))
        quiet = 0 if scores[-1] > threshold else quiet + 1
        if not quiet and min(len(old[2]), len(new[2])) >= 12 and abs(new[2].mean() / old[2].mean() - 1) >= 0.02:
            passing.append(at)
    return [at for at in passing if scores[at] == max(scores[at - 1 : at + 2])]


@pytest.mark.parametrize("seed", range(3))
def test_perfherder_matches_plain_loops_with_and_without_replicates(seed):
    values, rng = history(seed), np.random.default_rng(seed)
    trials = [value + rng.normal(size=rng.integers(1, 6)) for value in values]
    weighing = registry.create("perfherder", {"threshold": 4, "replicates": True})
    assert found("perfherder", values, threshold=4) == plain_perfherder(list(values[:, None]), 4) != []
    assert [point.index for point in weighing.detect_in_replicates(values, trials)] == plain_perfherder(trials, 4)


@pytest.mark.parametrize(
    ("name", "test"),
    [
        ("welch", lambda *sides: stats.ttest_ind(*sides, equal_var=False)),
        ("mwu", lambda *sides: stats.mannwhitneyu(*sides, method="asymptotic")),
        ("ks", stats.ks_2samp),
        ("cvm", lambda *sides: stats.cramervonmises_2samp(*sides, method="asymptotic")),
        ("levene", stats.levene),
    ],
)
def test_hybrids_give_scipys_p_values(name, test):
    values = history(0)
    points = registry.create(name, {"min_change": 0}).detect(values)
    windows = [(values[max(one.index - 24, 0) : one.index], values[one.index :][:12]) for one in points]
    assert points
    assert [one.p_value for one in points] == pytest.approx([test(*sides).pvalue for sides in windows], rel=1e-3)


def test_levene_sees_a_change_of_spread():
    values = 50 + np.random.default_rng(0).normal(size=80) * np.repeat([0.2, 5], 40)
    assert found("levene", values, min_change=0, max_pvalue=1e-4)[0] == pytest.approx(40, abs=3)


def best_partition(values, cost, price, shortest):
    size = len(values)
    costs = {(start, end): cost(values[start:end]) + price for start, end in combinations(range(size + 1), 2)}
    every = ([0, *cuts, size] for count in range(5) for cuts in combinations(range(1, size), count))
    allowed = (edges for edges in every if all(end - start >= shortest for start, end in pairwise(edges)))
    return min(allowed, key=lambda edges: sum(map(costs.get, pairwise(edges))))[1:-1]


@pytest.mark.parametrize("seed", range(3))
@needs_ruptures
def test_exact_methods_find_the_best_partition(seed):
    values = np.repeat([0, 8, 3], 5) + np.random.default_rng(seed).normal(size=15)
    price, grid = np.log(15), np.arange(-30, 30, 0.125)[:, None]
    marks = np.sort(values)[(14 / (1 + 29.0 ** (1 - (2 * np.arange(10) + 1) / 10))).astype(int)]

    def bounded(part):
        return np.minimum((part - grid) ** 2, 9).sum(axis=1).min()

    def entropy(part):
        shares = ((part[:, None] < marks).mean(axis=0) + (part[:, None] <= marks).mean(axis=0)) / 2
        return len(part) * stats.bernoulli.entropy(shares).sum() * 2 * np.log(29) / 10

    squares = best_partition(standardised(values), lambda part: len(part) * part.var(), price / 4, 2)
    assert found("pelt", values, penalty=0.25) == found("segneigh", values, penalty=0.25) == squares == [5, 10]
    assert found("rfpop", values) == best_partition(in_noise_units(values), bounded, 2 * price, 1)
    assert found("cpnp", values) == best_partition(values, entropy, 3 * price, 2)


def test_a_vote_needs_distinct_members_within_the_margin():
    ballots = [[10, 50, 52, 90], [12, 97], [14, 200]]
    assert agree(ballots, 2, 5) == agree(ballots, 3, 5) == [12]
    assert agree(ballots, 2, 1) == []
    assert agree(ballots, 2, 7) == [12, 94]
    assert agree(ballots, 1, 0) == sorted(index for ballot in ballots for index in ballot)


def test_the_trusted_method_needs_no_votes():
    values = np.repeat([3.0, 6.0], 30)
    assert found("perfherder-or-vote", values, members="zero", consensus=1) == [30]
    assert found("vote-hybrid", values, members="zero,perfherder", consensus=2) == []
