"""The recent points of a stream, in the forms that the detectors share.

Every detector is a function of the last `LENGTH` points since the previous change. That bounds its memory and time,
makes a reset a matter of forgetting points, and lets NumPy judge many moments at once, a row for each.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from perfsift.core.model import Floats, Ints

LENGTH = 160
SPLITS = np.array([2, 3, 4, 6, 8, 11, 14, 17, 21, 26, 34])  # how many new points are tested against the rest
LEAST_REFERENCE = 8
RANK_CELLS, COARSE_CELLS, FINE_CELLS = 40, 41, 97
COARSE_SCORES = (np.arange(COARSE_CELLS, dtype=np.float32) - COARSE_CELLS // 2) / 4  # in spreads from the median

_AGES = np.arange(LENGTH)
_BAND_OF_AGE = np.searchsorted(SPLITS, _AGES, "right")
_BANDS_TO_SPLITS = np.tri(len(SPLITS) + 1, dtype=np.float32)
_FARTHEST = 1e6  # in spreads; beyond it, single precision would overflow


@dataclass(frozen=True, eq=False)
class Histograms:
    """Counts by row, split and cell. `weight` is 0 for a split that leaves too few points before it."""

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
        """One over the variance of a difference of two means, for points of variance 1."""
        before = self.reference_size
        return np.where(before >= LEAST_REFERENCE, (self.size - before) * before / self.size, 0)

    @cached_property
    def shares(self) -> Floats:
        return np.asarray(self.pooled / self.size[..., None])

    @cached_property
    def reference(self) -> Floats:
        return np.asarray((self.pooled - self.test) / self.reference_size[..., None])

    @cached_property
    def gap(self) -> Floats:
        """Each cell's share of the tested points, less its share of those before."""
        return np.asarray(self.test / SPLITS.astype(np.float32)[:, None] - self.reference)

    @cached_property
    def cumulative_gap(self) -> Floats:
        return np.cumsum(self.gap, axis=2)

    @cached_property
    def midranks(self) -> Floats:
        return np.asarray(np.cumsum(self.shares, axis=2) - self.shares / 2)

    def variance(self, scores: Floats) -> Floats:
        return np.asarray(np.maximum(total(self.shares, scores**2) - total(self.shares, scores) ** 2, 1e-4))

    def compare(self, scores: Floats) -> Floats:
        """By how many standard errors the tested points score higher, given a score for each cell."""
        return np.asarray(total(self.gap, scores) * np.sqrt(self.weight / self.variance(scores)))


def total(shares: Floats, scores: Floats) -> Floats:
    """The sum over cells of their products."""
    return np.asarray(np.einsum("...c,...c->...", shares, scores))


def times(cells: Floats, matrix: Floats) -> Floats:
    """`cells @ matrix` as one large product, which is much quicker than a small one for each row."""
    return np.asarray(cells.reshape(-1, len(matrix)) @ matrix).reshape(cells.shape)


@dataclass(frozen=True, eq=False)
class Windows:
    """A row for each moment, newest point first. Beyond its size, a row is infinite."""

    values: Floats
    sizes: Ints

    @classmethod
    def of(cls, series: Floats, starts: Ints, ends: Ints) -> Self:
        """Row i has the points of a finite series from `starts[i]` to `ends[i]`, both included."""
        places = ends[:, None] - _AGES
        values = np.where(places >= starts[:, None], series[np.maximum(places, 0)], np.inf)
        return cls(values, np.minimum(ends - starts + 1, LENGTH))

    @cached_property
    def filled(self) -> Floats:
        return (self.sizes[:, None] > _AGES).astype(np.float32)

    @cached_property
    def spread(self) -> Floats:
        """The standard deviation, were the middle two thirds normal. Where they are all equal, a part of the range."""
        low, high, least, most = self._quantiles(np.array([0.16, 0.84, 0, 1])).T
        return np.where(high > low, (high - low) / 2, np.where(most > least, (most - least) / 4, 1))

    @cached_property
    def grain(self) -> Floats:
        """The width of a fine cell in spreads. It follows the width of a mode, and not the distance between modes."""
        edges = self._quantiles(np.linspace(1 / 16, 15 / 16, 15))
        spacing = np.sort(edges[:, 2:] - edges[:, :-2], axis=1)[:, 6]
        return np.asarray(np.clip(spacing / 2 / self.spread, 0.04, 0.4).astype(np.float32))

    @cached_property
    def scores(self) -> Floats:
        """In spreads from the median, and 0 beyond the row's size."""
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
        """Cells that hold about equally many points. Equal values share one."""
        lowest = np.maximum.accumulate(self.is_new_value * _AGES, axis=1)
        cells = np.minimum(lowest * (RANK_CELLS / self.sizes[:, None]), RANK_CELLS - 1).astype(np.intp)
        return self._count(cells, RANK_CELLS, _BAND_OF_AGE[self._order])

    @cached_property
    def coarse_cells(self) -> Ints:
        return _cells(self.scores * 4, COARSE_CELLS)

    @cached_property
    def coarse(self) -> Histograms:
        return self._count(self.coarse_cells, COARSE_CELLS, _BAND_OF_AGE)

    @cached_property
    def fine(self) -> Histograms:
        return self._count(_cells(self.scores / self.grain[:, None], FINE_CELLS), FINE_CELLS, _BAND_OF_AGE)

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.values, axis=1)

    @cached_property
    def _sorted(self) -> Floats:
        return np.take_along_axis(self.values, self._order, axis=1)

    def _quantiles(self, levels: Floats) -> Floats:
        return np.take_along_axis(self._sorted, np.rint((self.sizes[:, None] - 1) * levels).astype(np.intp), axis=1)

    def _count(self, cells: Ints, width: int, bands: Ints) -> Histograms:
        shape = len(cells), len(SPLITS) + 1, width
        places = (np.arange(len(cells))[:, None] * shape[1] + bands) * width + cells
        counts = np.bincount(places.ravel(), self.filled.ravel(), shape[0] * shape[1] * width)
        running = _BANDS_TO_SPLITS @ counts.astype(np.float32).reshape(shape)
        return Histograms(running[:, :-1], running[:, -1:])


def _cells(offsets: Floats, width: int) -> Ints:
    return np.clip(offsets + (width // 2 + 0.5), 0, width - 1).astype(np.intp)
