"""The test statistics that a trained model combines. Adding or changing one needs `perfsift train` again."""

from collections.abc import Callable
from functools import cache

import numpy as np

from perfsift.core.model import Floats
from perfsift.detect.online import charts, two_samples
from perfsift.detect.online.density import density, robust_normal
from perfsift.detect.online.windows import LENGTH, MIN_REFERENCE, SPLITS, Windows, row_dot

STATISTICS: dict[str, Callable[[Windows], Floats]] = {
    "cusum": charts.cusum,
    "ewma": charts.ewma,
    "robust-aewma": charts.robust_aewma,
    "aff": charts.aff,
    "dispersion-cusum": charts.dispersion_cusum,
    "adwin": two_samples.adwin,
    "kswin": two_samples.kswin,
    "scan-b": two_samples.scan_b,
    "newma": two_samples.newma,
    "kernel-cpd": two_samples.kernel_cpd,
    "energy": two_samples.energy,
    "depth": two_samples.depth,
    "anderson-darling": two_samples.anderson_darling,
    "density": density,
    "robust-normal": robust_normal,
}
MIN_POINTS = MIN_REFERENCE + int(SPLITS[0])


def strength(statistics: Floats) -> Floats:
    """Return the value that a statistic's threshold applies to: its largest magnitude over the splits."""
    return np.asarray(np.abs(statistics).max(axis=1))


def features(windows: Windows) -> Floats:
    """Return a learner's inputs, a row for each window: the arcsinh of all statistics and of the noise features."""
    return np.asarray(
        np.arcsinh(np.hstack([*(detector(windows) for detector in STATISTICS.values()), _noise_features(windows)]))
    )


@cache
def feature_count() -> int:
    return int(features(Windows(np.zeros((1, LENGTH)), np.array([LENGTH]))).shape[1])


def _noise_features(windows: Windows) -> Floats:
    """Return what tells how far to trust the statistics: size, ties, modes, outliers and autocorrelation."""
    sizes, clipped = windows.sizes, np.clip(windows.scores, -2, 2)
    columns = [
        np.log(sizes / LENGTH),
        row_dot(windows.is_new_value, windows.filled) / sizes,
        np.log(4 * windows.fine_bin_width),
        10 * (np.abs(windows.scores) > 3.5).sum(axis=1) / sizes,
    ]
    for ages in (slice(0, 12), slice(12, None), slice(26, None)):  # a change would pass for correlation
        filled = windows.filled[:, ages]
        count = filled.sum(axis=1, keepdims=True)
        centred = (clipped[:, ages] - clipped[:, ages].sum(axis=1, keepdims=True) / np.maximum(count, 1)) * filled
        scale = np.sqrt(count[:, 0]) / (row_dot(centred, centred) + 1e-3)
        near, *far = (scale * row_dot(centred[:, lag:], centred[:, :-lag]) for lag in (1, 2, 3, 4))
        columns += [near / 2, np.sum(far, axis=0) / 4]
    return np.array(columns, np.float32).T
