"""Seasons in evenly spaced values: found by autocorrelation, and split off by STL."""

import numpy as np
from statsmodels.tsa.seasonal import STL
from statsmodels.tsa.stattools import acf

from perfsift.core.model import Floats

_LEAST_CORRELATION = 0.12


def seasonal_correlation(values: Floats, period: int) -> float:
    """Return how far the autocorrelation at `period` exceeds its median at shorter lags; 0 if not significantly.

    A step or a trend correlates at every lag, while a season has a peak. It correlates ranks, which spikes hardly move.
    """
    if period < 2 or len(values) < 2 * period or not np.ptp(values):
        return 0.0
    ordered = np.sort(values)
    ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")
    correlations = acf(ranks, nlags=period, adjusted=True)
    peak = float(correlations[period] - max(np.median(correlations[1:period]), 0))
    return peak if peak > max(_LEAST_CORRELATION, 3.5 / np.sqrt(len(values) - period)) else 0.0


def stl(values: Floats, period: int) -> tuple[Floats, Floats]:
    """Return the seasonal part and the trend, by robust STL (Cleveland et al., 1990).

    The season has the same shape in every cycle, so that it cannot absorb a step.
    """
    jump, cycles = max(1, period // 4), len(values) // period
    model = STL(
        values, period, seasonal=10 * cycles + 1, seasonal_deg=0, robust=True, trend_jump=jump, low_pass_jump=jump
    )
    parts = model.fit(inner_iter=1, outer_iter=3)
    return parts.seasonal, parts.trend
