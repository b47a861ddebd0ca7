"""The mean, slope and noise of any segment of a series, in constant time from prefix sums."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from perfsift.bench.detectors.default.outliers import Filtered
from perfsift.core.model import Floats

_MOST_CORRELATION = 0.995
_MOST_BIAS = 0.15
_MOST_GUESSED = 0.5


class Segment:
    __slots__ = ("count", "leverage", "mean", "roughness", "slope", "sloped", "squares")

    def __init__(self, count: int, total: float, squares: float, moment: float, roughness: float) -> None:
        self.count = count
        self.mean = total / count
        self.squares = max(squares - total * self.mean, 0.0)  # about the mean
        self.roughness = roughness  # the squared differences of neighbours, which a step or a drift hardly raises
        self.leverage = count * (count * count - 1) / 12 or 1.0  # the squares of the positions about their middle
        self.slope = moment / self.leverage
        self.sloped = moment * self.slope  # the part of `squares` that a straight line explains

    @property
    def around_line(self) -> float:
        return max(self.squares - self.sloped, 0.0)


class PrefixSums:
    def __init__(self, filtered: Filtered) -> None:
        size = self.size = len(filtered.values)
        self.centre = float(filtered.values.sum()) / size
        values = self.values = filtered.values - self.centre
        jumps = values[1:] - values[:-1]
        terms = np.zeros((4, size + 1))
        terms[0, 1:], terms[1, 1:], terms[2, 1:] = values, values * values, values * np.arange(size)
        terms[3, 2:] = jumps * jumps
        self.totals, self.squares, self.moments, self.roughness = terms.cumsum(axis=1)
        # A timer's rounding is noise even where every run shows the same tick, and so is that of these sums.
        self.least_variance = max(filtered.resolution**2 / 12, 1e-14 * self.squares.item(size))
        self._spread = filtered.spread
        self.variance = self._variance_of(jumps)  # of white noise as rough as the series
        self.outlier_chance, self.repeat_chance = filtered.outlier_chance, filtered.repeat_chance
        self._dropped = filtered.dropped.cumsum()
        self._segments: dict[tuple[int, int], Segment] = {}

    def _variance_of(self, jumps: Floats) -> float:
        typical = float(np.add.reduce(np.minimum(np.abs(jumps), 4 * self._spread))) / len(jumps)
        return max(typical**2 * math.pi / 4, self.least_variance)

    def rough_long_run_variance(self) -> float:
        """Return a low estimate of the long-run variance that needs no cuts, from differences at lags 1 and 2."""
        correlation = self._variance_of(self.values[2:] - self.values[:-2]) / self.variance - 1
        surely = min(max(correlation - 1 / math.sqrt(self.size), 0), _MOST_GUESSED)
        return self.variance / (1 - surely) ** 2

    def most_evidence(self, start: int, cut: int, end: int, chance: float) -> float:
        """Return the cap on a cut's statistic: its shorter side could be all outliers, each with this `chance`."""
        start, end = (start, cut) if cut - start < end - cut else (cut, end)
        kept = end - start - (self._dropped.item(end - 1) - self._dropped.item(start))
        return float(-2 * math.log(chance) * kept)

    def segment(self, start: int, end: int) -> Segment:
        known = self._segments.get((start, end))
        if known is None:
            total = self.totals.item(end) - self.totals.item(start)
            known = self._segments[start, end] = Segment(
                end - start,
                total,
                self.squares.item(end) - self.squares.item(start),
                self.moments.item(end) - self.moments.item(start) - total * (start + end - 1) / 2,
                self.roughness.item(end) - self.roughness.item(start + 1),
            )
        return known

    def between(self, edges: Sequence[int]) -> list[Segment]:
        return [self.segment(start, end) for start, end in pairwise(edges)]

    def long_run_variance(self, segments: Sequence[Segment], bias: float, lines: bool = False) -> float:
        """Return the long-run variance of the residuals around each segment's mean or line, taken as AR(1).

        Fitted cuts hide some autocorrelation; `bias` is the correction for each segment.
        """
        count, squares, roughness = 0, 0.0, 0.0
        for segment in segments:
            count += segment.count
            squares += segment.around_line if lines else segment.squares
            roughness += segment.roughness
        if not squares:
            return self.least_variance
        parts = len(segments)
        variance = squares / max(count - parts * (1 + lines), 1)
        correlation = max(1 - roughness / max(count - parts, 1) / (2 * variance), 0.0)
        correlation += min(bias * parts / count, _MOST_BIAS) * (1 - correlation) * (1 + 2 * correlation)
        correlation = min(correlation, _MOST_CORRELATION)
        return max(variance * (1 + correlation) / (1 - correlation), self.least_variance)
