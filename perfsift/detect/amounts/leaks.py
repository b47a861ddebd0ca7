"""Tells a leak from other growth. Warm-up and caches level off, and churn leaves the process no larger."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from perfsift.core.findings import Verdict
from perfsift.core.model import Floats, Ints, Mask
from perfsift.core.units import HOUR
from perfsift.detect.amounts.usage import Site, Usage

LEAST_LEAKED = 2e6  # bytes; growth is sampled in steps of 64 kB or more

_LEVELLING = 0.7  # of its rate in the middle third of a run: with less in the last third, it is levelling off
_FADED = 0.25  # likewise of the first third, which may hold a warm-up besides
_CONFIRMED = 1 / 3  # of the rate, that the resident sizes must show
_LEAST_READINGS, _MOST_READINGS = 4, 200


class Resident(NamedTuple):
    """The readings of one process's size."""

    times: Ints
    sizes: Floats


def judge_leak(
    usage: Usage, site: Site, after: Mask, restarts: Sequence[int], processes: Sequence[Resident]
) -> Verdict:
    """Return whether a site's growth in the bins `after` goes on for as long as its processes run.

    The time between two `restarts` is a run. The first, middle and last thirds of all runs are pooled and compared.
    """
    times, sums, divisor = usage.times[after], usage.sums[site][after], usage.work[site.endpoint].divisor[after]
    edges = np.unique([0, *np.searchsorted(times, restarts), len(times)])
    third = np.concatenate([3 * np.arange(end - start) // (end - start) for start, end in pairwise(edges)])
    if third.max() < 2 or sums.sum() < LEAST_LEAKED:
        return Verdict("went-away", False, "it has grown too briefly, or too little, to be told from a warm-up")
    first, middle, last = np.bincount(third, sums) / np.bincount(third, divisor)
    if last < _LEVELLING * middle or last < _FADED * first:
        reason = f"it levels off, from {max(first, middle):.3g} to {last:.3g} MB/h, as a warm-up or a cache does"
        return Verdict("went-away", False, reason)
    grown = late_growth(processes, int(times[0]), int(times[-1]))
    if grown is not None and grown < _CONFIRMED * sums[third == 2].sum() / usage.spans[after][third == 2].sum():
        return Verdict("went-away", False, "the processes stop growing as they age, so it is warm-up or churn")
    sizes = "" if grown is None else f", and the processes grow by {grown * HOUR / 1e6:.3g} MB/h late in their lives"
    return Verdict("went-away", True, f"it does not level off{sizes}")


def late_growth(processes: Sequence[Resident], start: int, end: int) -> float | None:
    """Return the bytes a second by which all processes together grow, or None without readings.

    Each process's slope is Theil and Sen's, over the later half of its readings, and counts for as long as it ran.
    """
    grown = []
    for times, sizes in processes:
        inside = np.flatnonzero((start <= times) & (times <= end))
        if len(inside) >= _LEAST_READINGS:
            late = inside[len(inside) // 2 :][:: len(inside) // _MOST_READINGS + 1]
            grown.append(scipy.stats.theilslopes(sizes[late], times[late]).slope * np.ptp(times[inside]))
    return float(sum(grown)) / (end - start) if grown else None
