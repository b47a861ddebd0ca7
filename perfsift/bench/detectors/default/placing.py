"""Puts each step at its likeliest run, from the values as they were measured."""

import numpy as np

from perfsift.bench.detectors.default.sums import Sums
from perfsift.core.model import Floats

_REACH, _LEVEL_REACH = 15, 60
_FREEDOM = 4  # of Student's t, whose tails let an outlier beside the step say little
_MOST_CORRELATION = 0.9


def place(values: Floats, sums: Sums, edges: list[int], chosen: list[int]) -> list[int]:
    """For the edges at the positions `chosen`, the median of the posterior under AR(1) noise with heavy tails."""
    if not chosen:
        return []
    stretches = sums.between(edges)
    squares = max(sum(stretch.squares for stretch in stretches), sums.least_variance)
    memory = min(max(1 - sum(stretch.roughness for stretch in stretches) / (2 * squares), 0), _MOST_CORRELATION)
    scale = _FREEDOM * sums.variance * (1 + memory)
    placed = [0]
    for at in chosen:
        start, cut, end = edges[at - 1 : at + 2]
        first, last = max(start + 2, placed[-1] + 1, cut - _REACH), min(end - 1, cut + _REACH)
        old = sums.centre + sums.stretch(max(start, cut - _LEVEL_REACH), cut).mean
        new = sums.centre + sums.stretch(cut, min(end, cut + _LEVEL_REACH)).mean
        # What each value would be, less its memory of the last: before the step, at it, and after it.
        expected = np.array([[old * (1 - memory)], [new - memory * old], [new * (1 - memory)]])
        misses = values[first:last] - memory * values[first - 1 : last - 1] - expected
        before, at_step, after = np.log(misses * misses + scale)
        losses = (before - after).cumsum() - before + at_step
        mass = np.exp((losses.min() - losses) * ((_FREEDOM + 1) / 2)).cumsum()
        placed.append(first + int(mass.searchsorted(mass[-1] / 2)))
    return placed[1:]
