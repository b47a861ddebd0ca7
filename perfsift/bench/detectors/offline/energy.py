"""The divisive search of E-divisive (Matteson and James, 2014). Time and memory are quadratic in the points."""

from bisect import insort
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from perfsift.core.model import Floats


@dataclass(frozen=True)
class Split:
    """The best place to cut the stretch from `start` to `end`."""

    start: int
    index: int
    end: int
    energy: float


def best_split(values: Floats, start: int, end: int) -> Split:
    """Maximises the energy distance between the points before a cut and any number of those that follow it."""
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
    """Of the distances across the cut, within its left side and within its right side."""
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
    """The best cut in any of the stretches between `edges`."""
    splits = (best_split(values, start, end) for start, end in pairwise(edges) if end - start > 1)
    return max(splits, key=lambda split: split.energy, default=None)


def divide(values: Floats, test: Callable[[Split, list[int]], float], max_pvalue: float) -> dict[int, float]:
    """Cuts until the best cut fails `test`, which is also given the edges so far. Returns each cut's p-value."""
    edges, p_values = [0, len(values)], {}
    while (split := next_split(values, edges)) and (p_value := test(split, edges)) <= max_pvalue:
        insort(edges, split.index)
        p_values[split.index] = p_value
    return dict(sorted(p_values.items()))
