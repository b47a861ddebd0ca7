"""Four offline methods of the Mozilla study that no maintained Python library has."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np

from perfsift.bench.detectors.scaling import in_noise_units, standardised
from perfsift.bench.detectors.settings import Grid, require
from perfsift.core.model import Floats, Ints
from perfsift.detect.interface import ChangePoint
from perfsift.stats.steps import best_step

_MOST_LEVELS = 2000
_THRESHOLDS = 24


def _backtrack(starts: Ints) -> list[ChangePoint]:
    """Return the optimal partition's cuts. `starts[end]` begins the last segment of the values before `end`."""
    cuts = [int(starts[-1])]
    while cuts[-1]:
        cuts.append(int(starts[cuts[-1]]))
    return [ChangePoint(cut) for cut in cuts[-2::-1]]


@dataclass(frozen=True)
class Cpnp:
    """PELT on the empirical distribution at a few quantiles (Haynes, Fearnhead and Eckley, 2017)."""

    penalty: float = 3.0
    quantiles: int = 10

    GRID: ClassVar[Grid] = {"penalty": (2, 3, 6, 12, 24), "quantiles": (10, 20)}
    most_points: ClassVar[int] = 20_000

    def __post_init__(self) -> None:
        require(self.penalty > 0, "penalty must be above 0")
        require(1 <= self.quantiles <= 1000, "quantiles must be from 1 to 1000")

    def detect(self, values: Floats) -> list[ChangePoint]:
        size = len(values)
        if size < 4:
            return []
        tail_weight = math.log(2 * size - 1)  # of the quantiles towards the tails
        shares = 1 / (1 + np.exp(tail_weight * (1 - (2 * np.arange(self.quantiles) + 1) / self.quantiles)))
        thresholds = np.sort(values)[((size - 1) * shares).astype(int)]
        # Counted in halves, as a value on a threshold is half below it, so that x log x can be looked up.
        below = np.zeros((size + 1, self.quantiles), np.int32)
        below[1:] = ((values[:, None] < thresholds).astype(int) + (values[:, None] <= thresholds)).cumsum(axis=0)
        halves = np.arange(2 * size + 1) / 2
        entropy = halves * np.log(np.maximum(halves, 0.5)) * (2 * tail_weight / self.quantiles)
        penalty = self.penalty * math.log(size)
        best, starts, alive = np.zeros(size + 1), np.zeros(size + 1, int), np.zeros(1, np.int32)
        for end in range(2, size + 1):
            counts, lengths = below[end] - below[alive], 2 * (end - alive)
            costs = best[alive] + self.quantiles * entropy[lengths]
            costs -= (entropy.take(counts) + entropy.take(lengths[:, None] - counts)).sum(axis=1)
            best[end], starts[end] = costs.min() + penalty, alive[costs.argmin()]
            alive = alive[costs <= best[end]]
            if end > 2:
                alive = np.append(alive, np.int32(end - 1))
        return _backtrack(starts)


@dataclass(frozen=True)
class Rfpop:
    """Robust FPOP: optimal partitioning under the biweight loss (Fearnhead and Rigaill, 2019), on a grid of levels."""

    penalty: float = 2.0
    outlier: float = 3.0  # in spreads: a value further from its level costs no more

    GRID: ClassVar[Grid] = {"penalty": (2, 4, 8, 16), "outlier": (2, 3, 6)}

    def __post_init__(self) -> None:
        require(self.penalty > 0 and self.outlier > 0, "penalty and outlier must be above 0")

    def detect(self, values: Floats) -> list[ChangePoint]:
        scores = in_noise_units(values)
        if not scores.any():
            return []
        levels = np.unique(np.round(scores * 8)) / 8
        levels = levels[:: math.ceil(len(levels) / _MOST_LEVELS)]
        penalty, starts = self.penalty * math.log(len(scores)), np.zeros(len(scores) + 1, int)
        costs, began, restart_cost = np.zeros(len(levels)), np.zeros(len(levels), int), math.inf
        for at, score in enumerate(scores):
            began[costs > restart_cost] = at
            costs = np.minimum(costs, restart_cost) + np.minimum(np.abs(levels - score), self.outlier) ** 2
            best = costs.argmin()
            starts[at + 1], restart_cost = began[best], costs[best] + penalty
        return _backtrack(starts)


