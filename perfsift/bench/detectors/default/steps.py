"""Finds the steps of a series by kernel change point detection (Arlot, Celisse and Harchaoui, 2019).

We depart from it in the search, which prunes many proposed cuts, and in the penalty, which follows the long-run
variance of what is left. So correlated noise and trends raise it.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from perfsift.bench.detectors.default.embedding import Embedding, squared_norms
from perfsift.bench.detectors.default.noise import long_run_variance
from perfsift.bench.detectors.default.search import SHORTEST, propose, prune
from perfsift.core.model import Floats, Ints

_PER_SCALE = 2  # short segments are many, and must show more
_SERIES_WEIGHT = 300  # runs that the whole series' noise counts for, beside those of a cut's own two segments
_LONG, _LONGEST = 300, 10_000  # runs of a history, between which it asks ever more gain of a step
_SHORTEST_PASSING = 5  # runs of a level that has ended
_OF_LARGEST, _OF_LEVEL, _DEVIATIONS = 0.15, 0.01, 3  # a step that is under all three is negligible
_FRESH = 0.1  # of the runs of the level before
_FIRST = 1.9  # times the penalty, for the strongest step: most series have none
_RADIUS = 60  # within which a cut is moved at a time


@dataclass
class StepSearch:
    values: Floats
    is_logarithmic: bool
    embedding: Embedding
    penalty: float
    min_gain: float
    _medians: dict[tuple[int, int], float] = field(default_factory=dict)
    _gains: dict[tuple[int, int], tuple[int, Ints, Floats]] = field(default_factory=dict)
    _latest: "_Cuts | None" = None

    def edges(self) -> Ints:
        """Return 0, the first index of each new level, and the size."""
        # Weak cuts go first, since the others are placed better and the noise is known better without them.
        edges = prune(propose(self.embedding), self._evidence, 1 / 3)
        edges = prune(self._moved(edges), self._support, 2 / 3)
        edges = prune(self._moved(edges), self._salient_support)
        if len(edges) > 2 and self._evidence(edges).max() < _FIRST:
            return edges[[0, -1]]
        return self._moved(edges, to_median=True)

    def _cuts(self, edges: Ints) -> "_Cuts":
        if not self._latest or self._latest.edges != edges.tobytes():
            self._latest = _Cuts(self.embedding, edges)
        return self._latest

    def _evidence(self, edges: Ints) -> Floats:
        return self._over_penalty(self._cuts(edges))

    def _over_penalty(self, cuts: "_Cuts") -> Floats:
        size = self.embedding.size
        penalties = cuts.noise * (self.penalty + _PER_SCALE * np.log(size / cuts.harmonic))
        penalties[:-1] += self.min_gain * max(min(size, _LONGEST) - _LONG, 0)  # the last level may yet go on
        return np.asarray(cuts.gain / penalties)

    def _support(self, edges: Ints) -> Floats:
        """Return each cut's gain over its penalty, which is under 1 if a line fits better or a side is too short."""
        cuts = self._cuts(edges)
        if cuts.support is not None:
            return cuts.support
        support = self._over_penalty(cuts)
        is_short = cuts.runs < _SHORTEST_PASSING
        is_short[-1] = is_short[-1] and not self._has_just_begun(*edges[-3:].tolist())
        is_slope = self.embedding.line_gain(edges[:-2], edges[2:]) > cuts.gain
        is_slope[-1] &= cuts.runs[-1] > _FRESH * cuts.runs[-2]  # a fresh step explains little beside a long drift
        support = np.where(is_slope, np.minimum(support, 0.99), support)
        cuts.support = np.where(is_short[1:] | is_short[:-1], -1 / (1 + support), support)
        return cuts.support

    def _has_just_begun(self, start: int, cut: int, end: int) -> bool:
        """Return whether the last level has enough runs, and the very last is still of it."""
        if end - cut < SHORTEST:
            return False
        without_last, with_last = self.embedding.step_gain(start, np.array([cut, cut]), np.array([end - 1, end]))
        return bool(with_last > without_last)

    def _salient_support(self, edges: Ints) -> Floats:
        cuts, levels = self._cuts(edges), np.array([self._median(*ends) for ends in pairwise(edges)])
        steps = np.abs(np.diff(levels))
        small = np.minimum(_OF_LARGEST * steps.max(), _OF_LEVEL * (1 if self.is_logarithmic else np.abs(levels[:-1])))
        visible = cuts.gain / cuts.harmonic / (_DEVIATIONS**2 * cuts.variance)
        return np.minimum(self._support(edges), np.where(steps >= small, np.inf, visible))

    def _median(self, start: int, end: int) -> float:
        if (start, end) not in self._medians:
            middle = (end - start) // 2
            self._medians[start, end] = np.partition(self.values[start:end], middle).item(middle)
        return self._medians[start, end]

    def _moved(self, edges: Ints, to_median: bool = False) -> Ints:
        """Return the edges with each cut at the mode of its posterior, or at the median, which errs less."""
        if len(edges) == 2:
            return edges
        moved, noise = edges.tolist(), self._cuts(edges).noise if to_median else None
        for at in range(1, len(moved) - 1):
            start, cut, end = moved[at - 1 : at + 2]
            places, gains = self._gains_around(start, cut, end)
            if noise is None:
                moved[at] = places.item(gains.argmax())
            else:
                mass = np.exp((gains - gains.max()) / (2 * noise[at - 1])).cumsum()
                moved[at] = places.item(mass.searchsorted(mass[-1] / 2))
        return np.array(moved)

    def _gains_around(self, start: int, cut: int, end: int) -> tuple[Ints, Floats]:
        """Return places near the cut with their gains. Most cuts stay where they are, so these are kept."""
        known = self._gains.get((start, end))
        if known is None or abs(known[0] - cut) > _RADIUS // 2:
            places = np.arange(max(start + 1, cut - _RADIUS), min(end, cut + _RADIUS))
            known = self._gains[start, end] = cut, places, self.embedding.step_gain(start, places, end)
        return known[1:]


class _Cuts:
    """What each cut between `edges` explains, and the noise around it."""

    def __init__(self, embedding: Embedding, edges: Ints) -> None:
        self.edges, least = edges.tobytes(), embedding.least_variance
        self.support: Floats | None = None  # once it is known
        runs = self.runs = (edges[1:] - edges[:-1]).astype(float)
        means, squares, roughness = embedding.segments(edges)
        both = runs[1:] + runs[:-1]
        self.harmonic = runs[1:] * runs[:-1] / both
        self.gain = self.harmonic * squared_norms(means[1:] - means[:-1])
        self.variance = np.maximum((squares[1:] + squares[:-1]) / both, least / 2)
        own = long_run_variance(squares[1:] + squares[:-1], roughness[1:] + roughness[:-1], both, 2, least)
        each = long_run_variance(squares, roughness, runs, 1, least)
        typical = np.exp(np.log(each) @ runs / embedding.size)  # a geometric mean, which one wild segment cannot carry
        self.noise = (both * own + _SERIES_WEIGHT * typical) / (both + _SERIES_WEIGHT)
