"""A fast first pass over a whole block of series, which picks the few that are worth `examine`.

It locates each series' likeliest rise by CUSUM with EM, and scores it by a likelihood-ratio test (FBDetect §5.2.1).
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from perfsift.config import Scan
from perfsift.core.findings import Candidate
from perfsift.core.model import Floats, Ints, Mask
from perfsift.detect.series.sensitivity import smallest_rise
from perfsift.detect.series.windows import Series, Windows
from perfsift.detect.tuning import TUNING
from perfsift.stats.arrays import ratio, running
from perfsift.stats.noise import POISSON, NoiseModel, block_length, dispersion
from perfsift.stats.steps import locate_rise

_BASELINES = (1, 6)  # in lengths of the recent windows: the long one is precise, the short one forgets old levels
_MOST_STARTS = 48


@dataclass(frozen=True, eq=False)
class Grid:
    """The edges of the blocks that the prefilter sums bins into: long ones in the history, short ones after it."""

    windows: Windows
    edges: Ints
    length: int  # of a block of history
    analysis: int  # the number of those blocks

    @classmethod
    @lru_cache(4)
    def of(cls, windows: Windows) -> Self:
        length = block_length(windows.analysis, max(1, windows.recent // 4))
        history = np.arange(windows.analysis % length, windows.analysis, length)
        starts = np.unique(np.linspace(windows.analysis, windows.extended - 1, _MOST_STARTS).astype(int))
        return cls(windows, np.concatenate([history, starts]), length, len(history))

    def running(self, values: Floats) -> Floats:
        """Return the cumulative sums of each row up to each edge, and up to its end."""
        return running(np.add.reduceat(values, self.edges, axis=-1))


@dataclass(frozen=True, eq=False)
class RoughRise:
    """The prefilter's estimate of the likeliest rise in the analysis window, with one entry for each series."""

    start: Ints
    before: Floats
    after: Floats
    score: Floats
    error: Floats  # the standard error of a rise at the middle of the analysis window
    smallest: Floats  # the least such rise that would be reported

    def __getitem__(self, rows: slice) -> "RoughRise":
        return RoughRise(*(values[rows] for values in vars(self).values()))

    def least_change(self, scan: Scan) -> Floats:
        """Return each series' threshold: the larger of the scan's absolute and relative ones."""
        least: Floats = np.maximum(scan.least_change, (scan.relative_threshold or 0) * self.before)
        return least

    def stands_out(self, scan: Scan) -> Mask:
        """Return which series rose significantly and by nearly the threshold, and so pass the prefilter."""
        return (self.score >= TUNING.series.least_score) & (
            self.after - self.before >= TUNING.series.slack * self.least_change(scan)
        )

    def candidate(self, row: int, windows: Windows, subroutine: str) -> Candidate:
        """Return one series' rough rise as a candidate, without verdicts."""
        started = windows.time(int(self.start[row]))
        return Candidate(subroutine, started, started, float(self.before[row]), float(self.after[row]))


def prefilter(sums: Floats, weights: Floats, grid: Grid, model: NoiseModel = POISSON) -> RoughRise:
    """Return the likeliest rise of each row, against a short or a long baseline, whichever scores higher.

    `sums` and `weights` are `grid.running` of the series' sums and exposure.
    """
    rows, last = np.arange(len(sums)), len(grid.edges) - 1
    scale = np.sqrt(dispersion(sums[:, : grid.analysis + 1], weights[:, : grid.analysis + 1], 1, model))
    baselines = []
    for lengths in _BASELINES:
        first = max(0, grid.analysis - max(1, lengths * grid.windows.recent // grid.length))
        start = first + locate_rise(sums[:, first:], weights[:, first:], grid.analysis - first, last - first)
        old = sums[rows, start] - sums[:, first], weights[rows, start] - weights[:, first]
        new = sums[:, -1] - sums[rows, start], weights[:, -1] - weights[rows, start]
        baselines.append((grid.edges[start], ratio(*old), ratio(*new), model.score(*old, *new) / scale))
    options = np.array(baselines)
    start, before, after, score = options[options[:, 3].argmax(axis=0), :, rows].T
    middle = (grid.analysis + last) // 2
    variance = ratio(model.variance(sums[:, -1] + 1, weights[:, -1]), weights[:, -1])  # a count of 0 has noise too
    later = weights[:, -1] - weights[:, middle]
    error = scale * np.sqrt(ratio(variance, later) + ratio(variance, weights[:, middle]))
    return RoughRise(start.astype(int), before, after, score, error, smallest_rise(error, later, model))


def prefilter_series(series: Series) -> RoughRise:
    """Return `prefilter` for a single series."""
    grid = Grid.of(series.windows)
    return prefilter(grid.running(series.sums[None]), grid.running(series.exposure[None]), grid, series.model)
