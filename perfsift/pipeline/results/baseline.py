"""Whether one run differs from the stable stretch at the end of a history."""

import math

import numpy as np
from scipy.special import stdtrit

from perfsift.analysis import Detector
from perfsift.detect.offline.shifts import level_of
from perfsift.measurements import Baseline, Measurements
from perfsift.model import Floats
from perfsift.pipeline.analysis.analyzing import analyze

LEAST_RUNS = 3
FALSE_ALARMS = 0.01  # the chance that any benchmark of an unchanged run seems to have regressed, under normal noise

_LOOKED_AT, _LONGEST = 300, 100  # runs in which changes are sought, and runs of a stretch
_SHORT, _LONG = 10, 20


def baseline_of(history: Measurements, detector: Detector, new: Floats, others: int, least: float) -> Baseline | None:
    """For the median of the `new` values, one of `others + 1` that are judged. `least` is the least relative change."""
    history = history.take(np.flatnonzero(np.isfinite(history.values))[-_LOOKED_AT:])
    if len(history.values) < LEAST_RUNS:
        return None
    cuts = [shift.point.index for shift in analyze(history, detector).shifts]
    *earlier, stretch = np.split(history.values, [cut for cut in cuts if cut < len(history.values) - _SHORT])
    chance = FALSE_ALARMS / (others + 1)
    # A history's last few runs may be of a new level, which no detector is sure of yet. A run that agrees with them
    # has inherited that change, and must not be blamed for it.
    for count in range(min(len(stretch) - LEAST_RUNS, _SHORT), 0, -1):
        usual, latest = _limits([*earlier, stretch[:-count]], len(new), chance, least), stretch[-count:]
        if (latest > usual.high).all() or (latest < usual.low).all():
            recent = _limits([*earlier, stretch[:-count], latest], len(new), chance, least)
            if recent.low <= np.median(new) <= recent.high:
                return recent
            return _limits([*earlier, stretch], len(new), chance, least) if count >= LEAST_RUNS else usual
    return _limits([*earlier, stretch], len(new), chance, least)


def _limits(stretches: list[Floats], repeats: int, chance: float, least: float) -> Baseline:
    """Student's prediction interval around the last stretch. A short one borrows the noise of those before it."""
    values = stretches[-1][-_LONGEST:]
    level = level_of(values)
    freedom, squares = level.count - 1, (level.count - 1) * level.deviation**2
    for earlier in reversed(stretches[:-1]):
        if freedom >= _SHORT:
            break
        other = level_of(earlier[-_LONGEST:])
        growth = max(abs(level.mean / other.mean), 1) if other.mean else 1  # noise tends to grow with the level
        freedom, squares = freedom + other.count - 1, squares + (other.count - 1) * (growth * other.deviation) ** 2
    deviation = math.sqrt(squares / max(freedom, 1))
    error = math.hypot(deviation / math.sqrt(repeats), max(level.error, deviation / math.sqrt(level.count)))
    margin = max(float(stdtrit(max(freedom, 1), 1 - chance)) * error, least * abs(level.mean))
    low, high = level.mean - margin, level.mean + margin
    if len(values) >= _LONG and repeats < 3:  # what has happened twice without a change may well happen again
        ordered = np.sort(values)
        low, high = min(low, float(ordered[1])), max(high, float(ordered[-2]))
    return Baseline(level.count, level.mean, deviation, low, high)
