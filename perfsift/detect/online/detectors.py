"""The streaming detectors by name, and all that they say of a window together."""

from collections.abc import Callable
from functools import cache

import numpy as np

from perfsift.core.model import Floats
from perfsift.detect.online import charts, two_samples
from perfsift.detect.online.density import density, robust_normal
from perfsift.detect.online.windows import LEAST_REFERENCE, LENGTH, SPLITS, Windows, total

DETECTORS: dict[str, Callable[[Windows], Floats]] = {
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
LEAST_POINTS = LEAST_REFERENCE + int(SPLITS[0])


def strength(statistics: Floats) -> Floats:
    """What a detector holds against its threshold."""
    return np.asarray(np.abs(statistics).max(axis=1))


def evidence(windows: Windows) -> Floats:
    """Every detector's statistics and the character of the noise, on a scale that suits a learner."""
    return np.asarray(
        np.arcsinh(np.hstack([*(detector(windows) for detector in DETECTORS.values()), _character(windows)]))
    )


@cache
def evidence_width() -> int:
    return int(evidence(Windows(np.zeros((1, LENGTH)), np.array([LENGTH]))).shape[1])


def _character(windows: Windows) -> Floats:
    """What tells how far to trust a statistic: few points, ties, outliers, modes, and noise that wanders."""
    sizes, clipped = windows.sizes, np.clip(windows.scores, -2, 2)
    traits = [
        np.log(sizes / LENGTH),
        total(windows.is_new_value, windows.filled) / sizes,
        np.log(4 * windows.grain),
        10 * (np.abs(windows.scores) > 3.5).sum(axis=1) / sizes,
    ]
    for ages in (slice(0, 12), slice(12, None), slice(26, None)):  # a change would pass for correlation
        filled = windows.filled[:, ages]
        count = filled.sum(axis=1, keepdims=True)
        centred = (clipped[:, ages] - clipped[:, ages].sum(axis=1, keepdims=True) / np.maximum(count, 1)) * filled
        scale = np.sqrt(count[:, 0]) / (total(centred, centred) + 1e-3)
        near, *far = (scale * total(centred[:, lag:], centred[:, :-lag]) for lag in (1, 2, 3, 4))
        traits += [near / 2, np.sum(far, axis=0) / 4]
    return np.array(traits, np.float32).T
