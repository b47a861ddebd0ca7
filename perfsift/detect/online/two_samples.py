"""Two-sample statistics between the newest points and the older ones, at each split (the thesis's §3.3.1).

They work on histograms, so all splits together cost about as much as one test on the points would.
"""

import numpy as np

from perfsift.core.model import Floats
from perfsift.detect.online.charts import decay
from perfsift.detect.online.windows import (
    COARSE_BINS,
    COARSE_SCORES,
    FINE_BINS,
    Histograms,
    Windows,
    batched_product,
    row_dot,
)

_ADWIN_LOG = np.float32(np.log(2 / 0.002))  # of its usual confidence
_NEWMA_DECAY = decay(np.array([0.2, 0.08, 0.01])).T.copy()[:, None]


def gaussian_kernel(bins: int, bandwidth: float) -> Floats:
    distances = np.subtract.outer(np.arange(bins), np.arange(bins)) / bandwidth
    return np.where(np.abs(distances) < 6, np.exp(-(distances**2) / 2), 0).astype(np.float32)  # denormals are slow


_WIDE = gaussian_kernel(COARSE_BINS, 4)  # one spread: about the median distance between two points
_NARROW = gaussian_kernel(FINE_BINS, 3)


def adwin(windows: Windows) -> Floats:
    """Return the gap between two means over ADWIN's bound (Bifet and Gavaldà, 2007), on ranks scaled to [0, 1]."""
    counts = windows.ranks
    reach = 2 * _ADWIN_LOG / np.maximum(counts.weight, 1e-6)
    bound = np.sqrt(reach * counts.variance(counts.midranks)) + reach / 3
    return np.asarray(np.abs(row_dot(counts.gap, counts.midranks)) / bound)


def kswin(windows: Windows) -> Floats:
    """Return KSWIN's Kolmogorov-Smirnov statistic (Raab et al., 2020), against all older points, not a sample."""
    return np.asarray(np.abs(windows.ranks.cumulative_gap).max(axis=2) * np.sqrt(windows.ranks.weight))


def anderson_darling(windows: Windows) -> Floats:
    """Return the two-sample Anderson-Darling statistic, which weighs the tails more. It is not in the thesis."""
    counts = windows.ranks
    below = counts.midranks + counts.shares / 2
    return np.asarray(
        np.sqrt(counts.weight * row_dot(counts.cumulative_gap**2, counts.shares / (below * (1 - below) + 1e-3)))
    )


def scan_b(windows: Windows) -> Floats:
    """Return the Scan-B statistic (Li et al., 2019): the MMD against all older points, with a narrow kernel."""
    return _discrepancy(windows.fine, _NARROW)


def kernel_cpd(windows: Windows) -> Floats:
    """Return how much each split lowers the cost of kernel segmentation (Harchaoui and Cappé, 2007)."""
    return _discrepancy(windows.coarse, _WIDE)


def newma(windows: Windows) -> Floats:
    """Return NEWMA's distance between a fast and a slow mean embedding (Keriven et al., 2020), by the kernel."""
    rows = len(windows.sizes)
    places = (np.arange(rows)[:, None] * COARSE_BINS + windows.coarse_bins).ravel()
    weights = windows.filled * _NEWMA_DECAY
    weights /= weights.sum(axis=2, keepdims=True)
    gaps = [np.bincount(places, (fast - weights[-1]).ravel(), rows * COARSE_BINS) for fast in weights[:-1]]
    gap = np.array(gaps, np.float32).reshape(-1, rows, COARSE_BINS)
    usual = ((weights[:-1] - weights[-1]) ** 2).sum(axis=2) * _scatter(windows.coarse, _WIDE).T
    return np.asarray(np.sqrt(np.maximum(row_dot(gap @ _WIDE, gap), 0) / (usual + 1e-6)).T)


def energy(windows: Windows) -> Floats:
    """Return Székely and Rizzo's energy distance (the thesis's EMW), from the squared gap between the two CDFs."""
    counts = windows.coarse
    below = np.cumsum(counts.shares, axis=2)
    usual = np.maximum(row_dot(below, 1 - below), 1e-3)
    return np.asarray(np.sqrt(counts.weight * row_dot(counts.cumulative_gap, counts.cumulative_gap) / usual))


def depth(windows: Windows) -> Floats:
    """Return how much less Mahalanobis depth the newest points have (the thesis's DMW); negative if they have more."""
    return windows.coarse.compare(-1 / (1 + COARSE_SCORES**2))


def _discrepancy(counts: Histograms, kernel: Floats) -> Floats:
    """Return the maximum mean discrepancy (MMD), relative to its expected size without a change."""
    squared = np.maximum(row_dot(batched_product(counts.gap, kernel), counts.gap), 0)
    return np.asarray(np.sqrt(counts.weight * squared / _scatter(counts, kernel)))


def _scatter(counts: Histograms, kernel: Floats) -> Floats:
    return np.asarray(np.maximum(1 - row_dot(batched_product(counts.shares, kernel), counts.shares), 1e-3))
