"""Proposes, refines and prunes cuts. `edges` are the cuts of a series together with its two ends."""

import heapq
import math
from bisect import bisect
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np

from perfsift.bench.detectors.default.sums import PrefixSums
from perfsift.core.model import Floats, Ints
from perfsift.stats.steps import best_step

SHORTEST = 3  # the fewest runs that make a level
_LEAST_CONTRAST, _PER_SCALE = 4.0, 1.5  # in chi-squared units; short windows are many, and must show more
_MIN_RADIUS, _RADIUS_AT_ONE_SIGMA = 16, 500


def propose(sums: PrefixSums, variance: float) -> list[int]:
    """Return candidate edges, far more than there are changes: the local maxima of a multiscale MOSUM statistic."""
    starts, cuts, ends, left_weights, right_weights, strides = _windows(sums.size)
    middle = sums.totals[cuts]
    contrast = np.abs((sums.totals[ends] - middle) * right_weights - (middle - sums.totals[starts]) * left_weights)
    inner = contrast[1:-1]
    peaks = ((inner > math.sqrt(variance)) & (inner >= contrast[:-2]) & (inner > contrast[2:])).nonzero()[0] + 1
    edges = [0, sums.size]
    for cut, stride in zip(cuts[peaks].tolist(), strides[peaks].tolist(), strict=True):
        at = bisect(edges, cut)
        if cut - edges[at - 1] >= stride <= edges[at] - cut:  # or a narrower window has placed it better
            edges.insert(at, cut)
    return edges


@lru_cache(4)
def _windows(size: int) -> tuple[Ints, Ints, Ints, Floats, Floats, Ints]:
    """Return the starts, cuts, ends, weights and strides of all window pairs, with widths that double.

    Each width moves in steps of a third of itself. A pair of weight 0 separates the widths, so no peak spans two.
    """
    widths = SHORTEST * 2 ** np.arange(math.ceil(math.log2(size / SHORTEST)))
    rows = [np.append(1, np.arange(SHORTEST, size - SHORTEST + 1, width // 3)) for width in widths]
    cuts, width = np.concatenate([*rows, [1]]), np.repeat([*widths, 1], [*map(len, rows), 1])
    starts, ends = np.maximum(cuts - width, 0), np.minimum(cuts + width, size)
    before, after = cuts - starts, ends - cuts
    harmonic = before * after / (before + after)
    weights = np.sqrt(harmonic / (_LEAST_CONTRAST + _PER_SCALE * np.log(size / harmonic))) * (cuts > 1)
    return starts, cuts, ends, weights / before, weights / after, width // 3


def prune(edges: list[int], support: Callable[[int, int, int], float], least: float) -> list[int]:
    """Return the edges left by backward elimination: the weakest cut goes until each has `least` support."""
    current = {cut: support(start, cut, end) for start, cut, end in zip(edges, edges[1:], edges[2:], strict=False)}
    weak = [(value, cut) for cut, value in current.items() if value < least]
    if not weak:
        return edges
    heapq.heapify(weak)
    following = dict(pairwise(edges))
    preceding = dict(zip(edges[1:], edges, strict=False))
    while weak:
        value, cut = heapq.heappop(weak)
        if current.get(cut) != value:
            continue
        del current[cut]
        start, end = preceding[cut], following[cut]
        following[start], preceding[end] = end, start
        for other in (start, end):
            if other in current:
                value = current[other] = support(preceding[other], other, following[other])
                if value < least:
                    heapq.heappush(weak, (value, other))
    return [edges[0], *current, edges[-1]]


class CutRefiner:
    """Moves each cut to its least-squares position between its neighbours. The larger the step, the nearer it looks."""

    def __init__(self, sums: PrefixSums) -> None:
        self._sums = sums
        self._settled: set[tuple[int, int, int]] = set()

    def __call__(self, edges: list[int]) -> list[int]:
        edges, total = list(edges), self._sums.totals.item
        for at in range(1, len(edges) - 1):
            start, cut, end = edges[at - 1 : at + 2]
            if (start, cut, end) in self._settled:
                continue
            step = (total(cut) - total(start)) / (cut - start) - (total(end) - total(cut)) / (end - cut)
            radius = _MIN_RADIUS + int(_RADIUS_AT_ONE_SIGMA / max(step * step / self._sums.variance, 1e-6))
            first, last = max(start, cut - radius), min(end, cut + radius)
            if last - first >= 2 * SHORTEST:
                edges[at] = first + best_step(self._sums.totals[first : last + 1], SHORTEST)[0]
            self._settled.add((start, edges[at], end))
        return edges
