"""Sliding windows over a stream, and the histograms of them that the statistics share.

Every statistic is a function of the last `LENGTH` points since the previous change. That bounds memory and time, makes
a reset a matter of forgetting points, and lets NumPy compute many windows at once, a row for each.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from perfsift.core.model import Floats, Ints

LENGTH = 160
SPLITS = np.array([2, 3, 4, 6, 8, 11, 14, 17, 21, 26, 34])  # how many new points are tested against the rest
MIN_REFERENCE = 8
RANK_BINS, COARSE_BINS, FINE_BINS = 40, 41, 97
COARSE_SCORES = (np.arange(COARSE_BINS, dtype=np.float32) - COARSE_BINS // 2) / 4  # in spreads from the median

_AGES = np.arange(LENGTH)
_BAND_OF_AGE = np.searchsorted(SPLITS, _AGES, "right")
_BANDS_TO_SPLITS = np.tri(len(SPLITS) + 1, dtype=np.float32)
_FARTHEST = 1e6  # in spreads; beyond it, single precision would overflow


@dataclass(frozen=True, eq=False)
class Histograms:
    """Counts by window, split and bin. `test` has the newest points of each split, and `pooled` all points."""

    test: Floats
    pooled: Floats  # with one split, for broadcasting

    @cached_property
    def size(self) -> Floats:
        return np.asarray(self.pooled.sum(axis=2))

    @cached_property
    def reference_size(self) -> Floats:
        return np.asarray(np.maximum(self.size - SPLITS.astype(np.float32), 1))

    @cached_property
    def weight(self) -> Floats:
        """The inverse variance of a difference of two means at unit variance; 0 with too few older points."""
        before = self.reference_size
        return np.where(before >= MIN_REFERENCE, (self.size - before) * before / self.size, 0)

    @cached_property
    def shares(self) -> Floats:
        return np.asarray(self.pooled / self.size[..., None])

    @cached_property
    def reference(self) -> Floats:
        return np.asarray((self.pooled - self.test) / self.reference_size[..., None])

    @cached_property
    def gap(self) -> Floats:
        """Each bin's share of the newest points, less its share of the older ones."""
        return np.asarray(self.test / SPLITS.astype(np.float32)[:, None] - self.reference)

    @cached_property
    def cumulative_gap(self) -> Floats:
        return np.cumsum(self.gap, axis=2)

    @cached_property
    def midranks(self) -> Floats:
        return np.asarray(np.cumsum(self.shares, axis=2) - self.shares / 2)

    def variance(self, scores: Floats) -> Floats:
        return np.asarray(np.maximum(row_dot(self.shares, scores**2) - row_dot(self.shares, scores) ** 2, 1e-4))

    def compare(self, scores: Floats) -> Floats:
        """Return the z statistic of a linear rank test with these scores for the bins: positive if new points score
        higher.
        """
        return np.asarray(row_dot(self.gap, scores) * np.sqrt(self.weight / self.variance(scores)))


def row_dot(shares: Floats, scores: Floats) -> Floats:
    """Return the dot product over the last axis, which is that of the bins."""
    return np.asarray(np.einsum("...c,...c->...", shares, scores))


def batched_product(bins: Floats, matrix: Floats) -> Floats:
    """Return `bins @ matrix` as one large product, which is much faster than a small one for each window."""
    return np.asarray(bins.reshape(-1, len(matrix)) @ matrix).reshape(bins.shape)


@dataclass(frozen=True, eq=False)
class Windows:
    """A row for each window, newest point first, padded with infinity beyond its size."""

    values: Floats
    sizes: Ints

    @classmethod
    def of(cls, series: Floats, starts: Ints, ends: Ints) -> Self:
        """Return the windows of a finite series from `starts[i]` to `ends[i]`, both included."""
        places = ends[:, None] - _AGES
        values = np.where(places >= starts[:, None], series[np.maximum(places, 0)], np.inf)
        return cls(values, np.minimum(ends - starts + 1, LENGTH))

    @cached_property
    def filled(self) -> Floats:
        return (self.sizes[:, None] > _AGES).astype(np.float32)

    @cached_property
    def spread(self) -> Floats:
        """A robust standard deviation, from the 16% and 84% quantiles; a quarter of the range where those are equal."""
        low, high, least, most = self._quantiles(np.array([0.16, 0.84, 0, 1])).T
        return np.where(high > low, (high - low) / 2, np.where(most > least, (most - least) / 4, 1))

    @cached_property
    def fine_bin_width(self) -> Floats:
        """In units of `spread`. It follows the width of a mode, and not the distance between modes."""
        edges = self._quantiles(np.linspace(1 / 16, 15 / 16, 15))
        spacing = np.sort(edges[:, 2:] - edges[:, :-2], axis=1)[:, 6]
        return np.asarray(np.clip(spacing / 2 / self.spread, 0.04, 0.4).astype(np.float32))

    @cached_property
    def scores(self) -> Floats:
        """Robust z-scores, from the median and `spread`; 0 in the padding."""
        scores = (self.values - self._quantiles(np.array([0.5]))) / self.spread[:, None]
        return np.asarray(np.clip(scores, -_FARTHEST, _FARTHEST).astype(np.float32) * self.filled)

    @cached_property
    def is_new_value(self) -> Floats:
        """For the points in ascending order, whether each differs from the one before."""
        differs = np.ones(self.values.shape, bool)
        differs[:, 1:] = self._sorted[:, 1:] != self._sorted[:, :-1]
        return differs

    @cached_property
    def ranks(self) -> Histograms:
        """Histograms whose bins hold about equally many points. Equal values share a bin."""
        lowest = np.maximum.accumulate(self.is_new_value * _AGES, axis=1)
        bins = np.minimum(lowest * (RANK_BINS / self.sizes[:, None]), RANK_BINS - 1).astype(np.intp)
        return self._count(bins, RANK_BINS, _BAND_OF_AGE[self._order])

    @cached_property
    def coarse_bins(self) -> Ints:
        return _bins(self.scores * 4, COARSE_BINS)

    @cached_property
    def coarse(self) -> Histograms:
        return self._count(self.coarse_bins, COARSE_BINS, _BAND_OF_AGE)

    @cached_property
    def fine(self) -> Histograms:
        return self._count(_bins(self.scores / self.fine_bin_width[:, None], FINE_BINS), FINE_BINS, _BAND_OF_AGE)

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.values, axis=1)

    @cached_property
    def _sorted(self) -> Floats:
        return np.take_along_axis(self.values, self._order, axis=1)

    def _quantiles(self, levels: Floats) -> Floats:
        return np.take_along_axis(self._sorted, np.rint((self.sizes[:, None] - 1) * levels).astype(np.intp), axis=1)

    def _count(self, bins: Ints, width: int, bands: Ints) -> Histograms:
        shape = len(bins), len(SPLITS) + 1, width
        places = (np.arange(len(bins))[:, None] * shape[1] + bands) * width + bins
        counts = np.bincount(places.ravel(), self.filled.ravel(), shape[0] * shape[1] * width)
        running = _BANDS_TO_SPLITS @ counts.astype(np.float32).reshape(shape)
        return Histograms(running[:, :-1], running[:, -1:])


def _bins(offsets: Floats, width: int) -> Ints:
    return np.clip(offsets + (width // 2 + 0.5), 0, width - 1).astype(np.intp)
