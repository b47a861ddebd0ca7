"""E-divisive (Matteson and James, 2014) and Hunter's variant. Both find what Apache Otava 0.8 finds.

The search takes time and memory quadratic in the points that it sees at once.
"""

import math
from bisect import insort
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import ClassVar

import numpy as np
from scipy.special import stdtr

from perfsift.bench.detectors.settings import Grid, require
from perfsift.core.model import Floats
from perfsift.detect.interface import ChangePoint


@dataclass(frozen=True)
class Split:
    """The best place to cut the segment from `start` to `end`."""

    start: int
    index: int
    end: int
    energy: float


def best_split(values: Floats, start: int, end: int) -> Split:
    """Return the cut with the greatest energy distance between the points before it and any number after it."""
    part = values[start:end]
    distances = np.triu(np.abs(part[:, None] - part))[:-1, 1:]
    # Row i and column j stand for a cut after point i, and a right side that ends with point j + 1.
    onward = distances.cumsum(axis=1)
    left, right = np.zeros((len(distances), 1)), np.zeros_like(onward)
    left[1:, 0] = distances.sum(axis=0).cumsum()[:-1]
    right[:-1] = onward[:0:-1].cumsum(axis=0)[::-1]
    across = onward.cumsum(axis=0) - left
    weights = _weights(len(part)) if len(part) > _CACHED_SIZE else _cached_weights(len(part))
    energy = weights[0] * across - weights[1] * left - weights[2] * right
    best = int(energy.argmax())
    return Split(start, start + 1 + best // len(energy), end, float(energy.flat[best]))


def _weights(size: int) -> tuple[Floats, Floats, Floats]:
    """Return the weights of the distances across a cut, within its left side and within its right side."""
    before, both = np.arange(1, size)[:, None], np.arange(2, size + 1)
    after = both - before
    return (
        np.where(after > 0, 2 / both, 0),
        np.where(after > 0, 2 * after / (both * np.maximum(before - 1, 1)), 0),
        np.where(after > 1, 2 * before / (both * np.maximum(after - 1, 1)), 0),
    )


_CACHED_SIZE = 100
_cached_weights = lru_cache(_CACHED_SIZE)(_weights)


def next_split(values: Floats, edges: list[int]) -> Split | None:
    """Return the best cut in any segment between `edges`, or None if none can be cut."""
    splits = (best_split(values, start, end) for start, end in pairwise(edges) if end - start > 1)
    return max(splits, key=lambda split: split.energy, default=None)


def divide(values: Floats, test: Callable[[Split, list[int]], float], max_pvalue: float) -> dict[int, float]:
    """Return the p-value of each cut, by binary segmentation until the best cut fails `test(split, edges)`."""
    edges, p_values = [0, len(values)], {}
    while (split := next_split(values, edges)) and (p_value := test(split, edges)) <= max_pvalue:
        insort(edges, split.index)
        p_values[split.index] = p_value
    return dict(sorted(p_values.items()))


@dataclass(frozen=True)
class Comparison:
    """The two sides of a change. The deviations divide by n, as Otava's do."""

    index: int
    mean_before: float
    mean_after: float
    std_before: float
    std_after: float
    p_value: float

    @property
    def magnitude(self) -> float:
        """The larger of the forward and the backward relative change."""
        means = self.mean_before, self.mean_after
        return max(abs(other / base - 1) if base else 0.0 for base, other in (means, means[::-1]))


def compare(values: Floats, start: int, index: int, end: int) -> Comparison:
    """Return both sides of a cut with Student's two-sided t-test. Equal constant sides have a p-value of NaN."""
    left, right = values[start:index], values[index:end]
    means, deviations = (left.mean(), right.mean()), (left.std(), right.std())
    p_value, freedom = 1.0, end - start - 2
    if freedom:
        pooled = ((len(left) - 1) * deviations[0] ** 2 + (len(right) - 1) * deviations[1] ** 2) / freedom
        with np.errstate(divide="ignore", invalid="ignore"):
            t = (means[0] - means[1]) / np.sqrt(pooled * (1 / len(left) + 1 / len(right)))
        p_value = 2 * stdtr(freedom, -abs(t))
    return Comparison(index, *map(float, (*means, *deviations, p_value)))


@dataclass(frozen=True)
class Hunter:
    """E-divisive with a t-test in overlapping windows; weak change points are then merged away."""

    window: int = 50
    max_pvalue: float = 0.001
    min_magnitude: float = 0.0

    GRID: ClassVar[Grid] = {"window": (30, 50, 100), "max_pvalue": (1e-2, 1e-3, 1e-5), "min_magnitude": (0, 0.02, 0.05)}

    def __post_init__(self) -> None:
        require(self.window >= 2, "window must be at least 2")
        require(0 < self.max_pvalue <= 1, "max_pvalue must be above 0 and at most 1")

    def detect(self, values: Floats) -> list[ChangePoint]:
        return [ChangePoint(change.index, p_value=change.p_value) for change in self.comparisons(values)]

    def comparisons(self, values: Floats) -> list[Comparison]:
        """Return the changes, each with the figures that Otava reports for it."""
        edges = [0, *self.weak_points(values), len(values)]
        kept = [compare(values, *edges[at : at + 3]) for at in range(len(edges) - 2)]
        while kept and (at := self._weakest(kept)) is not None:
            del kept[at], edges[at + 1]
            # Otava tests the next two again, and leaves the one before with its old figures.
            for later in range(at, min(at + 2, len(kept))):
                kept[later] = compare(values, *edges[later : later + 3])
        return kept

    def weak_points(self, values: Floats) -> list[int]:
        """Return the candidates: the changes that pass a laxer test in some window."""
        lax = self.max_pvalue * (10 if self.max_pvalue < 0.05 else 2 if self.max_pvalue < 0.5 else 1)
        found: list[int] = []
        start = 0
        while start < len(values):
            cuts = [start + cut for cut in _divide_by_t_test(values[start : start + self.window], lax)]
            found += cuts
            start = max([start + self.window // 2, *cuts])
        return sorted(set(found))

    def _weakest(self, kept: list[Comparison]) -> int | None:
        """Return the position of the next change to merge away, or None if all are significant and large enough."""
        at = max(range(len(kept)), key=lambda at: kept[at].p_value)
        if math.isnan(kept[at].p_value) or kept[at].p_value >= self.max_pvalue:
            return at
        at = min(range(len(kept)), key=lambda at: kept[at].magnitude)
        return None if kept[at].magnitude > self.min_magnitude else at


def _divide_by_t_test(values: Floats, max_pvalue: float) -> dict[int, float]:
    return divide(values, lambda split, _: compare(values, split.start, split.index, split.end).p_value, max_pvalue)


@dataclass(frozen=True)
class EDivisive:
    """The original E-divisive: the whole series at once, with a permutation test."""

    max_pvalue: float = 0.001
    permutations: int = 100
    seed: int = 0

    GRID: ClassVar[Grid] = {"max_pvalue": (0.001, 0.01, 0.05)}
    most_points: ClassVar[int] = 3000

    def __post_init__(self) -> None:
        require(self.permutations >= 1, "permutations must be at least 1")
        require(0 < self.max_pvalue <= 1, "max_pvalue must be above 0 and at most 1")
        require(self.seed >= 0, "seed must not be negative")

    def detect(self, values: Floats) -> list[ChangePoint]:
        rng = np.random.default_rng(self.seed)

        def test(split: Split, edges: list[int]) -> float:
            as_extreme = 0
            for _ in range(self.permutations):
                shuffled = np.concatenate([rng.permutation(values[start:end]) for start, end in pairwise(edges)])
                rival = next_split(shuffled, edges)
                as_extreme += rival is not None and rival.energy >= split.energy
                if as_extreme / (self.permutations + 1) > self.max_pvalue:
                    break
            return as_extreme / (self.permutations + 1)

        return [ChangePoint(index, p_value=p) for index, p in divide(values, test, self.max_pvalue).items()]
