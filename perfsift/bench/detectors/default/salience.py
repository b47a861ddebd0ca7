"""Drops steps that are negligible beside the series' largest, and adds bursts of outliers too large to ignore."""

import math
from itertools import pairwise

import numpy as np

from perfsift.bench.detectors.default.sums import PrefixSums
from perfsift.core.model import Floats, Ints

_SALIENT = 0.15  # of the series' largest step
_SLIGHT, _VISIBLE = 0.008, 5.0  # of the level, and in spreads

_FAR, _VERY_FAR = 20, 100  # in spreads
_LEAST_RUNS, _LONGEST_GAP = 5, 8
_LEAST_AREA = 40  # in runs times the deviation of the whole series
_BY_CHANCE = 0.001
_APART = 5  # an excursion's edge this close to a change is that change


def salient_steps(sums: PrefixSums, edges: list[int], logarithmic: bool) -> list[int]:
    """Return the positions in `edges` of the steps to report. A series' only step is always reported."""
    pairs = list(pairwise(sums.between(edges)))
    steps = [abs(left.mean - right.mean) for left, right in pairs]
    small = _SALIENT * max(steps, default=0)
    kept = []
    for at, (step, pair) in enumerate(zip(steps, pairs, strict=True), 1):
        spread = math.sqrt(max(side.squares / side.count for side in pair))
        level = 1 if logarithmic else abs(sums.centre + pair[0].mean)
        if step >= min(small, _SLIGHT * level, _VISIBLE * spread):
            kept.append(at)
    return kept


def excursions(values: Floats, sums: PrefixSums, spread: float, changes: list[int]) -> list[int]:
    """Return the starts and ends of large bursts that are too brief or too ragged to be levels."""
    large = _LEAST_AREA * math.sqrt(sums.squares.item(sums.size) / sums.size)
    edges = []
    for start, end in pairwise([0, *changes, sums.size]):
        ordered, count = np.sort(values[start:end]), end - start
        level = ordered.item(count // 2)
        far = _FAR * max(spread, (ordered.item(3 * count // 4) - ordered.item(count // 4)) / 1.349)
        for sign, enough_out in ((1, ordered[-_LEAST_RUNS:][0]), (-1, ordered[:_LEAST_RUNS][-1])):
            if sign * (enough_out - level) <= far:
                continue
            off = sign * (values[start:end] - level)
            rows = np.flatnonzero(off > far)
            for burst in np.split(rows, np.flatnonzero(np.diff(rows) > _LONGEST_GAP) + 1):
                if len(burst) >= _LEAST_RUNS and _is_dense(burst, len(rows), count, sums.size):
                    height = np.median(off[burst])
                    if height > _VERY_FAR * spread or height * len(burst) > large:
                        edges += [start + int(burst[0]), start + int(burst[-1]) + 1]
    return [edge for edge in edges if 0 < edge < sums.size and all(abs(edge - other) > _APART for other in changes)]


def _is_dense(burst: Ints, far_runs: int, runs: int, size: int) -> bool:
    """Return whether the burst is too dense to be the segment's usual outliers falling together (a scan statistic)."""
    span = int(burst[-1] - burst[0]) + 1
    elsewhere = (far_runs - len(burst) + 1) / (runs - span + 100)
    density = len(burst) / span
    return len(burst) * (math.log(density / elsewhere) - 1 + density) > math.log(size / _BY_CHANCE)
