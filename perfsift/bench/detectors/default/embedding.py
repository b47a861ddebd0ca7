"""A series as Fourier features of a kernel (Rahimi and Recht, 2007), with prefix sums for any segment's mean.

The squared distance of two values grows as their squared difference within the bandwidth, then as its logarithm, and
then no more. So an outlier has a bounded effect, and a burst of them is a level like any other.
"""

from functools import cached_property

import numpy as np

from perfsift.bench.detectors.default.noise import spread_and_resolution
from perfsift.core.model import Floats, Ints, Mask
from perfsift.stats.arrays import running

_FREQUENCIES = 1.6 ** -np.arange(8.0)  # not octaves, or some large step would be a whole turn of them all


def squared_norms(rows: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


class Embedding:
    def __init__(self, values: Floats, bandwidth: float) -> None:
        self.size = len(values)
        spread, resolution = spread_and_resolution(values)
        frequencies = _FREQUENCIES / (bandwidth * spread)
        turns = np.outer(values - values[0], frequencies / (2 * np.pi))
        turns -= np.rint(turns)
        angles = turns.astype(np.float32) * np.float32(2 * np.pi)  # whose sine is several times as fast
        features = np.empty((self.size, 2 * len(frequencies)))
        features[:, ::2], features[:, 1::2] = np.cos(angles), np.sin(angles)
        features *= len(frequencies) ** -0.5
        self.totals = _running_rows(features)
        self._roughness = running(squared_norms(features[1:] - features[:-1]))
        # A timer's rounding is noise even where every run shows the same tick.
        self.least_variance = max(float(np.mean((resolution * frequencies) ** 2)) / 12, 1e-6)
        self.variance = max(self._roughness.item(-1) / (2 * (self.size - 1)), self.least_variance)

    def segments(self, edges: Ints) -> tuple[Floats, Floats, Floats]:
        """Return each segment's mean, its squares about that, and the squared differences of its neighbouring runs."""
        starts, ends = edges[:-1], edges[1:]
        runs, totals = ends - starts, self.totals.take(edges, axis=0)
        means = (totals[1:] - totals[:-1]) / runs[:, None]
        # The features of a value have a norm of 1.
        return means, runs * (1 - squared_norms(means)), self._roughness[ends - 1] - self._roughness[starts]

    def is_smooth(self, edges: Ints) -> Mask:
        """Return for each segment whether its neighbouring runs correlate by more than a third."""
        _, squares, roughness = self.segments(edges)
        return np.asarray(roughness < 4 / 3 * squares)

    def step_gain(self, start: Ints | int, cut: Ints, end: Ints | int) -> Floats:
        """Return the sum of squares that a step at each cut explains."""
        before, runs, first = cut - start, end - start, self.totals.take(start, axis=0)
        excess = self.totals.take(cut, axis=0) - first
        excess -= (self.totals.take(end, axis=0) - first) * (before / runs)[:, None]
        return np.asarray(squared_norms(excess) * runs / (before * (end - cut)))

    def line_gain(self, start: Ints, end: Ints) -> Floats:
        """Return the sum of squares that a straight line explains in each segment."""
        runs, sums = (end - start).astype(float), self._summed_totals  # by summation by parts
        moment = (self.totals[end] + self.totals[start]) * ((runs - 1) / 2)[:, None] - (sums[end] - sums[start + 1])
        return np.asarray(12 * squared_norms(moment) / np.maximum(runs * (runs * runs - 1), 1))

    @cached_property
    def _summed_totals(self) -> Floats:
        return _running_rows(self.totals)


def _running_rows(rows: Floats) -> Floats:
    sums = np.zeros((len(rows) + 1, rows.shape[1]))
    rows.view(complex).cumsum(axis=0, out=sums.view(complex)[1:])  # two columns at a time, in half the time
    return sums
