"""The range in which one run is expected, from the last stable segment of a history."""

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
LONG_SEGMENT = 20  # runs, from which a benchmark has shown its own tails
FALSE_ALARMS = 0.01  # the chance that any benchmark of an unchanged run seems to have regressed, under normal noise

_SEARCHED_RUNS, _LONGEST = 300, 100  # runs in which changes are sought, and runs of a segment
_SHORT = 10
_STEADY = 0.02  # of the mean. Less noise than this is not visibly skewed
_POWER_80 = 0.84  # deviations beyond the range at which a change is found with a power of 80%


def baseline_of(history: Measurements, detector: Detector, new: Floats, others: int, least: float) -> Baseline | None:
    """Return the baseline for the median of the `new` values, or None with too few runs.

    The false alarm rate is split among `others + 1` benchmarks (Bonferroni). `least` is the smallest relative change
    that counts.
    """
    history = history.take(np.flatnonzero(np.isfinite(history.values))[-_SEARCHED_RUNS:])
    if len(history.values) < LEAST_RUNS:
        return None

    def limits(*segments: Floats) -> Baseline:
        return _prediction_interval(segments, len(new), FALSE_ALARMS / (others + 1), least, history.higher_is_better)

    cuts = [shift.point.index for shift in analyze(history, detector).shifts]
    *earlier, segment = np.split(history.values, [cut for cut in cuts if cut < len(history.values) - _SHORT])
    # A history's last few runs may be of a new level, which no detector is sure of yet. Three make it the baseline.
    # Fewer do so only for a run that agrees with them, which has inherited that change and must not be blamed for it.
    count = _SHORT
    while (count := min(count, len(segment) - LEAST_RUNS)) > 0:
        usual, latest = limits(*earlier, segment[:-count]), segment[-count:]
        if (latest > usual.high).all() or (latest < usual.low).all():
            if count < LEAST_RUNS:
                recent = limits(*earlier, segment[:-count], latest)
                return recent if recent.low <= np.median(new) <= recent.high else usual
            earlier, segment = [*earlier, segment[:-count]], latest
        count -= 1
    return limits(*earlier, segment)


def _prediction_interval(
    segments: Sequence[Floats], repeats: int, alpha: float, least: float, higher_is_better: bool
) -> Baseline:
    """Return Student's prediction interval around the last segment, on a log scale for noisy positive values."""
    segments = [segment[-_LONGEST:] for segment in segments]
    values = segments[-1]
    is_log = bool((values > 0).all() and values.std() > _STEADY * values.mean())
    scaled = [np.log(segment) for segment in segments if (segment > 0).all()] if is_log else segments
    level, plain = level_of(scaled[-1]), level_of(values)
    deviation, degrees = _noise(scaled, is_log)
    error = math.hypot(deviation / math.sqrt(repeats), max(level.error, deviation / math.sqrt(level.count)))
    reach, slack = float(stdtrit(degrees, 1 - alpha)) * error, _POWER_80 * deviation / math.sqrt(repeats)

    def moved(value: float, by: float) -> float:
        return value * math.exp(max(min(by, 50), -50)) if is_log else value + by

    middle, floor = math.exp(level.mean) if is_log else level.mean, least * abs(plain.mean)
    low, high = min(moved(middle, -reach), plain.mean - floor), max(moved(middle, reach), plain.mean + floor)
    if len(values) >= LONG_SEGMENT and repeats < 3:  # what has happened twice without a change may well happen again
        ordered = np.sort(values)
        low, high = min(low, float(ordered[1])), max(high, float(ordered[-2]))
    distance = plain.mean - moved(low, -slack) if higher_is_better else moved(high, slack) - plain.mean
    detectable = distance / abs(plain.mean) if plain.mean else None if distance else 0.0
    spread = plain.deviation if deviation == level.deviation else deviation * (middle if is_log else 1)
    return Baseline(level.count, plain.mean, spread, max(low, 0) if values.min() >= 0 else low, high, detectable)


def _noise(segments: Sequence[Floats], is_log: bool) -> tuple[float, int]:
    """Return the last segment's deviation and its degrees of freedom. A short segment is pooled with earlier ones."""
    level = level_of(segments[-1])
    degrees, squares = level.count - 1, (level.count - 1) * level.deviation**2
    for other in map(level_of, reversed(segments[:-1])):
        if degrees >= _SHORT:
            break
        growth = max(abs(level.mean / other.mean), 1) if other.mean and not is_log else 1  # noise grows with the level
        degrees, squares = degrees + other.count - 1, squares + (other.count - 1) * (growth * other.deviation) ** 2
    if degrees == level.count - 1:
        return level.deviation, max(degrees, 1)
    latest = level.deviation if level.count >= LEAST_RUNS else 0
    return max(math.sqrt(squares / degrees), latest), degrees