@dataclass(frozen=True)
class WildBinarySegmentation:
    """Binary segmentation that takes the best cut of many random intervals (Fryzlewicz, 2014)."""

    threshold: float = 1.3  # times the root of 2 log n
    intervals: int = 1000
    seed: int = 0

    GRID: ClassVar[Grid] = {"threshold": (1, 1.3, 2, 4, 8)}

    def __post_init__(self) -> None:
        require(self.threshold > 0, "threshold must be above 0")
        require(0 <= self.intervals <= 100_000, "intervals must be from 0 to 100000")
        require(self.seed >= 0, "seed must not be negative")

    def detect(self, values: Floats) -> list[ChangePoint]:
        scores = in_noise_units(values)
        if not scores.any():
            return []
        sums, least = np.append(0, scores.cumsum()), self.threshold * math.sqrt(2 * math.log(len(scores)))

        def best_cut(start: int, end: int) -> tuple[float, int, int, int]:
            cut, gain = best_step(sums[start : end + 1])
            return math.sqrt(gain), start + cut, start, end

        drawn = np.sort(np.random.default_rng(self.seed).integers(len(sums), size=(self.intervals, 2))).tolist()
        cuts, pending = [], [(0, len(scores), [best_cut(start, end) for start, end in drawn if end - start > 1])]
        while pending:
            start, end, tried = pending.pop()
            inside = [candidate for candidate in tried if start <= candidate[2] and candidate[3] <= end]
            if end - start > 1 and (best := max([best_cut(start, end), *inside]))[0] > least:
                cuts.append(best[1])
                pending += [(start, best[1], inside), (best[1], end, inside)]
        return [ChangePoint(cut) for cut in sorted(cuts)]


@dataclass(frozen=True)
class MongoDb:
    """E-divisive as MongoDB runs it (Daly et al., 2020): a cut splits a whole segment, and is tested by permutation.

    The energy distance is summed over a few thresholds and not over all pairs, which makes it linear in the points.
    """

    max_pvalue: float = 0.01
    permutations: int = 100
    seed: int = 0

    GRID: ClassVar[Grid] = {"max_pvalue": (0.01, 0.05, 0.1)}

    def __post_init__(self) -> None:
        require(
            1 / (max(self.permutations, 0) + 1) <= self.max_pvalue < 1,
            "max_pvalue must be from 1 / (permutations + 1) to below 1",
        )
        require(self.seed >= 0, "seed must not be negative")

    def detect(self, values: Floats) -> list[ChangePoint]:
        scores, rng = standardised(values), np.random.default_rng(self.seed)
        found, pending = [], [(0, len(scores))]
        while pending:
            start, end = pending.pop()
            if end - start >= 4 and (cut := self._significant_cut(scores[start:end], rng)):
                found.append(ChangePoint(start + cut.index, p_value=cut.p_value))
                pending += pairwise((start, start + cut.index, end))
        return sorted(found, key=lambda point: point.index)

    def _significant_cut(self, scores: Floats, rng: np.random.Generator) -> ChangePoint | None:
        thresholds = np.unique(np.quantile(scores, np.linspace(0, 1, _THRESHOLDS + 1), method="nearest"))
        if len(thresholds) < 2:
            return None
        below = (scores[:, None] <= thresholds[:-1]).astype(np.float32)
        terms = (below - below.mean(axis=0)) * np.sqrt(np.diff(thresholds), dtype=np.float32)
        before = np.arange(2.0, len(scores) - 1)

        def energies(rows: Floats) -> Floats:
            excess = rows.cumsum(axis=0)[1:-2]
            return np.asarray(np.einsum("ij,ij->i", excess, excess) / (before * before[::-1]))

        observed, as_extreme = energies(terms), 1
        for _ in range(self.permutations):
            as_extreme += bool(energies(terms[rng.permutation(len(terms))]).max() >= observed.max())
            if as_extreme / (self.permutations + 1) > self.max_pvalue:
                return None
        return ChangePoint(2 + int(observed.argmax()), p_value=as_extreme / (self.permutations + 1))
