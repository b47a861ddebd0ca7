"""Finds bends, where a series starts to drift or turns, by binary segmentation with a piecewise linear fit."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from perfsift.bench.detectors.default.noise import long_run_variance, spread_and_resolution
from perfsift.bench.detectors.default.search import prune
from perfsift.core.model import Floats, Ints
from perfsift.detect.interface import ChangePoint
from perfsift.stats.arrays import running

_SHORTEST = 5  # runs of a line
_CLIPPED = 3  # spreads from the running median
_BRIEF = 0.05  # of the history. A slope that is over sooner looks like a step
_FLAT = 0.15  # a line that moves by less than this share of what the one before it did has levelled off


def with_bends(values: Floats, edges: Ints, penalty: float, min_bend: float) -> list[ChangePoint]:
    """Return the steps between level segments. Sloping segments and their neighbours are cut anew, into lines."""
    lines = _Lines(values)
    slopes = [lines.is_sloping(start, end, penalty) for start, end in pairwise(edges.tolist())]
    if len(edges) > 3 and lines.is_one_line(edges, penalty):
        slopes = [True] * len(slopes)
    points, first = [], 0
    is_sloping, is_short = np.array(slopes), np.diff(edges) < 2 * _SHORTEST  # too short for a line to find again
    is_step = ~(is_sloping[:-1] | is_sloping[1:]) | is_short[:-1] | is_short[1:]
    for last in [*(np.flatnonzero(is_step) + 1), len(slopes)]:
        start, end = edges.item(first), edges.item(last)
        if any(slopes[first:last]):
            points += lines.changes_at(lines.segmented(start, end, penalty, min_bend))
        points.append(ChangePoint(end))
        first = last
    return points[:-1]


class _Lines:
    """Least-squares lines through any segments, from prefix sums of the values with their outliers clipped."""

    def __init__(self, values: Floats) -> None:
        spread, resolution = spread_and_resolution(values)
        radius = min(_SHORTEST - 1, (len(values) - 1) // 2)
        median = np.pad(np.sort(sliding_window_view(values, 2 * radius + 1))[:, radius], radius, "edge")
        values = median + np.clip(values - median, -_CLIPPED * spread, _CLIPPED * spread)
        values -= values.mean()
        self._totals, self._squares = running(values), running(values * values)
        self._moments, self._roughness = running(values * np.arange(len(values))), running(np.diff(values) ** 2)
        self._least = max(resolution**2 / 12, 1e-14 * self._squares.item(-1))

    def is_sloping(self, start: int, end: int, penalty: float) -> bool:
        """Return whether two lines explain most of the segment's variance, and more than its noise could."""
        squares = self._around_mean(start, end)
        is_brief = end - start <= max(2 * _SHORTEST, _BRIEF * len(self._totals))
        if is_brief or squares < self._roughness[end - 1] - self._roughness[start]:
            return False
        edges = np.array([start, self._best_bend(start, end), end])
        left = self._around_line(edges[:-1], edges[1:]).sum()
        return bool(squares - left > max(left, penalty * self._noise(edges)[0]))

    def is_one_line(self, edges: Ints, penalty: float) -> bool:
        """Return whether the levels are a staircase that one line fits about as well."""
        by_chance = penalty / 3 * (len(edges) - 2) / edges[-1]  # what cuts gain on a line by being put where they fit
        return bool(self._around_line(0, edges[-1]) < (1 + by_chance) * self._around_mean(edges[:-1], edges[1:]).sum())

    def segmented(self, start: int, end: int, penalty: float, min_bend: float) -> Ints:
        """Return the edges of the lines from `start` to `end`."""
        least_gain = max(min_bend * float(self._around_mean(start, end)), penalty * self._least)
        edges, waiting = [start, end], [(start, end)]
        while waiting:
            first, last = waiting.pop()
            if last - first > 2 * _SHORTEST and self._around_line(first, last) > least_gain:
                cut = self._best_bend(first, last)
                if self._gains(np.array([first, cut, last]))[0] > least_gain / 4:  # it may uncover better ones
                    edges.append(cut)
                    waiting += [(first, cut), (cut, last)]

        def support(kept: Ints) -> Floats:
            return self._gains(kept) / np.maximum(least_gain, penalty * self._noise(kept))

        found = np.sort(edges)
        for least in (1 / 2, 1):
            for at in range(1, len(found) - 1):
                found[at] = self._best_bend(found[at - 1], found[at + 1])
            found = prune(found, support, least)
        return found

    def changes_at(self, edges: Ints) -> list[ChangePoint]:
        """Return the cuts but those where a line levels off. One is gradual if its line moves more than it jumps."""
        starts, ends = edges[:-1], edges[1:]
        runs = (ends - starts).astype(float)
        rises = 12 * self._moment(starts, ends) / (runs * runs - 1)
        finals = (self._totals[ends] - self._totals[starts]) / runs + rises / 2
        return [
            ChangePoint(int(cut), gradual=bool(abs(rise) > abs(onward - rise)))
            for cut, earlier, rise, onward in zip(edges[1:], rises, rises[1:], np.diff(finals), strict=False)
            if abs(onward) > _FLAT * abs(earlier)
        ]

    def _best_bend(self, start: int, end: int) -> int:
        cuts = np.arange(start + _SHORTEST, end - _SHORTEST + 1)
        return int(cuts[(self._around_line(start, cuts) + self._around_line(cuts, end)).argmin()])

    def _gains(self, edges: Ints) -> Floats:
        left = self._around_line(edges[:-1], edges[1:])
        return np.asarray(self._around_line(edges[:-2], edges[2:]) - left[1:] - left[:-1])

    def _noise(self, edges: Ints) -> Floats:
        """Return the long-run variance around the two lines that meet at each cut."""
        starts, ends = edges[:-1], edges[1:]
        squares, roughness = self._around_line(starts, ends), self._roughness[ends - 1] - self._roughness[starts]
        runs = (edges[2:] - edges[:-2]).astype(float)
        return long_run_variance(squares[1:] + squares[:-1], roughness[1:] + roughness[:-1], runs, 2, self._least)

    def _moment(self, start: Ints | int, end: Ints | int) -> Floats:
        total = self._totals[end] - self._totals[start]
        return np.asarray(self._moments[end] - self._moments[start] - total * (start + end - 1) / 2)

    def _around_mean(self, start: Ints | int, end: Ints | int) -> Floats:
        total = self._totals[end] - self._totals[start]
        return np.asarray(self._squares[end] - self._squares[start] - total * total / (end - start))

    def _around_line(self, start: Ints | int, end: Ints | int) -> Floats:
        runs = np.subtract(end, start, dtype=float)
        explained = 12 * self._moment(start, end) ** 2 / (runs * (runs * runs - 1))
        return np.asarray(np.maximum(self._around_mean(start, end) - explained, 0))
