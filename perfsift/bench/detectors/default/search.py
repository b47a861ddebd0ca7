"""Proposes and prunes cuts. `edges` are the cuts of a series together with its two ends."""

import math
from bisect import bisect
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from perfsift.bench.detectors.default.embedding import Embedding
from perfsift.core.model import Floats, Ints

SHORTEST = 3  # the fewest runs that make a level
_LEAST_GAIN, _PER_SCALE = 4.0, 1.5  # in chi-squared units, and far under any penalty
_BLOCK = 500  # windows at a time: larger arrays get fresh pages from the system, which takes longer than the sums


def propose(embedding: Embedding) -> Ints:
    """Return candidate edges, far more than there are changes: the local maxima of a multiscale MOSUM statistic."""
    starts, cuts, ends, weights, strides = _windows(embedding.size)
    blocks = (slice(first, first + _BLOCK) for first in range(0, len(cuts), _BLOCK))
    gains = np.concatenate([embedding.step_gain(starts[block], cuts[block], ends[block]) for block in blocks]) * weights
    inner = gains[1:-1]
    peaks = np.flatnonzero((inner > embedding.variance) & (inner >= gains[:-2]) & (inner > gains[2:])) + 1
    edges = [0, embedding.size]
    for cut, stride in zip(cuts[peaks].tolist(), strides[peaks].tolist(), strict=True):
        at = bisect(edges, cut)
        if cut - edges[at - 1] >= stride <= edges[at] - cut:  # or a narrower window has placed it better
            edges.insert(at, cut)
    return np.array(edges)


@lru_cache(4)
def _windows(size: int) -> tuple[Ints, Ints, Ints, Floats, Ints]:
    """Return the starts, cuts, ends, weights and strides of all window pairs, with widths that double.

    Each width moves in steps of a third of itself. A pair of weight 0 separates the widths, so no peak spans two.
    """
    widths = SHORTEST * 2 ** np.arange(math.ceil(math.log2(size / SHORTEST)))
    rows = [np.append(1, np.arange(SHORTEST, size - SHORTEST + 1, width // 3)) for width in widths]
    cuts, width = np.concatenate([*rows, [1]]), np.repeat([*widths, 1], [*map(len, rows), 1])
    starts, ends = np.maximum(cuts - width, 0), np.minimum(cuts + width, size)
    harmonic = (cuts - starts) * (ends - cuts) / (ends - starts)
    return starts, cuts, ends, (cuts > 1) / (_LEAST_GAIN + _PER_SCALE * np.log(size / harmonic)), width // 3


def prune(edges: Ints, support: Callable[[Ints], Floats], least: float = 1) -> Ints:
    """Return the edges left by backward elimination: cuts weaker than their neighbours go until all have `least`."""
    while len(edges) > 2:
        padded = np.concatenate([[np.inf], support(edges), [np.inf]])
        own = padded[1:-1]
        weak = (own < least) & (own < padded[:-2]) & (own <= padded[2:])
        if not weak.any():
            break
        edges = edges[np.concatenate([[True], ~weak, [True]])]
    return edges
