"""Monotonic trends: Mann-Kendall's test and Theil-Sen's slope.

Every scan needs them, and loading `scipy.stats` would take a fifth of a small one. A test compares the two.
"""

import math

import numpy as np

from perfsift.core.model import Floats

_MOST_POINTS = 200  # both compare every pair
_MOST_EXACT = 33  # points, for which the normal approximation is not used


def trend(values: Floats, significance: float) -> float:
    """Return the change along Theil-Sen's line from first value to last; 0 if Mann-Kendall finds no trend."""
    if len(values) > _MOST_POINTS:
        values = np.array([block.mean() for block in np.array_split(values, _MOST_POINTS)])
    if len(values) < 4 or not np.ptp(values):
        return 0.0
    earlier, later = np.triu_indices(len(values), 1)
    slopes = (values[later] - values[earlier]) / (later - earlier)
    if _p_value(values, np.sign(slopes).sum()) >= significance:
        return 0.0
    return float(np.median(slopes)) * (len(values) - 1)


def _p_value(values: Floats, score: float) -> float:
    """Return the two-sided p-value of Mann-Kendall's `score`: the pairs that rise less those that fall."""
    size, ties = len(values), np.unique(values, return_counts=True)[1]
    if size <= _MOST_EXACT and len(ties) == size:
        chances = np.ones(1)  # of each number of falling pairs, as one value after another is put in a random place
        for places in range(2, size + 1):
            chances = np.convolve(chances, np.full(places, 1 / places))
        fewer = (math.comb(size, 2) - abs(score)) / 2
        return 2 * float(chances[np.arange(len(chances)) <= fewer].sum())
    variance = (size * (size - 1) * (2 * size + 5) - np.sum(ties * (ties - 1) * (2 * ties + 5))) / 18
    return math.erfc(abs(score) / math.sqrt(2 * variance))
