"""The change-point detector of FBDetect §5.2.1, for a block of series at once. The cost is linear in the points."""

import numpy as np
from scipy.special import chdtrc

from perfsift.detect.series import ratio, running
from perfsift.model import Floats, Ints

_MOST_ROUNDS = 10


def locate_rise(sums: Floats, weights: Floats, first: int, last: int) -> Ints:
    """For each row, the index from `first` to `last` at which a higher level most likely begins.

    `sums` and `weights` are running sums, so that the level of any stretch is a ratio of differences. CUSUM puts the
    change where the running excess over a reference level is lowest. EM then takes turns: the two means given the
    change, and the change given the means, for which the reference is midway between them.
    """
    rows = np.arange(len(sums))
    sums, weights = sums - sums[:, :1], weights - weights[:, :1]
    reference, found = ratio(sums[:, -1], weights[:, -1]), np.full(len(sums), -1)
    for _ in range(_MOST_ROUNDS):
        excess = sums[:, first : last + 1] - reference[:, None] * weights[:, first : last + 1]
        previous, found = found, first + excess.argmin(axis=1)
        if (found == previous).all():
            break
        before = ratio(sums[rows, found], weights[rows, found])
        after = ratio(sums[:, -1] - sums[rows, found], weights[:, -1] - weights[rows, found])
        reference = (before + after) / 2
    return found


def likelihood_ratio_test(values: Floats, changes: Ints) -> tuple[Floats, Floats, Floats]:
    """Each row's mean before and after its change, and the chi-squared p-value against one mean, for normal noise."""
    size, sums = values.shape[1], running(values)
    head = sums[np.arange(len(values)), changes]
    before, after = head / changes, (sums[:, -1] - head) / (size - changes)
    spread = values.var(axis=1, dtype=float) * size
    explained = ratio((after - before) ** 2 * changes * (size - changes) / size, spread)
    return before, after, chdtrc(1, -size * np.log(np.maximum(1 - explained, 1e-300)))
