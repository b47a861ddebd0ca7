"""Seasons in evenly spaced values: found by autocorrelation, and split off by STL."""

import numpy as np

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
    correlations = _autocorrelation(ranks - ranks.mean(), period)
    peak = float(correlations[period] - max(np.median(correlations[1:period]), 0))
    return peak if peak > max(_LEAST_CORRELATION, 3.5 / np.sqrt(len(values) - period)) else 0.0


def _autocorrelation(centred: Floats, most_lag: int) -> Floats:
    """Return it for each lag from 0, as the mean product of the pairs that far apart, over the variance."""
    size = len(centred)
    products = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * size)) ** 2)[: most_lag + 1]
    covariances = products / (size - np.arange(most_lag + 1))
    correlations: Floats = covariances / covariances[0]
    return correlations


def stl(values: Floats, period: int) -> tuple[Floats, Floats]:
    """Return the seasonal part and the trend, by robust STL (Cleveland et al., 1990).

    The season has the same shape in every cycle, so that it cannot absorb a step.
    """
    from statsmodels.tsa.seasonal import STL  # it takes longer to load than a quiet scan takes to run

    jump, cycles = max(1, period // 4), len(values) // period
    model = STL(
        values, period, seasonal=10 * cycles + 1, seasonal_deg=0, robust=True, trend_jump=jump, low_pass_jump=jump
    )
    parts = model.fit(inner_iter=1, outer_iter=3)
    return parts.seasonal, parts.trend
