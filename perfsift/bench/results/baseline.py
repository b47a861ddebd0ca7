"""The normal range of one run, from the stable stretch at the end of a history."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from perfsift.bench.analysis.changes import analyze
from perfsift.bench.analysis.shifts import level_of
from perfsift.bench.measurements import Baseline, Measurements
from perfsift.core.model import Floats
from perfsift.detect.interface import Detector

LEAST_RUNS = 3
FALSE_ALARMS = 0.01  # the chance that any benchmark of an unchanged run seems to have regressed, under normal noise

_LOOKED_AT, _LONGEST = 300, 100  # runs in which changes are sought, and runs of a stretch
_SHORT, _LONG = 10, 20
_STEADY = 0.02  # of the mean. Less noise than this is not visibly skewed
_FOUR_IN_FIVE = 0.84  # deviations beyond the range, from which a change shows that often


def baseline_of(history: Measurements, detector: Detector, new: Floats, others: int, least: float) -> Baseline | None:
    """For the median of the `new` values, one of `others + 1` that are judged. `least` is the least relative change."""
    history = history.take(np.flatnonzero(np.isfinite(history.values))[-_LOOKED_AT:])
    if len(history.values) < LEAST_RUNS:
        return None

    def limits(*stretches: Floats) -> Baseline:
        return _limits(stretches, len(new), FALSE_ALARMS / (others + 1), least, history.higher_is_better)

    cuts = [shift.point.index for shift in analyze(history, detector).shifts]
    *earlier, stretch = np.split(history.values, [cut for cut in cuts if cut < len(history.values) - _SHORT])
    # A history's last few runs may be of a new level, which no detector is sure of yet. Three make it the baseline.
    # Fewer do so only for a run that agrees with them, which has inherited that change and must not be blamed for it.
    count = _SHORT
    while (count := min(count, len(stretch) - LEAST_RUNS)) > 0:
        usual, latest = limits(*earlier, stretch[:-count]), stretch[-count:]
        if (latest > usual.high).all() or (latest < usual.low).all():
            if count < LEAST_RUNS:
                recent = limits(*earlier, stretch[:-count], latest)
                return recent if recent.low <= np.median(new) <= recent.high else usual
            earlier, stretch = [*earlier, stretch[:-count]], latest
        count -= 1
    return limits(*earlier, stretch)


def _limits(stretches: Sequence[Floats], repeats: int, chance: float, least: float, is_gain: bool) -> Baseline:
    """Student's prediction interval around the last stretch, on a log scale for noisy positive values."""
    stretches = [stretch[-_LONGEST:] for stretch in stretches]
    values = stretches[-1]
    is_log = bool((values > 0).all() and values.std() > _STEADY * values.mean())
    scaled = [np.log(stretch) for stretch in stretches if (stretch > 0).all()] if is_log else stretches
    level, plain = level_of(scaled[-1]), level_of(values)
    deviation, freedom = _noise(scaled, is_log)
    error = math.hypot(deviation / math.sqrt(repeats), max(level.error, deviation / math.sqrt(level.count)))
    reach, slack = float(stdtrit(freedom, 1 - chance)) * error, _FOUR_IN_FIVE * deviation / math.sqrt(repeats)

    def moved(value: float, by: float) -> float:
        return value * math.exp(max(min(by, 50), -50)) if is_log else value + by

    middle, floor = math.exp(level.mean) if is_log else level.mean, least * abs(plain.mean)
    low, high = min(moved(middle, -reach), plain.mean - floor), max(moved(middle, reach), plain.mean + floor)
    if len(values) >= _LONG and repeats < 3:  # what has happened twice without a change may well happen again
        ordered = np.sort(values)
        low, high = min(low, float(ordered[1])), max(high, float(ordered[-2]))
    distance = plain.mean - moved(low, -slack) if is_gain else moved(high, slack) - plain.mean
    detectable = distance / abs(plain.mean) if plain.mean else None if distance else 0.0
    spread = plain.deviation if deviation == level.deviation else deviation * (middle if is_log else 1)
    return Baseline(level.count, plain.mean, spread, max(low, 0) if values.min() >= 0 else low, high, detectable)


def _noise(stretches: Sequence[Floats], is_log: bool) -> tuple[float, int]:
    """The last stretch's deviation, and its degrees of freedom. A short one borrows the noise of those before it."""
    level = level_of(stretches[-1])
    freedom, squares = level.count - 1, (level.count - 1) * level.deviation**2
    for other in map(level_of, reversed(stretches[:-1])):
        if freedom >= _SHORT:
            break
        growth = max(abs(level.mean / other.mean), 1) if other.mean and not is_log else 1  # noise grows with the level
        freedom, squares = freedom + other.count - 1, squares + (other.count - 1) * (growth * other.deviation) ** 2
    if freedom == level.count - 1:
        return level.deviation, max(freedom, 1)
    latest = level.deviation if level.count >= LEAST_RUNS else 0
    return max(math.sqrt(squares / freedom), latest), freedom
