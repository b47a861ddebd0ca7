"""Estimates of a series' noise that its steps hardly affect."""

import math

import numpy as np

from perfsift.core.model import Floats

_ROUNDING = 1e-12
_WIDE_RANGE = 3
_MOST_CORRELATION = 0.995
_BIAS, _MOST_BIAS = 2, 0.15  # of a correlation around fitted levels: per level over the runs, and at most


def variance_stabilised(values: Floats) -> tuple[Floats, bool]:
    """Return the values scaled to about 1, or their logarithms if the noise grows with the level, and which it is."""
    low, high = float(values.min()), float(values.max())
    scaled = values / max(-low, high)
    if low <= 0 or high < _WIDE_RANGE * low:
        return scaled, False
    logs = np.log(values) - math.log(high)
    roughness = [np.sqrt(np.abs(np.diff(candidate))).mean() for candidate in (scaled, logs)]
    return (logs, True) if roughness[1] * math.exp(logs.mean() / 2) < 0.95 * roughness[0] else (scaled, False)


def spread_and_resolution(values: Floats) -> tuple[float, float]:
    """Return the deviation of the noise between neighbours, and a coarse timer's tick. `values` are about 1 in size."""
    jumps = np.sort(np.abs(values[1:] - values[:-1]))
    resolution = max(jumps.item(min(int(jumps.searchsorted(_ROUNDING)), len(jumps) - 1)), _ROUNDING)
    # A quantile above the middle takes in both modes, and a timer that mostly shows the same tick.
    return max(jumps.item(int(0.7 * (len(jumps) - 1))) / 1.466, resolution / 2), resolution


def long_run_variance(
    squares: Floats | float, roughness: Floats | float, runs: Floats | float, fitted: int, least: float
) -> Floats:
    """Return the variance that a mean of residuals has, times their number, if they are AR(1).

    `roughness` is the sum of their squared differences, `fitted` the number of parameters that left them, and `least`
    the variance of rounding.
    """
    freedom = np.maximum(runs - fitted, 1)
    variance = np.maximum(squares / freedom, least)
    correlation = np.maximum(1 - np.maximum(roughness / freedom / 2, least) / variance, 0)
    correlation += np.minimum(_BIAS * fitted / runs, _MOST_BIAS) * (1 - correlation) * (1 + 2 * correlation)
    correlation = np.minimum(correlation, _MOST_CORRELATION)
    return np.asarray(variance * (1 + correlation) / (1 - correlation))
