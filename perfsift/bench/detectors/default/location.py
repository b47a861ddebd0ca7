"""Estimates the exact run of each step, from the unfiltered values."""

import numpy as np

from perfsift.bench.detectors.default.sums import PrefixSums
from perfsift.core.model import Floats

_RADIUS, _LEVEL_RADIUS = 15, 60
_FREEDOM = 4  # of Student's t, whose tails let an outlier beside the step say little
_MOST_CORRELATION = 0.9


def locate_steps(values: Floats, sums: PrefixSums, edges: list[int], chosen: list[int]) -> list[int]:
    """Return the posterior median of each chosen step's index, under AR(1) noise with Student's t innovations.

    `chosen` are positions in `edges`.
    """
    if not chosen:
        return []
    segments = sums.between(edges)
    squares = max(sum(segment.squares for segment in segments), sums.least_variance)
    correlation = min(max(1 - sum(segment.roughness for segment in segments) / (2 * squares), 0), _MOST_CORRELATION)
    scale = _FREEDOM * sums.variance * (1 + correlation)
    placed = [0]
    for at in chosen:
        start, cut, end = edges[at - 1 : at + 2]
        first, last = max(start + 2, placed[-1] + 1, cut - _RADIUS), min(end - 1, cut + _RADIUS)
        old = sums.centre + sums.segment(max(start, cut - _LEVEL_RADIUS), cut).mean
        new = sums.centre + sums.segment(cut, min(end, cut + _LEVEL_RADIUS)).mean
        # The expected value after prewhitening: before the step, at it, and after it.
        expected = np.array([[old * (1 - correlation)], [new - correlation * old], [new * (1 - correlation)]])
        residuals = values[first:last] - correlation * values[first - 1 : last - 1] - expected
        before, at_step, after = np.log(residuals * residuals + scale)
        losses = (before - after).cumsum() - before + at_step
        mass = np.exp((losses.min() - losses) * ((_FREEDOM + 1) / 2)).cumsum()
        placed.append(first + int(mass.searchsorted(mass[-1] / 2)))
    return placed[1:]
