"""Removes outliers with a running median, which leaves steps as sharp as they were."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from perfsift.core.model import Floats

_CLIPPED, _DROPPED = 3.0, 4.5  # in spreads from the running median
_MIN_RADIUS, _MAX_RADIUS = 4, 25  # of the running median, to each side
_RADIUS_PER_ROOT = 0.15  # the longer the history, the longer a blip may be
_TAKEN_OVER = 0.3  # the bound is loose: the true chance is far less
_WARM_UP, _LATEST = 5, 3  # the runs that make a level at the start, and at the end
_BLOCK, _NOISIER = 24, 1.5  # a block of runs that is this much noisier than the series has a spread of its own
_ROUNDING = 1e-12
_WIDE_RANGE = 3


@dataclass(frozen=True, eq=False)
class Filtered:
    values: Floats
    spread: float  # of the noise between neighbours
    resolution: float  # the smallest difference between neighbours: a coarse timer's resolution
    outlier_chance: float  # of any one value
    repeat_chance: float  # of a value that follows an outlier
    dropped: NDArray[np.bool_]  # the outliers, in whose place stands the running median


def variance_stabilised(values: Floats, low: float, high: float) -> tuple[Floats, bool]:
    """Return the values scaled to about 1, or their logarithms if the noise grows with the level, and which it is."""
    scaled = values / max(-low, high)
    if low <= 0 or high < _WIDE_RANGE * low:
        return scaled, False
    logs = np.log(values) - math.log(high)
    roughness = [np.sqrt(np.abs(np.diff(candidate))).mean() for candidate in (scaled, logs)]
    return (logs, True) if roughness[1] * math.exp(logs.mean() / 2) < 0.95 * roughness[0] else (scaled, False)


def hampel_filter(values: Floats) -> Filtered:
    """Return the values with far outliers replaced by the running median and near ones clipped (Hampel filter).

    Unlike Hampel's, the noise comes from differences of neighbours, and the window widens where outliers are common.
    `values` are of a size near 1 and not all equal.
    """
    size = len(values)
    jumps = np.abs(values[1:] - values[:-1])
    ordered = np.sort(jumps)
    resolution = max(ordered.item(min(int(ordered.searchsorted(_ROUNDING)), size - 2)), _ROUNDING)
    # A quantile above the middle takes in both modes, and a timer that mostly shows the same tick.
    spread = max(ordered.item(int(0.7 * (size - 2))) / 1.466, resolution / 2)
    local = _local_spread(jumps, spread)
    median = _running_median(values, radius := max(_MIN_RADIUS, int(_RADIUS_PER_ROOT * math.sqrt(size))))
    if (wider := _radius_for_outliers(np.abs(values - median) > _DROPPED * local)) > radius:
        median = _running_median(values, wider)
    off = values - median
    dropped = np.abs(off) > _DROPPED * local
    kept = np.minimum(np.maximum(off * ~dropped, -_CLIPPED * local), _CLIPPED * local)

    count, repeats = np.count_nonzero(dropped), np.count_nonzero(dropped[1:] & dropped[:-1])
    share = (count + 0.3) / max(size, 300)
    return Filtered(median + kept, spread, resolution, share, max(share, (repeats + share) / (count + 1)), dropped)


def _radius_for_outliers(outliers: NDArray[np.bool_]) -> int:
    """Return the radius at which outliers this common seldom fill half a window by chance (Chernoff bound).

    A burst counts as one outlier.
    """
    size, bursts = len(outliers), np.count_nonzero(outliers[1:] > outliers[:-1])
    share = min((bursts + 0.3) / max(size, 300), 0.3)
    return int(math.log(_TAKEN_OVER / size) / math.log(4 * share * (1 - share)))


def _running_median(values: Floats, radius: int) -> Floats:
    size = len(values)
    radius = min(radius, _MAX_RADIUS, size // 2 - 1)
    width = 2 * radius + 1
    padded = np.empty(size + 2 * radius)
    padded[radius:-radius] = values
    padded[:radius] = _end_level(values[:width].tolist(), min(_WARM_UP, radius + 1))
    padded[-radius:] = _end_level(values[: -width - 1 : -1].tolist(), _LATEST)
    windows: Floats = np.ndarray((size, width), float, padded, strides=padded.strides * 2)
    return np.sort(windows, axis=1)[:, radius]


def _end_level(inward: list[float], runs: int) -> float:
    """Return the padding for an end of the series: the median there, unless all the last `runs` lie beyond it."""
    median = sorted(inward)[len(inward) // 2]
    return min(max(median, min(inward[:runs])), max(inward[:runs]))


def _local_spread(jumps: Floats, spread: float) -> Floats | float:
    """Return the noise at each point: `spread`, or more within blocks that are clearly noisier."""
    blocks = len(jumps) // _BLOCK
    if blocks < 3:
        return spread
    block_spreads = np.sort(jumps[: blocks * _BLOCK].reshape(blocks, _BLOCK), axis=1)[:, _BLOCK // 2] / (
        0.954 * _NOISIER
    )
    if block_spreads.max() <= spread:
        return spread
    between: Floats = np.interp(np.arange(len(jumps) + 1), (np.arange(blocks) + 0.5) * _BLOCK, block_spreads)
    return np.maximum(between, spread)
