"""Widens a normal range for the rare slow modes of real runs, such as a JVM that compiled a loop differently."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from perfsift.bench.measurements import Baseline
from perfsift.bench.results.baseline import LONG_SEGMENT
from perfsift.core.model import Floats

_SURPRISE = 0.005  # the two-sided p-value under which a run is of another mode; benchmarks/gate_noise.py varies it
_LEAST_RUNS = 5  # to tell one odd run from the rest
_OF_MARGIN, _DEVIATIONS = 0.95, 2  # a range ends this far inside the margin, so that a change of that size still shows
_UNSEEN = 0.25  # of the margin: the jump that a short history may well not have met yet
_MOST_FACTOR = 2  # one stalled run must not hide a doubling


def slow_mode(segments: Iterable[Floats]) -> float:
    """Return the largest jump that any benchmark of a suite has made in a single run, as a share of its level.

    A jump is a run whose externally studentised residual is unlikely under normal noise. A long history does not
    count its largest, which is then too rare to expect again.
    """
    jumps, longest = [0.0, 0.0], 0
    for values in segments:
        if (count := len(values)) >= _LEAST_RUNS and (values > 0).all():
            centred = np.log(values) - np.log(values).mean()
            distances = np.abs(centred) * count / (count - 1)  # from the mean of the other runs
            others = np.maximum(centred @ centred - np.abs(centred) * distances, 0) / (count - 2)
            limit = stdtrit(count - 2, 1 - _SURPRISE / 2) * np.sqrt(others * count / (count - 1))
            jumps += distances[distances > limit].tolist()
            longest = max(longest, count)
    return sorted(jumps)[-2 if longest >= LONG_SEGMENT else -1]


def widened(
    baseline: Baseline, segment: Floats, jump: float, alpha: float, margin: float, higher_is_better: bool
) -> Baseline:
    """Return the baseline with room for slow modes, at a false alarm rate of `alpha`.

    The odd runs of a short segment count in full, where the baseline clips them. A benchmark that is steady enough to
    show the margin also gets room for its suite's `jump`, but never so much that the margin would not show.
    """
    if not baseline.deviation or baseline.detectable is None or not (segment > 0).all():
        return baseline
    mean, count, logs = baseline.mean, len(segment), np.log(segment)
    down, up = 1 - baseline.low / mean, baseline.high / mean - 1
    worse = down if higher_is_better else up
    reach = 0.0
    if _LEAST_RUNS <= count < LONG_SEGMENT:
        unclipped = float(stdtrit(count - 1, 1 - alpha) * logs.std(ddof=1)) * (1 + 1 / count) ** 0.5
        jump = max(jump, _UNSEEN * margin)
        reach = min(unclipped + abs(logs.mean() - np.log(mean)), np.log(_MOST_FACTOR))
    wide_down, wide_up = -float(np.expm1(-reach)), float(np.expm1(reach))
    if worse < (most := _OF_MARGIN * margin - _DEVIATIONS * baseline.deviation / mean):
        wide_down, wide_up = min(max(wide_down, down + jump), most), min(max(wide_up, up + jump), most)
    wide_down, wide_up = max(wide_down, down), max(wide_up, up)
    detectable = baseline.detectable + (wide_down if higher_is_better else wide_up) - worse
    return replace(baseline, low=mean * (1 - wide_down), high=mean * (1 + wide_up), detectable=detectable)
