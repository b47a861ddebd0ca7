"""Detectors that compare the newest points with those before, at each split (the thesis's §3.3.1).

They work on histograms, so that all splits together cost about as much as one test on the points would.
"""

import numpy as np

from perfsift.core.model import Floats
from perfsift.detect.online.charts import decay
from perfsift.detect.online.windows import (
    COARSE_CELLS,
    COARSE_SCORES,
    FINE_CELLS,
    Histograms,
    Windows,
    times,
    total,
)

_ADWIN_LOG = np.float32(np.log(2 / 0.002))  # of its usual confidence
_NEWMA_DECAY = decay(np.array([0.2, 0.08, 0.01])).T.copy()[:, None]


def gaussian_kernel(cells: int, bandwidth: float) -> Floats:
    distances = np.subtract.outer(np.arange(cells), np.arange(cells)) / bandwidth
    return np.where(np.abs(distances) < 6, np.exp(-(distances**2) / 2), 0).astype(np.float32)  # denormals are slow


_WIDE = gaussian_kernel(COARSE_CELLS, 4)  # one spread: about the median distance between two points
_NARROW = gaussian_kernel(FINE_CELLS, 3)


def adwin(windows: Windows) -> Floats:
    """The gap between two means over Bifet and Gavaldà's (2007) bound. Ranks keep the values between 0 and 1."""
    counts = windows.ranks
    reach = 2 * _ADWIN_LOG / np.maximum(counts.weight, 1e-6)
    bound = np.sqrt(reach * counts.variance(counts.midranks)) + reach / 3
    return np.asarray(np.abs(total(counts.gap, counts.midranks)) / bound)


def kswin(windows: Windows) -> Floats:
    """Kolmogorov and Smirnov's distance (Raab et al., 2020), against all older points and not a random few."""
    return np.asarray(np.abs(windows.ranks.cumulative_gap).max(axis=2) * np.sqrt(windows.ranks.weight))


def anderson_darling(windows: Windows) -> Floats:
    """Not in the thesis: a distance between distributions that gives the tails their due."""
    counts = windows.ranks
    below = counts.midranks + counts.shares / 2
    return np.asarray(
        np.sqrt(counts.weight * total(counts.cumulative_gap**2, counts.shares / (below * (1 - below) + 1e-3)))
    )


def scan_b(windows: Windows) -> Floats:
    """Li et al.'s (2019) kernel discrepancy, averaged over every block of older points, with a narrow kernel."""
    return _discrepancy(windows.fine, _NARROW)


def kernel_cpd(windows: Windows) -> Floats:
    """How much a split lowers the cost of Harchaoui and Cappé's (2007) kernel segmentation."""
    return _discrepancy(windows.coarse, _WIDE)


def newma(windows: Windows) -> Floats:
    """Keriven et al.'s (2020) distance between fast and slow averages, with the kernel in place of its features."""
    rows = len(windows.sizes)
    places = (np.arange(rows)[:, None] * COARSE_CELLS + windows.coarse_cells).ravel()
    weights = windows.filled * _NEWMA_DECAY
    weights /= weights.sum(axis=2, keepdims=True)
    gaps = [np.bincount(places, (fast - weights[-1]).ravel(), rows * COARSE_CELLS) for fast in weights[:-1]]
    gap = np.array(gaps, np.float32).reshape(-1, rows, COARSE_CELLS)
    usual = ((weights[:-1] - weights[-1]) ** 2).sum(axis=2) * _scatter(windows.coarse, _WIDE).T
    return np.asarray(np.sqrt(np.maximum(total(gap @ _WIDE, gap), 0) / (usual + 1e-6)).T)


def energy(windows: Windows) -> Floats:
    """Székely and Rizzo's energy distance (the thesis's EMW): on a line, the squared gap between distributions."""
    counts = windows.coarse
    below = np.cumsum(counts.shares, axis=2)
    usual = np.maximum(total(below, 1 - below), 1e-3)
    return np.asarray(np.sqrt(counts.weight * total(counts.cumulative_gap, counts.cumulative_gap) / usual))


def depth(windows: Windows) -> Floats:
    """How much less Mahalanobis depth the newest points have (the thesis's DMW). Negative where they have more."""
    return windows.coarse.compare(-1 / (1 + COARSE_SCORES**2))


def _discrepancy(counts: Histograms, kernel: Floats) -> Floats:
    """The root of the squared maximum mean discrepancy over its mean without a change."""
    squared = np.maximum(total(times(counts.gap, kernel), counts.gap), 0)
    return np.asarray(np.sqrt(counts.weight * squared / _scatter(counts, kernel)))


def _scatter(counts: Histograms, kernel: Floats) -> Floats:
    return np.asarray(np.maximum(1 - total(times(counts.shares, kernel), counts.shares), 1e-3))
