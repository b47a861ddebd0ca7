"""The thesis's control charts (§2.2.2, §2.2.3 and §3.3.1). Each returns a row of statistics for each window.

The in-control mean and spread come from the window itself, robustly, so no chart needs a quiet first phase.
"""

import numpy as np

from perfsift.core.model import Floats
from perfsift.detect.online.windows import COARSE_SCORES, LENGTH, Windows, row_dot

_CLIP = 2.5  # in spreads: one outlier must not pass for a change
_RATES = np.array([0.06, 0.12, 0.25, 0.5], np.float32)
_RECURSION = 20  # the points over which an adaptive chart runs, starting from the median


def decay(rates: Floats) -> Floats:
    """Return the weight of each age in an exponentially weighted average, with a column for each rate."""
    return np.asarray(rates * (1 - rates) ** np.arange(LENGTH)[:, None], np.float32)


_DECAY = decay(_RATES)


def cusum(windows: Windows) -> Floats:
    """Return Page's (1954) CUSUM of clipped scores since each split, in its form for a shift of unknown size."""
    counts, scores = windows.coarse, np.clip(COARSE_SCORES, -_CLIP, _CLIP)
    variance = row_dot(counts.reference, scores**2) - row_dot(counts.reference, scores) ** 2
    variance += 2 * counts.variance(scores) / counts.reference_size  # a short reference may be quiet by chance
    return np.asarray(np.abs(row_dot(counts.gap, scores)) * np.sqrt(counts.weight / np.maximum(variance, 1e-4)))


def dispersion_cusum(windows: Windows) -> Floats:
    """Return the CUSUM of clipped distances from the median (after Nazir et al., 2015); negative where they shrink."""
    return windows.coarse.compare(np.sqrt(np.minimum(np.abs(COARSE_SCORES), _CLIP + 0.5)))


def ewma(windows: Windows) -> Floats:
    """Return Roberts's (1959) EWMA at several rates, in its own standard errors."""
    return np.asarray(np.abs(_standard(windows) @ _DECAY) / np.sqrt(_RATES / (2 - _RATES)))


def robust_aewma(windows: Windows) -> Floats:
    """Return the adaptive EWMA of Capizzi and Masarotto (2003), on running medians of three points."""
    scores, rates = windows.scores[:, : _RECURSION + 2], _RATES[1:3, None]
    first, second, third = scores[:, :-2].T, scores[:, 1:-1].T, scores[:, 2:].T
    medians = np.maximum(np.minimum(first, second), np.minimum(np.maximum(first, second), third))
    level = np.zeros((len(rates), len(scores)), np.float32)
    for point in medians[::-1]:
        error = point - level
        level += error - (1 - rates) * np.minimum(np.maximum(error, -3), 3)  # Huber's score
    return np.asarray((np.abs(level) / np.sqrt(rates / (2 - rates))).T)


def aff(windows: Windows) -> Floats:
    """Return the mean with an adaptive forgetting factor (Bodenham and Adams, 2017), in standard errors."""
    points = _standard(windows)[:, :_RECURSION].T
    weighted, weighted_slope, weight_slope = np.zeros((3, points.shape[1]), np.float32)
    factor = np.full_like(weighted, 0.9)
    weight = 1 / (1 - factor)
    for point in points[::-1]:
        mean = weighted / weight
        gradient = 2 * (mean - point) * (weighted_slope - mean * weight_slope) / weight
        weighted_slope, weight_slope = factor * weighted_slope + weighted, factor * weight_slope + weight
        weighted, weight = factor * weighted + point, factor * weight + 1
        factor = np.minimum(np.maximum(factor - 0.01 * gradient, 0.6), 1)
    return np.asarray((np.abs(weighted) / np.sqrt(weight / 2))[:, None])


def _standard(windows: Windows) -> Floats:
    """Return the clipped scores with mean 0 and variance 1 in each row."""
    clipped, sizes = np.clip(windows.scores, -_CLIP, _CLIP), windows.sizes[:, None].astype(np.float32)
    centred = (clipped - clipped.sum(axis=1, keepdims=True) / sizes) * windows.filled
    return np.asarray(centred / np.sqrt(row_dot(centred, centred)[:, None] / sizes + 1e-4))
