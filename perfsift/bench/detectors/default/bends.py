"""Finds bends, where a series starts to drift or turns, by binary segmentation with a piecewise linear fit."""

from itertools import pairwise

import numpy as np

from perfsift.bench.detectors.default.search import prune
from perfsift.bench.detectors.default.sums import PrefixSums
from perfsift.core.model import Floats, Ints

SHORTEST_LINE = 5
_EVIDENCE = 18.0  # in chi-squared units, against what is left about the two lines
_OF_SERIES, _OF_REST = 0.003, 0.12  # a bend explains this much of all squares, and of those that one line leaves
_MOST_LEFT = 0.3  # of a segment's squares, or its lines are only wandering noise
_SMOOTH = 1.5  # white noise has a roughness of twice its squares
_BIAS = 1.0
_PER_BEND = 3.0  # a series that keeps turning is wandering
_FLAT = 0.15  # a line that rises by less than this share of what the one before it did has levelled off


def find_bends(sums: PrefixSums, edges: list[int]) -> dict[int, bool]:
    """Return each bend between the steps at `edges`, and whether it is gradual.

    It is if the line after it rises or falls by more than it jumps.
    """
    return dict(bend for start, end in pairwise(edges) for bend in _bends_within(sums, start, end))


def _bends_within(sums: PrefixSums, start: int, end: int) -> list[tuple[int, bool]]:
    rest = sums.segment(start, end).around_line
    least_gain = max(_OF_REST * rest, _OF_SERIES * sums.squares.item(sums.size), _EVIDENCE * sums.least_variance)

    def gain(start: int, cut: int, end: int) -> float:
        return sums.segment(start, end).around_line - sum(side.around_line for side in sums.between((start, cut, end)))

    def split(start: int, end: int) -> list[int]:
        whole = sums.segment(start, end)
        if (
            whole.count <= 2 * SHORTEST_LINE
            or whole.roughness > _SMOOTH * whole.squares
            or whole.around_line < least_gain
        ):
            return []
        cut = best_bend(sums, start, end)
        return [*split(start, cut), cut, *split(cut, end)] if gain(start, cut, end) >= least_gain else []

    def evidence(start: int, cut: int, end: int) -> float:
        if (explained := gain(start, cut, end)) < least_gain:
            return explained / least_gain - 1
        return explained / sums.long_run_variance(sums.between((start, cut, end)), _BIAS, lines=True)

    edges = [start, *split(start, end), end]
    if len(edges) == 2:
        return []
    for per_bend in (0, _PER_BEND):
        for at in range(1, len(edges) - 1):
            edges[at] = best_bend(sums, edges[at - 1], edges[at + 1])
        edges = prune(edges, evidence, _EVIDENCE + per_bend * max(len(edges) - 3, 0))
    lines = sums.between(edges)
    if sum(line.around_line for line in lines) > _MOST_LEFT * sums.segment(start, end).squares:
        return []
    bends = []
    for cut, (left, right) in zip(edges[1:], pairwise(lines), strict=False):
        rises = left.slope * left.count, right.slope * right.count
        onward = right.mean + rises[1] / 2 - (left.mean + rises[0] / 2)
        if abs(onward) > _FLAT * abs(rises[0]):
            bends.append((cut, abs(rises[1]) > abs(onward - rises[1])))
    return bends


def best_bend(sums: PrefixSums, start: int, end: int) -> int:
    """Return the cut at which two least-squares lines fit the segment best."""
    cuts = np.arange(start + SHORTEST_LINE, end - SHORTEST_LINE + 1)
    return int(cuts[(_explained(sums, start, cuts) + _explained(sums, cuts, end)).argmax()])


def _explained(sums: PrefixSums, start: int | Ints, end: int | Ints) -> Floats:
    """Return the sum of squares that a straight line explains, for many segments at once."""
    count, total = np.subtract(end, start, dtype=float), sums.totals[end] - sums.totals[start]
    moment = sums.moments[end] - sums.moments[start] - total * (start + end - 1) / 2
    explained: Floats = total * total / count + 12 * moment * moment / (count * (count * count - 1))
    return explained
