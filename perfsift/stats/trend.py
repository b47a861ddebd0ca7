"""Monotonic trends: Mann-Kendall's test and Theil-Sen's slope."""

import numpy as np
import scipy

from perfsift.core.model import Floats

_MOST_POINTS = 200  # Theil-Sen compares every pair


def trend(values: Floats, significance: float) -> float:
    """Return the change along Theil-Sen's line from first value to last; 0 if Mann-Kendall finds no trend."""
    if len(values) > _MOST_POINTS:
        values = np.array([block.mean() for block in np.array_split(values, _MOST_POINTS)])
    if len(values) < 4 or not np.ptp(values):
        return 0.0
    # Mann-Kendall's statistic is Kendall's tau between the values and time.
    if scipy.stats.kendalltau(np.arange(len(values)), values).pvalue >= significance:
        return 0.0
    return float(scipy.stats.theilslopes(values).slope) * (len(values) - 1)
