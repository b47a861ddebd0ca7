"""The change-point detector of FBDetect §5.2.1, for a block of series at once. The cost is linear in the points."""

import numpy as np
from scipy.special import chdtrc

from perfsift.core.model import Floats, Ints
from perfsift.stats.arrays import ratio, running

_MOST_ROUNDS = 10


def locate_rise(sums: Floats, weights: Floats, first: int, last: int) -> Ints:
    """For each row, the index from `first` to `last` at which a higher level most likely begins.

    `sums` and `weights` are running sums, so that the level of any stretch is a ratio of differences. CUSUM puts the
    change where the running excess over a reference level is lowest. EM then takes turns: the two means given the
    change, and the change given the means, for which the reference is midway between them.
    """
    rows = np.arange(len(sums))
    total, weight = sums[:, -1] - sums[:, 0], weights[:, -1] - weights[:, 0]
    sums, weights = (some[:, first : last + 1] - some[:, :1] for some in (sums, weights))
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
    """Each row's mean before and after its change, and the chi-squared p-value against one mean, for normal noise."""
    size, sums = values.shape[1], running(values)
    head = sums[np.arange(len(values)), changes]
    before, after = head / changes, (sums[:, -1] - head) / (size - changes)
    spread = values.var(axis=1, dtype=float) * size
    explained = ratio((after - before) ** 2 * changes * (size - changes) / size, spread)
    return before, after, chdtrc(1, -size * np.log(np.maximum(1 - explained, 1e-300)))
