"""Not in the thesis: likelihood ratios under densities that are learnt from the points, and allow for outliers."""

import numpy as np

from perfsift.core.model import Floats
from perfsift.detect.online.two_samples import gaussian_kernel
from perfsift.detect.online.windows import COARSE_SCORES, FINE_BINS, SPLITS, Windows, batched_product, row_dot

_SMOOTH = gaussian_kernel(FINE_BINS, 1.8) / np.float32(1.8 * np.sqrt(2 * np.pi))
_FLOOR = np.float32(0.15 / FINE_BINS)  # an outlier is unlikely, never impossible
_SHIFTS = (2, 3, 5, 8, 12)  # in bins, up and down
_OUTLIER_DENSITY = np.float32(0.003)  # the density of outliers, beside a normal one of spread 1
_POWERS = COARSE_SCORES[:, None] ** np.arange(3, dtype=np.float32)


def density(windows: Windows) -> Floats:
    """Return two likelihood ratios for each split, under kernel density estimates: for a shift, and for any change.

    Where values lie in narrow modes far apart, a shift by the width of a mode barely moves a mean or a rank. It does
    put the new points where the old ones were rare.
    """
    counts, usable = windows.fine, windows.fine.weight > 0
    older = batched_product(counts.reference, _SMOOTH)
    logs = np.log(older / _FLOOR + 1)
    unmoved = row_dot(counts.test, logs)
    moved = [row_dot(counts.test[..., bins:], logs[..., :-bins]) for bins in _SHIFTS]
    moved += [row_dot(counts.test[..., :-bins], logs[..., bins:]) for bins in _SHIFTS]

    # Each new point is judged by the other new points, and by the old ones as if they were two more.
    others = np.maximum(batched_product(counts.test, _SMOOTH) - _SMOOTH[0, 0], 0) + 2 * older
    refitted = row_dot(counts.test, np.log(others / (SPLITS[:, None].astype(np.float32) + 1) / _FLOOR + 1))
    return np.hstack(
        [np.sqrt(np.maximum(2 * (new - unmoved), 0)) * usable for new in (np.max(moved, axis=0), refitted)]
    )


def robust_normal(windows: Windows) -> Floats:
    """Return two likelihood ratios for each split, under a contaminated normal: for a new mean, and a new variance too.

    A clipped outlier still pulls the mean. Here it has no weight at all, which finds a small shift sooner.
    """
    counts = windows.coarse
    older = counts.pooled - counts.test
    mean, variance = np.zeros((2, *counts.weight.shape, 1), np.float32)
    mean, variance = _refit(older, *_refit(older, mean, variance + 1, 1), 1)
    unmoved = row_dot(counts.test, np.log(_normal(mean, variance) + _OUTLIER_DENSITY))
    new_mean, new_variance = _refit(counts.test, mean, 4 * variance, variance)
    new_mean, new_variance = _refit(counts.test, new_mean, new_variance, variance)
    gains = [
        row_dot(counts.test, np.log(_normal(new_mean, spread) + _OUTLIER_DENSITY)) - unmoved
        for spread in (variance, new_variance)
    ]
    return np.hstack([np.sqrt(np.maximum(2 * gain, 0) * counts.weight / SPLITS.astype(np.float32)) for gain in gains])


def _normal(mean: Floats, variance: Floats) -> Floats:
    return np.asarray(
        np.exp(np.maximum((COARSE_SCORES - mean) ** 2 / (-2 * variance), -20)) * (0.4 / np.sqrt(variance))
    )


def _refit(counts: Floats, mean: Floats, variance: Floats, usual: Floats | int) -> tuple[Floats, Floats]:
    """Return the mean and variance after one EM step, with a prior of two points at the `usual` variance."""
    normal = _normal(mean, variance)
    sums = (counts * normal / (normal + _OUTLIER_DENSITY)) @ _POWERS
    weight = sums[..., :1] + 1e-3
    mean = sums[..., 1:2] / weight
    return mean, np.maximum(sums[..., 2:] - weight * mean**2 + 2 * usual, 0) / (weight + 2) + 0.005
