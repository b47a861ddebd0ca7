"""Locates steps in a series. The position of a step is the index of the first value at the new level."""

import numpy as np

from perfsift.core.model import Floats, Ints
from perfsift.stats.arrays import ratio, running

_MOST_ROUNDS = 10


def best_step(sums: Floats, margin: int = 1) -> tuple[int, float]:
    """Return the least-squares position of one step up or down, and by how much it lowers the sum of squares.

    That is the maximum of the squared CUSUM statistic (Hinkley, 1970). `sums` are running sums, or any slice of them.
    At least `margin` values stay on either side.
    """
    count = len(sums) - 1
    before = np.arange(margin, count - margin + 1.0)
    excess = sums[margin : count - margin + 1] - (sums.item(0) + before * ((sums.item(-1) - sums.item(0)) / count))
    contrast = excess * excess / (before * before[::-1])
    best = int(contrast.argmax())
    return margin + best, contrast.item(best) * count


def optimal_partition(sums: Floats, weights: Floats, penalty: float) -> list[int]:
    """Return the edges, both ends included, that minimise weighted squares plus `penalty` for each step.

    This is optimal partitioning (Jackson et al., 2005), on running sums. Its cost is quadratic in their length.
    """
    lengths = np.maximum(weights[:, None] - weights, weights[-1] * 1e-7 or 1)
    gains = (sums[:, None] - sums) ** 2 / lengths - penalty
    best, previous = np.zeros(len(sums)), [0] * len(sums)
    for end in range(1, len(sums)):
        totals = best[:end] + gains[end, :end]
        previous[end] = int(totals.argmax())
        best[end] = totals[previous[end]]
    edges = [len(sums) - 1]
    while edges[-1]:
        edges.append(previous[edges[-1]])
    return edges[::-1]


def locate_rise(sums: Floats, weights: Floats, first: int, last: int) -> Ints:
    """Return each row's likeliest start of a rise, from `first` to `last`, by CUSUM with EM (FBDetect §5.2.1).

    `sums` and `weights` are running sums, so that the level of any stretch is a ratio of differences. CUSUM puts the
    change where the running excess over a reference level is lowest. EM then takes turns: the two means given the
    change, and the change given the means, for which the reference is midway between them.
    """
    rows = np.arange(len(sums))
    total, weight = sums[:, -1] - sums[:, 0], weights[:, -1] - weights[:, 0]
    sums, weights = (totals[:, first : last + 1] - totals[:, :1] for totals in (sums, weights))
    reference, found = ratio(total, weight), np.full(len(sums), -1)
    for _ in range(_MOST_ROUNDS):
        best = (sums[rows] - reference[:, None] * weights[rows]).argmin(axis=1)
        moved = best != found[rows]
        found[rows], rows, best = best, rows[moved], best[moved]  # a row whose change stays put has converged
        if not len(rows):
            break
        old = sums[rows, best], weights[rows, best]
        reference = (ratio(*old) + ratio(total[rows] - old[0], weight[rows] - old[1])) / 2
    found += first
    return found


def likelihood_ratio_test(values: Floats, changes: Ints) -> tuple[Floats, Floats, Floats]:
    """Return each row's means before and after its change, and the p-value against a single mean, for normal noise."""
    from scipy.special import chdtrc  # slow to load, and `analyze` needs only the rest of this module

    size, sums = values.shape[1], running(values)
    head = sums[np.arange(len(values)), changes]
    before, after = head / changes, (sums[:, -1] - head) / (size - changes)
    spread = values.var(axis=1, dtype=float) * size
    explained = ratio((after - before) ** 2 * changes * (size - changes) / size, spread)
    return before, after, chdtrc(1, -size * np.log(np.maximum(1 - explained, 1e-300)))
