"""Cuts a series into segments of constant level, and tells short-lived ones (transients) from lasting ones."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.series.noise import Noise
from perfsift.detect.series.windows import Series
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import running
from perfsift.stats.steps import optimal_partition

_HISTORY_BLOCKS, _RECENT_BLOCKS = 120, 80  # the search is quadratic in the blocks


@dataclass(frozen=True)
class Segment:
    """The bins from `start` up to `end`. Its sum and exposure leave out the transients within it."""

    start: int
    end: int
    sum: float
    exposure: float

    @property
    def level(self) -> float:
        return self.sum / self.exposure if self.exposure > 0 else 0.0

    @property
    def fit(self) -> float:
        """The sum of squares that its level explains."""
        return self.sum * self.level


@dataclass(frozen=True, eq=False)
class Levels:
    segments: list[Segment]  # the lasting ones, and the last, which may be short
    transient: Mask
    smoothed: Floats  # the sums, with each transient put at the level of its nearer neighbour


def shape_variance(series: Series, noise: Noise, level: float, size: float) -> float:
    """Return the variance of one unit of exposure, for fitting changes of about `size` at about `level`.

    It is at least a share of `size`, or a series with little noise would be cut at every flaw of a real step.
    """
    recent = slice(series.windows.analysis, None)
    return max(
        noise.variance(recent, level),
        (TUNING.series.misfit * size) ** 2 * float(series.exposure[recent].mean()),
        1e-300,
    )


def find_levels(series: Series, variance: float) -> Levels:
    """Return the lasting segments of a series, and which bins are transients.

    It partitions the series, then merges short peaks and troughs into their neighbours, shortest first. `variance`
    comes from `shape_variance`.
    """
    segments = _partition(series, TUNING.series.cut_penalty * variance)
    transient, smoothed = np.zeros(len(series.sums), bool), series.sums.copy()
    while (index := _shortest_transient(segments, series.windows.lasting)) is not None:
        left, middle, right = segments[index - 1 : index + 2]
        rows = slice(middle.start, middle.end)
        transient[rows] = True
        both = Segment(left.start, right.end, left.sum + right.sum, left.exposure + right.exposure)
        if left.fit + right.fit - both.fit < TUNING.series.cut_penalty * variance:
            kept, level = [both], both.level
        elif abs(left.level - middle.level) < abs(right.level - middle.level):
            kept, level = [Segment(left.start, middle.end, left.sum, left.exposure), right], left.level
        else:
            kept, level = [left, Segment(middle.start, right.end, right.sum, right.exposure)], right.level
        smoothed[rows] = level * series.exposure[rows]
        segments[index - 1 : index + 2] = kept
    return Levels(segments, transient, smoothed)


def _shortest_transient(segments: list[Segment], lasting: int) -> int | None:
    """Return the index of the shortest peak or trough of fewer than `lasting` bins, or None.

    A short segment between a lower and a higher one is a roll-out, and does not count.
    """
    lengths = {
        index: middle.end - middle.start
        for index, (left, middle, right) in enumerate(zip(segments, segments[1:], segments[2:], strict=False), 1)
        if middle.end - middle.start < lasting and (middle.level - left.level) * (middle.level - right.level) > 0
    }
    return min(lengths, key=lengths.__getitem__, default=None)


def _partition(series: Series, penalty: float) -> list[Segment]:
    """Return the segments of the optimal partition, searched over blocks that are finer in the recent windows."""
    windows = series.windows
    edges: Ints = np.union1d(
        np.linspace(0, windows.analysis, _HISTORY_BLOCKS + 1).astype(int),
        np.linspace(windows.analysis, windows.end, _RECENT_BLOCKS + 1).astype(int),
    )
    sums, exposure = running(series.sums)[edges], running(series.exposure)[edges]
    return [
        Segment(int(edges[start]), int(edges[end]), sums[end] - sums[start], exposure[end] - exposure[start])
        for start, end in pairwise(optimal_partition(sums, exposure, penalty))
    ]
