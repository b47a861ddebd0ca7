"""Estimates the size, the confidence interval and the direction of any detector's change points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from perfsift.bench.analysis.records import Shift
from perfsift.core.model import Floats
from perfsift.detect.interface import ChangePoint

_FENCE = 4.0  # in spreads; values beyond it count as if they lay on it
_MOST_CORRELATION = 0.9
_MAX_MISPLACEMENT = 10  # the runs on each side among which a change may be misplaced
_UNLIKELY = 2 * math.log(20)  # the deviance at which a place is twenty times less likely than the one found
_NEAR, _NEAR_ON_SLOPE = 30, 8
_LEAST_PART, _LEAST_DRIFT, _SURE_DRIFT = 4, 0.01, 2.5  # in runs, of the level, and in half-widths of the interval


@dataclass(frozen=True)
class Level:
    """The estimates for a segment without a change."""

    mean: float
    deviation: float  # of one value, dividing by n - 1
    error: float  # of the mean, allowing for correlation between neighbours
    count: int


def level_of(values: Floats) -> Level:
    """Return the winsorised mean and deviation, and the standard error under AR(1) noise."""
    clipped = _winsorised(values)
    if len(clipped) < 2 or not np.ptp(clipped):
        return Level(float(clipped[0]), 0.0, 0.0, len(clipped))
    mean, deviation = float(clipped.mean()), float(clipped.std(ddof=1))
    scores = (clipped - mean) / (deviation or 1)
    correlation = min(max(float(scores[1:] @ scores[:-1]) / (len(clipped) - 1), 0), _MOST_CORRELATION)
    return Level(
        mean, deviation, deviation * math.sqrt((1 + correlation) / (1 - correlation) / len(clipped)), len(clipped)
    )


def _winsorised(values: Floats) -> Floats:
    """Return the values clipped at `_FENCE` deviations, as estimated from the 10% and 90% quantiles."""
    ordered = np.sort(values)
    trimmed = len(values) // 10 or int(len(values) >= 5)
    low, high = ordered[trimmed], ordered[-1 - trimmed]
    reach = (_FENCE / 2.56 - 0.5) * (high - low)  # the middle 80% of a normal distribution is 2.56 spreads wide
    return np.clip(values, low - reach, high + reach)


def student_95(freedom: float) -> float:
    """Return Student's two-sided 95% quantile (Cornish-Fisher expansion, within 1%). SciPy is slow to import."""
    if freedom < 3:
        return 12.706 if freedom < 2 else 4.303
    return 1.95996 + 2.37227 / freedom + 2.8225 / freedom**2 + 2.556 / freedom**3 + 1.59 / freedom**4


def size_shifts(values: Floats, points: Sequence[ChangePoint], higher_is_better: bool) -> list[Shift]:
    """Return a shift for each change point, with Welch's 95% interval.

    `values` has no gaps, and `points` are distinct and in order.
    """
    if not points:
        return []
    scale = _scale_of(values)
    values = values / scale
    edges = [0, *(point.index for point in points), len(values)]
    shifts = []
    for point, start, end in zip(points, edges, edges[2:], strict=False):
        left, right = values[start : point.index], values[point.index : end]
        if point.gradual:  # from where the drift began to where it has led
            before, after = _level_at_start(left[::-1], _NEAR_ON_SLOPE), _level_at_start(right[::-1], _NEAR_ON_SLOPE)
        else:
            before, after = _level_at_start(left[::-1], _NEAR), _level_at_start(right, _NEAR)
        change, margin = after.mean - before.mean, _half_width(before, after)
        moved = abs(change) > min(margin, before.deviation + after.deviation)  # a short side has a wide interval
        worse = moved and (change < 0) == higher_is_better
        earlier, later = _uncertain_runs(left[::-1], before, after), _uncertain_runs(right, after, before)
        span = point.index - 1 - earlier, point.index + later
        interval = (change - margin) * scale, (change + margin) * scale
        shifts.append(Shift(point, before.mean * scale, after.mean * scale, interval, worse, span, moved=moved))
    return [replace(shift, recovered=_recovered(shift, shifts[-1])) for shift in shifts]


def size_drift(values: Floats, points: Sequence[ChangePoint], higher_is_better: bool) -> Shift | None:
    """Return the drift after the last change point, from the first fifth of those runs to the last, if it is clear."""
    last = points[-1] if points else ChangePoint(0)
    if last.gradual or (part := (len(values) - last.index) // 5) < _LEAST_PART:  # a gradual one is sized to the end
        return None
    scale = _scale_of(values)
    before, after = level_of(values[last.index :][:part] / scale), level_of(values[-part:] / scale)
    change, margin = after.mean - before.mean, _half_width(before, after)
    if abs(change) <= max(_SURE_DRIFT * margin, _LEAST_DRIFT * abs(before.mean)):
        return None
    point, interval = ChangePoint(last.index, gradual=True), ((change - margin) * scale, (change + margin) * scale)
    return Shift(point, before.mean * scale, after.mean * scale, interval, (change < 0) == higher_is_better)


def _scale_of(values: Floats) -> float:
    """Return a power of two near the largest value. Dividing by it keeps squares in range and rounds nothing."""
    return 2.0 ** (math.frexp(np.abs(values).max())[1] - 1)


def _level_at_start(values: Floats, count: int) -> Level:
    """Return the level of all the values, or of the first `count` if the rest drift away from those."""
    whole = level_of(values)
    if len(values) < 2 * count:
        return whole
    near = level_of(values[:count])
    return near if abs(near.mean - whole.mean) > 4 * near.error else whole


def _half_width(before: Level, after: Level) -> float:
    """Return half the width of Welch's interval. A side of one value is taken to be as noisy as the other."""
    before, after = (
        side if side.count > 1 else replace(side, error=other.deviation, count=max(other.count, 2))
        for side, other in ((before, after), (after, before))
    )
    error = math.hypot(before.error, after.error)
    if not error:
        return 0.0
    return error * student_95(1 / sum((side.error / error) ** 4 / (side.count - 1) for side in (before, after)))


def _uncertain_runs(values: Floats, this: Level, other: Level) -> int:
    """Return how many values next to a change may belong to its other side, by their likelihood ratio."""
    noise = max(this.deviation, other.deviation)
    near = values[: min(_MAX_MISPLACEMENT, len(values) - 1)]
    if not noise:
        return 0
    low, high = sorted((this.mean, other.mean))
    near = np.clip(near, low - noise, high + noise)  # an outlier says little
    deviance = np.cumsum(((near - other.mean) / noise) ** 2 - ((near - this.mean) / noise) ** 2)
    return int(np.flatnonzero(deviance < _UNLIKELY).max(initial=-1)) + 1


def _recovered(shift: Shift, last: Shift) -> bool:
    """Return whether the last level has undone nine tenths of a regression, or all that can be told from noise."""
    if not shift.regression or last is shift:
        return False
    change = shift.after - shift.before
    left = (last.after - shift.before) / change
    noise = max(either.interval[1] - either.interval[0] for either in (shift, last)) / 2 / abs(change)
    return left <= min(max(0.1, noise), 0.5)
